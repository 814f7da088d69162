"""The paper's figures, from our runs."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from benchmarks.paper import published
from benchmarks.paper.results import Results
from benchmarks.paper.tables import label
from fes_mpi.examples import advection, langevin

COLOURS = ["#000000", "#E69F00", "#56B4E9", "#009E73", "#D55E00", "#0072B2"]  # Okabe and Ito's
CALLS = "solver calls per walker"


def draw_all(results: Results, folder: Path) -> Iterator[Path]:
    """Write each figure whose runs are there, and yield its path."""
    figures = {
        "advection-acf": (advection_correlations, "advection-m10"),
        "advection-given-c": (density_given_speed, None),
        "langevin-acf": (langevin_correlations, "langevin-fes"),
        "langevin-adaptation": (hybrid_adaptation, "langevin-hybrid"),
        "langevin-alpha": (alpha_density, "langevin-fes"),
        "langevin-paths": (posterior_paths, "langevin-fes"),
    }
    for name, (draw, needed) in figures.items():
        if needed is None or results.long_enough(needed):
            figure = Figure(figsize=(8, 3), layout="constrained")
            draw(results, figure)
            for axes in figure.axes:
                axes.spines[["top", "right"]].set_visible(False)
            path = folder / f"{name}.png"
            figure.savefig(path, dpi=90)
            yield path


def advection_correlations(results: Results, figure: Figure) -> None:
    _correlations(results, figure, "advection", ["c", 1], longest=2e5)


def langevin_correlations(results: Results, figure: Figure) -> None:
    _correlations(results, figure, "langevin", ["log_alpha", "log_sigma"], longest=1e5)


def _correlations(
    results: Results, figure: Figure, example: str, observables: list[str | int], longest: float
) -> None:
    panels = figure.subplots(1, 2, sharey=True)
    for axes, observable in zip(panels, observables, strict=True):
        for name, colour in zip(published.IATS[example], COLOURS, strict=False):
            if results.long_enough(name):
                iat = results.iat(name, observable)
                title = results.study.experiments[name].label
                axes.semilogx(iat.lags[1:], iat.correlation[1:], color=colour, label=title)
        axes.axhline(0, color="0.8", linewidth=0.8, zorder=0)
        axes.set(title=label(observable), xlabel=f"lag, {CALLS}", xlim=(80, longest))
    panels[0].set(ylabel="autocorrelation", ylim=(-0.15, 1.02))
    _legend(figure, panels[0])


def density_given_speed(results: Results, figure: Figure) -> None:
    case, axes = results.study.case("advection"), figure.subplots()
    x = np.linspace(0, advection.model.LENGTH, case.points)
    for seed, (speed, colour) in enumerate(zip((0.4, 0.5, 0.6), COLOURS[1:], strict=False)):
        fields = case.exact.fields_given({"c": speed}, 20, seed=seed)
        axes.plot(x, fields.T, color=colour, linewidth=0.7)[0].set_label(f"c = {speed}")
    axes.set(xlabel="x", ylabel="initial density", xlim=(x[0], x[-1]))
    _legend(figure, axes)


def hybrid_adaptation(results: Results, figure: Figure) -> None:
    run, exact = results.runs["langevin-hybrid"], results.study.case("langevin").exact
    panels = figure.subplots(1, 2)
    for axes, name in zip(panels, run.stored.scalars, strict=True):
        draws = run.draws(name)
        count = np.arange(1, len(draws) + 1)[:, None]
        variance = (draws**2).cumsum(axis=0) / count - (draws.cumsum(axis=0) / count) ** 2
        millions = count * results.spacing("langevin-hybrid") / 1e6
        axes.plot(millions, variance, color=COLOURS[5], linewidth=0.7)[0].set_label("each chain")
        target = exact.sd(name) ** 2
        axes.axhline(target, color="black", linestyle="--", label="exact")
        axes.set(title=label(name), xlabel="iterations, millions", ylim=(0, 2 * target))
    panels[0].set(ylabel="variance of the chain so far")
    _legend(figure, panels[0])


def alpha_density(results: Results, figure: Figure) -> None:
    axes = figure.subplots()
    alpha = np.exp(results.runs["langevin-fes"].draws("log_alpha"))
    counts, edges = np.histogram(alpha, bins=240, range=(0, 60))
    heights = counts / (alpha.size * np.diff(edges))
    axes.stairs(heights, edges, fill=True, color=COLOURS[2], label="FES, L = 100")
    grid, density = results.study.case("langevin").exact.density("log_alpha")
    axes.plot(np.exp(grid), density / np.exp(grid), color="black", linewidth=1, label="exact")
    for cut in np.exp(langevin.BAND_CUTS):
        axes.axvline(cut, color="0.6", linestyle=":")
    axes.set(xlabel="alpha", ylabel="posterior density", xlim=(0, 60))
    _legend(figure, axes)


def posterior_paths(results: Results, figure: Figure) -> None:
    run = results.runs["langevin-fes"]
    last = {name: run.draws(name, start=-1)[0] for name in run.names}
    paths, bands = langevin.paths(last), np.digitize(last["log_alpha"], langevin.BAND_CUTS)
    times = np.linspace(0, langevin.model.DURATION, paths.shape[1])
    edges = [0, *np.exp(langevin.BAND_CUTS)]
    for band, axes in enumerate(figure.subplots(2, 2, sharex=True, sharey=True).flat):
        axes.plot(times, paths[bands == band][:8].T, color=COLOURS[5], linewidth=0.6)
        axes.plot(langevin.model.TIMES, run.stored.data, "o", color=COLOURS[4], markersize=5)
        axes.set_title(f"alpha from {edges[band]:g} to {edges[band + 1]:g}", fontsize="medium")
    figure.set_figheight(4)
    figure.supxlabel("t", fontsize="medium")
    figure.supylabel("position", fontsize="medium")


def _legend(figure: Figure, axes: Axes) -> None:
    figure.legend(*axes.get_legend_handles_labels(), loc="outside right upper", frameon=False)
