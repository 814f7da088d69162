"""The data against the posterior predictive."""

from collections.abc import Iterator

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from fes_mpi.analysis.noise import noise_of
from fes_mpi.analysis.plots.style import BAND_LEVELS, BLUE, ORANGE, draw_bands, panels
from fes_mpi.analysis.streaming import subsample
from fes_mpi.core.arrays import Floats
from fes_mpi.storage.reader import StoredRun

_SAMPLED_VALUES = 2**22
_MOST_BARS = 80


def figures(stored: StoredRun) -> Iterator[tuple[str, Figure]]:
    """Yield the picture, if the run has predictions."""
    if "predictions" not in stored.keys:
        return
    sample, label = _predictive_sample(stored)
    quantiles, median = np.quantile(sample, BAND_LEVELS, axis=0), np.median(sample, axis=0)
    data = stored.data
    figure, all_axes = panels(1 if data is None else 2, 1, (8, 3.6 if data is None else 2.7))
    _draw(all_axes[0], quantiles, data, label)
    all_axes[0].set_ylabel("value")
    figure.legend(loc="outside upper center", ncols=3)
    if data is not None:
        # Errors are often too small to see beside the values.
        _draw(all_axes[1], quantiles - median, data - median, label)
        all_axes[1].set_ylabel("value less the predicted median")
        all_axes[1].axhline(0, color="black", lw=0.5)
        inside = np.sum((quantiles[0] <= data) & (data <= quantiles[-1]))
        present = np.sum(~np.isnan(data))
        all_axes[1].set_title(f"{inside:,} of {present:,} observations lie in their 95% interval")
    all_axes[-1].set_xlabel("observation")
    figure.align_ylabels()
    yield "predictive", figure


def _predictive_sample(stored: StoredRun) -> tuple[Floats, str]:
    series = stored.series("predictions")
    most = int(np.clip(_SAMPLED_VALUES // series.shape[2], 100, 20_000))
    predictions = subsample(series, most)
    noise = noise_of(stored.likelihood)
    if noise is None:
        return predictions, "of predictions, without noise"
    scale = (
        subsample(stored.series(f"parameters/{noise.parameter}"), most) if noise.parameter else None
    )
    return noise.added_to(predictions, scale), "of the posterior predictive"


def _draw(axes: Axes, quantiles: Floats, data: Floats | None, label: str) -> None:
    count = quantiles.shape[1]
    x = np.arange(1.0, count + 1)
    if count > _MOST_BARS:
        draw_bands(axes, x, quantiles, label, step="mid")
    else:
        lowest, low, high, highest = quantiles
        width = min(14, 300 / count)
        axes.vlines(x, lowest, highest, BLUE, lw=width, alpha=0.3, label=f"95% {label}")
        axes.vlines(x, low, high, BLUE, lw=width, alpha=0.6, label="50%")
        axes.set_xlim(0.3, count + 0.7)
    if data is not None:
        size = float(np.clip(40 / np.sqrt(count), 1, 5))
        axes.plot(x, data, "o", color=ORANGE, ms=size, mew=0, label="data")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
