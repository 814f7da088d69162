"""Each forecast before and after the data."""

import warnings
from collections.abc import Iterator

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from fes_mpi.analysis.plots.marginals import Marginal
from fes_mpi.analysis.plots.style import (
    BAND_LEVELS,
    BLUE,
    ORANGE,
    Picture,
    draw_bands,
    pages,
    panels,
    shared_legend,
    shortened,
)
from fes_mpi.analysis.quantities import forecast_shapes
from fes_mpi.analysis.streaming import subsample
from fes_mpi.core.arrays import Floats
from fes_mpi.mcmc import logbook
from fes_mpi.model.forecasts import PREFIX, slices_of
from fes_mpi.storage.reader import StoredRun

_PER_PAGE, _SAMPLED_VALUES = 12, 2**22
_BINS, _PRIOR_BINS = 40, 12


def figures(stored: StoredRun) -> Iterator[tuple[str, Picture]]:
    """Yield the pages. The prior is that of the first walkers, if they were drawn from it."""
    slices = slices_of(forecast_shapes(stored))
    first = stored.state("logbook").get(logbook.PRIOR_FORECASTS) if slices else None
    for page, some in pages("forecasts", list(slices.items()), _PER_PAGE):
        size = (3.6, 2.4) if len(some) > 2 else (8 / len(some), 3.2)
        figure, all_axes = panels(len(some), 2 if len(some) == 4 else 3, size)
        for axes, (name, own) in zip(all_axes, some, strict=True):
            width = own.stop - own.start
            most = int(np.clip(_SAMPLED_VALUES // width, 100, 20_000))
            sample = subsample(stored.series(PREFIX + name), most)
            prior = sample[:0] if first is None else first[:, own]
            axes.set_title(shortened(name), size="medium")
            if np.isnan(sample).all():
                axes.text(0.5, 0.5, "NaN in every draw", ha="center", transform=axes.transAxes)
            elif width == 1:
                _histograms(axes, name, sample[~np.isnan(sample)], prior[~np.isnan(prior)])
            else:
                _bands(axes, sample, prior)
        shared_legend(figure)
        yield page, figure


def _histograms(axes: Axes, name: str, sample: Floats, prior: Floats) -> None:
    if (sample > 0).all() and Marginal.of(name, prior if len(prior) else sample, None).logarithmic:
        sample, prior = np.log10(sample), np.log10(prior)
        axes.set_title(f"log10 {shortened(name)}", size="medium")
    # Each fills the height, since a narrow posterior would flatten the prior.
    if len(prior):
        shape = _outline(prior, _PRIOR_BINS, 0.025)
        axes.stairs(*shape, color=ORANGE, lw=1.3, label=f"prior ({len(prior)} draws)")
    axes.stairs(
        *_outline(sample, _BINS, 0.001), fill=True, color=BLUE, alpha=0.55, label="posterior"
    )
    axes.set(ylim=(0, 1.05), yticks=[])
    axes.locator_params(axis="x", nbins=5)
    axes.spines[["top", "left", "right"]].set_visible(False)


def _outline(values: Floats, bins: int, tail: float) -> tuple[Floats, Floats]:
    low, high = np.quantile(values, [tail, 1 - tail], method="nearest")
    margin = 0.05 * (high - low) + 1e-6 * abs(low) or 0.5
    counts, edges = np.histogram(values, bins, (low - margin, high + margin))
    return counts / counts.max(), edges


def _bands(axes: Axes, sample: Floats, prior: Floats) -> None:
    x = np.arange(sample.shape[1], dtype=np.float64)
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # a value of all NaN
        draw_bands(axes, x, np.nanquantile(sample, BAND_LEVELS, axis=0), "of the posterior")
        if len(prior):
            ends = np.nanquantile(prior, [BAND_LEVELS[0], BAND_LEVELS[-1]], axis=0)
            axes.plot(x, ends.T, color=ORANGE, lw=1.1, ls="--")[0].set_label("95% of the prior")
    axes.set_xlabel("index")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
