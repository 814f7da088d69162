"""The data against what the prior and the posterior predict."""

from collections.abc import Iterator, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from fes_mpi.analysis.misfit import sample_of_predictions
from fes_mpi.analysis.noise import noise_of
from fes_mpi.analysis.plots.style import (
    BAND_LEVELS,
    BLUE,
    ORANGE,
    Picture,
    draw_bands,
    log_y_axis,
    panels,
    shortened,
)
from fes_mpi.analysis.prior_predictive import prior_predictions
from fes_mpi.analysis.quantities import observation_names
from fes_mpi.analysis.streaming import evenly_spaced
from fes_mpi.analysis.words import counted
from fes_mpi.core.arrays import Floats
from fes_mpi.storage.reader import StoredRun

_SAMPLED_VALUES = 2**22
_MOST_BARS, _MOST_NAMES = 80, 45
_MOST_PRIOR_DRAWS = 60


def figures(stored: StoredRun) -> Iterator[tuple[str, Picture]]:
    """Yield the picture, if the run has predictions."""
    if "predictions" not in stored.keys:
        return
    sample, label = predictive_sample(stored)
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
    _name_ticks(all_axes[-1], observation_names(stored))
    if data is not None and observation_names(stored):
        all_axes[0].set_xticks([])
    figure.align_ylabels()
    yield "predictive", figure


def prior_figures(stored: StoredRun) -> Iterator[tuple[str, Picture]]:
    """Yield the picture of the first walkers' predictions, if they came from the prior."""
    if (predictions := prior_predictions(stored)) is not None:
        yield "prior-predictive", prior_figure(predictions, stored.data, observation_names(stored))


def prior_figure(
    predictions: Floats, data: Floats | None, names: Sequence[str] | None = None
) -> Picture:
    """Draw the predictions (draw, datum) of prior draws, and the data over them."""
    shown = predictions[evenly_spaced(len(predictions), _MOST_PRIOR_DRAWS)]
    figure, (axes,) = panels(1, 1, (8, 3.6))
    x, alpha = np.arange(1.0, shown.shape[1] + 1), min(0.25 + 2 / len(shown), 0.7)
    marker = "_" if len(x) <= _MOST_BARS else None
    lines = axes.plot(x, shown.T, color=BLUE, lw=0.6, alpha=alpha, marker=marker)
    lines[0].set_label(f"predictions of {counted(len(shown), 'prior draw')}, without noise")
    _draw_data(axes, x, data)
    axes.set_ylabel("value")
    _name_ticks(axes, names)
    values = np.append(shown, [] if data is None else data)
    values = values[np.isfinite(values)]
    if values.min() > 0 and values.max() > 20 * np.median(values):
        log_y_axis(axes)
    else:  # a few wild draws must not flatten the rest
        bulk = np.append(np.nanquantile(shown, [0.02, 0.98]), [] if data is None else data)
        low, high = np.nanmin(bulk), np.nanmax(bulk)
        if 0 < 2 * (high - low) < np.ptp(values):
            axes.set_ylim(low - 0.1 * (high - low), high + 0.1 * (high - low))
    figure.legend(loc="outside upper center", ncols=2)
    return figure


def predictive_sample(stored: StoredRun) -> tuple[Floats, str]:
    """Return new data (row, datum) as the posterior predicts them, and what to call them."""
    most = int(np.clip(_SAMPLED_VALUES // stored.series("predictions").shape[2], 100, 20_000))
    predictions, scale = sample_of_predictions(stored, most)
    noise = noise_of(stored.likelihood)
    if noise is None:
        return predictions, "of predictions, without noise"
    # A missing observation has no stated noise, but it has a prediction.
    sample = np.where(noise.observed, noise.added_to(predictions, scale), predictions)
    return sample, "of the posterior predictive"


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
        # An interval may be too short to see.
        axes.plot(x, (low + high) / 2, "_", color=BLUE, ms=width, mew=0.8)
    _draw_data(axes, x, data)


def _name_ticks(axes: Axes, names: Sequence[str] | None) -> None:
    axes.set_xlabel("observation")
    if names:
        shown = range(0, len(names), -(-len(names) // _MOST_NAMES))
        axes.set_xticks(
            np.add(shown, 1), [shortened(names[i], 20) for i in shown], rotation=90, size=7
        )


def _draw_data(axes: Axes, x: Floats, data: Floats | None) -> None:
    if len(x) <= _MOST_BARS:
        axes.set_xlim(0.3, len(x) + 0.7)
    if data is not None:
        size = float(np.clip(40 / np.sqrt(len(x)), 1, 5))
        axes.plot(x, data, "o", color=ORANGE, ms=size, mew=0, label="data")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
