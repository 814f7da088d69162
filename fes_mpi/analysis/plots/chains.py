"""Traces, autocorrelation and the corner plot."""

import math
import textwrap
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from scipy import ndimage

from fes_mpi.analysis.autocorrelation import autocovariance
from fes_mpi.analysis.digest import MOST_BLOCKS, Digest
from fes_mpi.analysis.estimates import Estimate, estimate
from fes_mpi.analysis.plots.style import BLUE, GREY, ORANGE, panels
from fes_mpi.analysis.quantities import LOG_LIKELIHOOD, calls_per_draw, mode_label
from fes_mpi.analysis.streaming import Chunk, Series, Subsample, evenly_spaced
from fes_mpi.analysis.words import rounded
from fes_mpi.core.arrays import Floats
from fes_mpi.storage.reader import StoredRun

_MOST_SCALARS = 12
_MODES_PER_FIELD = 3
_MOST_IN_CORNER = 6
_TRACE_DRAWS, _TRACE_WALKERS = 600, 100
_CORNER_ROWS = 100_000
_IATS_OF_LAG = 5


@dataclass(frozen=True)
class _Curve:
    x: Floats
    y: Floats


@dataclass(frozen=True)
class _Quantity:
    """What is drawn of a scalar, a coefficient or the log-likelihood."""

    label: str
    estimate: Estimate
    sample: Floats
    walkers: _Curve
    ensemble_mean: _Curve
    correlations: tuple[_Curve, _Curve] | None


class _Snapshots:
    """Some walkers at evenly spaced draws, as `values` (draw, walker, column)."""

    def __init__(self, series: Series, columns: int) -> None:
        self.draws = evenly_spaced(series.shape[0], _TRACE_DRAWS)
        self._walkers = evenly_spaced(series.shape[1], _TRACE_WALKERS)
        self.values = np.empty((len(self.draws), len(self._walkers), columns))

    def add(self, chunk: Chunk) -> None:
        draws = slice(*np.searchsorted(self.draws, [chunk.draws.start, chunk.draws.stop]))
        some = slice(*np.searchsorted(self._walkers, [chunk.walkers.start, chunk.walkers.stop]))
        self.values[draws, some] = chunk.values[
            self.draws[draws, None] - chunk.draws.start,
            self._walkers[some] - chunk.walkers.start,
            : self.values.shape[2],
        ]


def figures(stored: StoredRun) -> Iterator[tuple[str, Figure]]:
    """Yield the pictures of the first scalars, the leading coefficients and the log-likelihood."""
    quantities: list[_Quantity] = []
    for name in stored.scalars[:_MOST_SCALARS]:
        quantities += _read(stored, f"parameters/{name}", [name])
    for name in stored.fields:
        modes = min(stored.series(f"coefficients/{name}").shape[2], _MODES_PER_FIELD)
        labels = [mode_label(name, index) for index in range(modes)]
        quantities += _read(stored, f"coefficients/{name}", labels)
    in_corner = quantities[:_MOST_IN_CORNER]
    quantities += _read(stored, "log_likelihood", [LOG_LIKELIHOOD])
    yield "traces", _traces(quantities)
    yield "autocorrelation", _autocorrelations(quantities)
    yield "corner", _corner(in_corner)


def _read(stored: StoredRun, key: str, labels: list[str]) -> Iterator[_Quantity]:
    series, thin, per_draw = stored.series(key), stored.settings["thin"], calls_per_draw(stored)
    snapshots = _Snapshots(series, len(labels))
    sample = Subsample(series.shape, _CORNER_ROWS, np.arange(len(labels)))
    digest = Digest(series, also=[snapshots.add, sample.add])
    block_centres = digest.block * np.arange(len(digest.tracks)) + (digest.block + 1) / 2
    for column, label in enumerate(labels):
        found = estimate(digest, column, calls_per_draw=per_draw, calls=0)
        yield _Quantity(
            label,
            found,
            sample.rows[:, column],
            _Curve((snapshots.draws + 1.0) * thin, snapshots.values[:, :, column]),
            _Curve(block_centres * thin, digest.ensemble_mean[:, column].copy()),
            _correlations(series, digest, column, found, per_draw),
        )


def _correlations(
    series: Series, digest: Digest, column: int, found: Estimate, per_draw: float
) -> tuple[_Curve, _Curve] | None:
    """Return the pooled autocorrelation and the ensemble mean's, against calls per walker."""
    if not 0 < found.sd < math.inf or digest.draws < 4:
        return None
    lags = digest.draws / 2
    if found.reliable:
        lags = min(max(_IATS_OF_LAG * found.iat_draws, 10), lags)
        fine_block = max(int(found.iat_draws / 4), 1)
        if digest.block > fine_block:  # too coarse to show the decay: a part of the run will do
            digest = Digest(series, MOST_BLOCKS * fine_block)
    steps = np.arange(int(lags / digest.block) + 1)
    tracks, mean = digest.tracks[:, :, column], digest.ensemble_mean[:, [column]]
    pooled = autocovariance(tracks, tracks.mean())[steps]
    together = autocovariance(mean, mean.mean())[steps]
    # Averaging over a block lowers the covariance at lag 0, and hardly that at the other lags.
    variance = tracks.var() if digest.block == 1 else digest.moments.sd[column] ** 2
    with np.errstate(invalid="ignore"):
        curves = pooled / variance, together / together[0] * pooled[0] / variance
    curves[0][0] = curves[1][0] = 1
    calls = steps.astype(float) * (digest.block * per_draw)
    return _Curve(calls, curves[0]), _Curve(calls, curves[1])


