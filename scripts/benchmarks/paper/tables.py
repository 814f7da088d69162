"""The report: our figures beside the paper's and the exact ones, as Markdown."""

import itertools
import math
from collections.abc import Iterable, Iterator

import numpy as np

from benchmarks.autocorrelation_times import Estimate
from benchmarks.paper import published
from benchmarks.paper.experiments import EXAMPLES, SEEDS
from benchmarks.paper.results import Results
from fes_mpi.analysis.autocorrelation import integrated_time, standard_error
from fes_mpi.core.arrays import Floats
from fes_mpi.examples import langevin

Rows = Iterator[list[str]]  # the header, then the body

ENSEMBLE_MEAN_LENGTH = 20  # IATs that a single series needs for even a rough estimate


def report(results: Results) -> str:
    sections = {
        "Step sizes": step_sizes(results),
        'modes = "auto"': chosen_modes(results),
        "Langevin: IAT in thousands, by M": fewer_modes(results),
        "Advection: IAT in thousands, ours (the paper's)": iats(results, "advection"),
        "Advection: IAT in thousands, at twice the grid": finer_grid(results),
        "Langevin: IAT in thousands, ours (the paper's)": iats(results, "langevin"),
        "Runs from the prior": moments(results),
        "Langevin: the mass in each band of alpha": bands(results),
        "The runs": lengths(results),
    }
    return "\n".join(f"## {title}\n\n{markdown(rows)}\n" for title, rows in sections.items())


def markdown(rows: Iterable[list[str]]) -> str:
    header, *body = rows
    if not body:
        return "Not run yet."
    return "\n".join(f"| {' | '.join(row)} |" for row in [header, ["---"] * len(header), *body])


def step_sizes(results: Results) -> Rows:
    yield ["M", "omega, tuned", "its acceptance", "the paper's omega", "its acceptance here"]
    for modes, omega in published.STEP_SIZES.items():
        tuned, fixed = (results.runs.get(f"advection-{kind}{modes}") for kind in ("step", "m"))
        if tuned:
            rates = [f"{run.acceptance['pcn']:.0%}" if run else "" for run in (tuned, fixed)]
            yield [str(modes), f"{tuned.omega:.3f}", rates[0], f"{omega:.2f}", rates[1]]


def chosen_modes(results: Results) -> Rows:
    yield ["problem", "M, by seed", "omega, by seed", "the paper's M"]
    for example in EXAMPLES:
        runs = [run for seed in SEEDS if (run := results.runs.get(f"{example}-auto{seed}"))]
        if runs:
            modes = ", ".join(str(run.modes) for run in runs)
            steps = ", ".join(f"{run.omega:.2f}" for run in runs)
            yield [example, modes, steps, str(published.MODES[example])]


def fewer_modes(results: Results) -> Rows:
    observables = published.OBSERVABLES["langevin"]
    yield ["M", *map(label, observables)]
    for name in filter(results.long_enough, ("langevin-m0", "langevin-fes")):
        cells = [in_thousands(results.iat(name, observable)) for observable in observables]
        yield [str(results.runs[name].modes), *cells]


def iats(results: Results, example: str) -> Rows:
    observables = published.OBSERVABLES[example]
    yield ["sampler", *map(label, observables)]
    for name, theirs in published.IATS[example].items():
        if results.long_enough(name):
            cells = [
                f"{in_thousands(results.iat(name, observable))} ({tau / 1000:g})"
                for observable, tau in zip(observables, theirs, strict=True)
            ]
            yield [results.study.experiments[name].label, *cells]


def finer_grid(results: Results) -> Rows:
    observables = published.OBSERVABLES["advection"]
    yield ["grid points", *map(label, observables)]
    names = ("advection-m10", "advection-fine")
    if not all(map(results.long_enough, names)):
        return
    coarse, fine = ([results.iat(name, each) for each in observables] for name in names)
    yield ["200", *map(in_thousands, coarse)]
    yield ["400", *map(in_thousands, fine)]
    ratios = [
        with_error(b.tau / a.tau, b.tau / a.tau * math.hypot(a.error / a.tau, b.error / b.tau))
        for a, b in zip(coarse, fine, strict=True)
    ]
    yield ["ratio", *ratios]


def moments(results: Results) -> Rows:
    yield ["scalar", "ranks", "mean", "exact", "sd", "exact", "IAT in thousands"]
    for name in filter(results.long_enough, ("advection-prior", "langevin-fes")):
        run, exact = results.runs[name], results.study.case_of(name).exact
        for scalar in run.stored.scalars:
            draws = run.draws(scalar)
            sd_error = standard_error((draws - draws.mean()) ** 2) / (2 * draws.std())
            yield [
                label(scalar),
                str(run.stored.progress.ranks),
                mean_with_error(draws),
                f"{exact.mean(scalar):.5g}",
                with_error(draws.std(), sd_error),
                f"{exact.sd(scalar):.4g}",
                in_thousands(results.iat(name, scalar)),
            ]


def bands(results: Results) -> Rows:
    cuts = [f"{cut:g}" for cut in np.exp(langevin.BAND_CUTS)]
    between = [f"{low} to {high}" for low, high in itertools.pairwise(cuts)]
    yield ["alpha", f"below {cuts[0]}", *between, f"above {cuts[-1]}"]
    masses = results.study.case("langevin").exact.masses("log_alpha", langevin.BAND_CUTS)
    yield ["exact", *(f"{mass:.3f}" for mass in masses)]
    for name in filter(results.long_enough, published.IATS["langevin"]):
        band = np.digitize(results.runs[name].draws("log_alpha"), langevin.BAND_CUTS)
        cells = [mean_with_error(band == index) for index in range(len(masses))]
        yield [results.study.experiments[name].label, *cells]


def lengths(results: Results) -> Rows:
    yield [
        "run",
        "walkers",
        "calls per walker, thousands",
        "acceptance",
        "first scalar: mean - exact",
        "IAT of its ensemble mean, thousands",
    ]
    for name in sorted(filter(results.long_enough, results.runs)):
        run = results.runs[name]
        scalar = run.stored.scalars[0]
        draws = run.draws(scalar)
        whole = integrated_time(draws, estimator="ensemble")
        unit = results.spacing(name) / 1000
        told = results.length(name) >= ENSEMBLE_MEAN_LENGTH * results.iat(name, scalar).tau
        yield [
            name,
            str(run.settings["walkers"]),
            f"{results.length(name) / 1000:,.0f}",
            ", ".join(f"{move} {rate:.0%}" for move, rate in run.acceptance.items()),
            mean_with_error(draws - results.study.case_of(name).exact.mean(scalar)),
            with_error(whole.tau * unit, whole.error * unit) if told else "too short",
        ]


def label(observable: str | int) -> str:
    return observable.replace("_", " ") if isinstance(observable, str) else f"η{observable}"


def in_thousands(iat: Estimate) -> str:
    if iat.resolved:
        return with_error(iat.tau / 1000, iat.error / 1000)
    return f"> {float(f'{iat.lower_bound / 1000:.2g}'):g}"


def mean_with_error(series: Floats) -> str:
    return with_error(series.mean(), standard_error(series))


def with_error(value: float, error: float) -> str:
    """Round both to the error's first digit, or to its second if the first is a 1."""
    if not error > 0:
        return f"{value:.3g}"
    decimals = -math.floor(math.log10(error / 2))
    return " ± ".join(f"{round(x, decimals) + 0:.{max(decimals, 0)}f}" for x in (value, error))