def _traces(quantities: list[_Quantity]) -> Figure:
    columns = 1 if len(quantities) <= 4 else 2
    figure, all_axes = panels(len(quantities), columns, (9 if columns == 1 else 5.5, 1.8))
    for axes, quantity in zip(all_axes, quantities, strict=True):
        walkers, mean = quantity.walkers, quantity.ensemble_mean
        marker = "." if len(walkers.x) < 10 else None
        alpha = min(0.2 + 2 / walkers.y.shape[1], 0.6)
        axes.plot(walkers.x, walkers.y, color=GREY, lw=0.4, alpha=alpha, marker=marker)
        axes.plot(walkers.x, walkers.y[:, 0], color=ORANGE, lw=0.8, marker=marker)
        if walkers.y.shape[1] > 1:
            axes.plot(mean.x, mean.y, color=BLUE, lw=1.2, marker=marker)
        axes.set_ylabel(_wrapped(quantity.label))
        axes.margins(x=0)
    for axes in all_axes[-columns:]:
        axes.set_xlabel("iteration after warm-up")
    if quantities[0].walkers.y.shape[1] > 1:
        _legend(figure, {"walkers": GREY, "one walker": ORANGE, "ensemble mean": BLUE})
    figure.align_ylabels()
    return figure


def _autocorrelations(quantities: list[_Quantity]) -> Figure:
    columns = 2 if len(quantities) == 4 else 3
    figure, all_axes = panels(len(quantities), columns, (3.5, 2.3))
    for axes, quantity in zip(all_axes, quantities, strict=True):
        found = quantity.estimate
        if found.reliable:
            remark = f"IAT {rounded(found.iat_calls)}"
        elif found.walkers_disagree:
            remark = "walkers disagree"
        else:
            remark = "constant" if found.constant else "run too short"
        axes.set_title(f"{quantity.label}: {remark}", size="medium")
        axes.axhline(0, color="black", lw=0.5)
        axes.set_ylim(-0.35, 1.03)
        axes.locator_params(axis="x", nbins=5)
        if quantity.correlations:
            pooled, together = quantity.correlations
            axes.plot(together.x, together.y, color=ORANGE, lw=0.9)
            axes.plot(pooled.x, pooled.y, color=BLUE, lw=1.5)
            axes.margins(x=0)
    figure.supxlabel("lag in solver calls per walker", size="medium")
    figure.supylabel("autocorrelation", size="medium")
    _legend(figure, {"of the walkers": BLUE, "of the ensemble mean": ORANGE})
    return figure


def _wrapped(label: str) -> str:
    return textwrap.fill(label, 20, break_long_words=False)


def _legend(figure: Figure, colours: dict[str, str]) -> None:
    lines = [Line2D([], [], color=colour, label=label) for label, colour in colours.items()]
    figure.legend(handles=lines, loc="outside upper center", ncols=len(lines))


def _corner(quantities: list[_Quantity]) -> Figure:
    size = len(quantities)
    side = max(1.7 * size + 0.6, 4.5)
    figure = Figure(figsize=(side, side), layout="constrained")
    grid = figure.add_gridspec(size, size)
    edges = [_bin_edges(quantity.sample) for quantity in quantities]
    for row, y in enumerate(quantities):
        for column, x in enumerate(quantities[: row + 1]):
            axes = figure.add_subplot(grid[row, column])
            if row == column:
                _marginal(axes, x, edges[column])
            else:
                _joint(axes, x.sample, y.sample, (edges[column], edges[row]))
                axes.set_ylim(edges[row][0], edges[row][-1])
                axes.locator_params(axis="y", nbins=5)
                axes.tick_params(labelleft=column == 0)
                axes.set_ylabel(_wrapped(y.label) if column == 0 else "")
            axes.set_xlim(edges[column][0], edges[column][-1])
            axes.locator_params(axis="x", nbins=4)
            axes.tick_params(labelbottom=row == size - 1)
            axes.set_xlabel(_wrapped(x.label) if row == size - 1 else "")
    caption = "dashes: 5%, 50% and 95% quantiles"
    if size > 1:
        figure.text(
            0.97, 0.95, f"{caption}\ncontours: 50% and 90% of the mass", ha="right", va="top"
        )
    else:
        figure.suptitle(caption, size="medium")
    return figure


def _bin_edges(sample: Floats) -> Floats:
    low, high = np.quantile(sample, [0.001, 0.999])
    margin = 0.05 * (high - low) or 0.5 * abs(low) or 0.5
    return np.linspace(low - margin, high + margin, 51)


def _marginal(axes: Axes, quantity: _Quantity, edges: Floats) -> None:
    axes.stairs(np.histogram(quantity.sample, edges)[0], edges, fill=True, color=BLUE, alpha=0.55)
    for level in (0.05, 0.5, 0.95):
        axes.axvline(quantity.estimate.quantiles[level], color="black", lw=0.7, ls="--")
    axes.set_yticks([])
    axes.spines[["top", "left", "right"]].set_visible(False)


def _joint(axes: Axes, x: Floats, y: Floats, edges: tuple[Floats, Floats]) -> None:
    if len(x) < 500:  # too few for a density
        axes.plot(x, y, ".", color=BLUE, ms=3, alpha=0.6)
        return
    counts = np.histogram2d(x, y, edges)[0].T
    axes.pcolormesh(*edges, counts**0.6, cmap="Blues")
    smooth = ndimage.gaussian_filter(counts, 0.7)
    descending = np.sort(smooth, axis=None)[::-1]
    inside = np.searchsorted(descending.cumsum(), np.array([0.9, 0.5]) * smooth.sum())
    centres = [(each[1:] + each[:-1]) / 2 for each in edges]
    axes.contour(*centres, smooth, np.unique(descending[inside]), colors="black", linewidths=0.6)
