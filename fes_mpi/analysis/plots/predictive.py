"""The fitted data against what the prior and the posterior predict, a group to a panel."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray

from fes_mpi.analysis.data_groups import ALL_DATA, Bias, groups_of
from fes_mpi.analysis.misfit import measure_fit, sample_of_predictions
from fes_mpi.analysis.noise import noise_of
from fes_mpi.analysis.plots.style import (
    BAND_LEVELS,
    BLUE,
    MOST_BARS,
    ORANGE,
    PANELS_PER_PAGE,
    Picture,
    dot_size,
    draw_intervals,
    first_pages,
    log_y_axis,
    name_ticks,
    panels,
    set_title,
    small_panels,
    time_ticks,
)
from fes_mpi.analysis.prior_predictive import prior_predictions
from fes_mpi.analysis.quantities import observations_of
from fes_mpi.analysis.streaming import evenly_spaced
from fes_mpi.analysis.words import counted, name_of
from fes_mpi.core.arrays import Floats, Integers
from fes_mpi.model.observations import Observations
from fes_mpi.model.wells import wells_of
from fes_mpi.storage.reader import StoredRun

_SAMPLED_VALUES, _SMOOTH_ROWS = 2**22, 4000
_GROUPS_PER_PAGE, _NAMES_PER_INCH = 6, 5
_MOST_PRIOR_DRAWS = 60


class Panel:
    """Some data along an x axis: their times if they are one well's, or else their order.

    Attributes
    ----------
    own, x : (n,)
        Their indices, and their places on the axis.
    joined
        They are a series, in which no time comes twice.
    """

    def __init__(self, title: str, own: Integers, described: Observations | None) -> None:
        self.title, self._described = title, described
        self.own, self.joined, self._is_timed = own, False, False
        self.x: NDArray[Any] = np.arange(1.0, len(own) + 1)
        if (
            described
            and described.times is not None
            and len(wells := wells_of(described, own)) == 1
        ):
            self.own, self._is_timed = wells[0][1], True
            self.x = described.times[self.own]
            self.joined = len(np.unique(self.x)) == len(own)

    def label(self, axes: Axes, inches: float) -> None:
        """Say what lies along the x axis, which is so wide."""
        if self._is_timed:
            time_ticks(axes, self.x)
            return
        names = self._described.names if self._described else None
        if names or (self.own + 1 != self.x).any():
            name_ticks(axes, [name_of(i, names) for i in self.own], int(_NAMES_PER_INCH * inches))
        else:
            axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        axes.set_xlabel("" if names else "observation")
        if len(self.x) <= MOST_BARS:
            axes.set_xlim(0.3, len(self.x) + 0.7)

    def draw_data(self, axes: Axes, values: Floats, label: str = "data", **style: Any) -> None:
        """Mark those of `values` (datum,) that are here."""
        size = dot_size(len(self.x))
        axes.plot(self.x, values[self.own], "o", color=ORANGE, ms=size, label=label, **style)


def fitted_panels(size: int, data: Floats | None, described: Observations | None) -> list[Panel]:
    """Return a panel for the fitted data of each group, or one for predictions without data."""
    if data is None or described is None:
        return [Panel("", np.arange(size), None)]
    found = []
    for group, own in groups_of(described).items():
        fitted, gaps = ~np.isnan(data[own]), np.isnan(described.values[own])
        if fitted.any():
            # A few gaps in a record read best in their places.
            found.append(
                Panel(group, own[fitted | (gaps & (gaps.sum() <= fitted.sum()))], described)
            )
    return found


def figures(stored: StoredRun) -> Iterator[tuple[str, Picture]]:
    """Yield the pages, if the run has predictions. The largest shares of the misfit come first."""
    if "predictions" not in stored.keys:
        return
    sample, label = predictive_sample(stored)
    data, fit = stored.data, measure_fit(stored)
    groups = fitted_panels(sample.shape[1], data, observations_of(stored))
    groups.sort(key=lambda panel: -fit.shares.get(panel.title, 0) if fit else 0)
    quantiles, median = np.quantile(sample, BAND_LEVELS, axis=0), np.median(sample, axis=0)
    draw = partial(_page, quantiles, median, label, data, fit.biases if fit else {})
    yield from first_pages("predictive", groups, _GROUPS_PER_PAGE, draw)


def _page(
    quantiles: Floats,
    median: Floats,
    label: str,
    data: Floats | None,
    biases: dict[str, Bias],
    groups: Sequence[Panel],
) -> Picture:
    # Errors are often too small to see beside the values.
    views = {"value": 0 * median} | ({} if data is None else {"less the predicted median": median})
    size = (5.5, 2.7) if len(groups) > 1 else (8, 3.6 if data is None else 2.9)
    figure, all_axes = panels(len(views) * len(groups), 2 if len(groups) > 1 else 1, size)
    for number, panel in enumerate(groups):
        pair = all_axes[len(views) * number :][: len(views)]
        for axes, (word, origin) in zip(pair, views.items(), strict=True):
            bands = (quantiles - origin)[:, panel.own]
            draw_intervals(axes, panel.x, bands, label, joined=panel.joined)
            if data is not None:
                panel.draw_data(axes, data - origin, mew=0)
            axes.set_ylabel(word)
            panel.label(axes, size[0])
        if data is not None:
            values, (lowest, *_, highest) = data[panel.own], quantiles[:, panel.own]
            inside, present = (
                np.sum((lowest <= values) & (values <= highest)),
                np.isfinite(values).sum(),
            )
            title = f"{inside:,} of {present:,} observations lie in their 95% interval"
            set_title(pair[0], _named(panel), inches=size[0])
            set_title(pair[1], title, _one_sided(panel.title, biases), size[0])
            pair[1].axhline(0, color="black", lw=0.5)
    figure.align_ylabels()
    return figure


def _one_sided(group: str, biases: dict[str, Bias]) -> str:
    sided = [title for title, bias in biases.items() if bias.group == group and bias.one_sided]
    if group in sided:
        return f"One-sided: {biases[group]}"
    return f"One-sided: {len(sided):,} of the series" if sided else ""


def _named(panel: Panel) -> str:
    return "" if panel.title == ALL_DATA else panel.title


def prior_figures(stored: StoredRun) -> Iterator[tuple[str, Picture]]:
    """Yield the pages of the first walkers' predictions, if they came from the prior."""
    if (predictions := prior_predictions(stored)) is not None:
        yield from prior_pages(predictions, stored.data, observations_of(stored))


def prior_pages(
    predictions: Floats, data: Floats | None, described: Observations | None
) -> Iterator[tuple[str, Picture]]:
    """Draw the predictions (draw, datum) of prior draws, and the data over them."""
    shown = predictions[evenly_spaced(len(predictions), _MOST_PRIOR_DRAWS)]

    def page(groups: Sequence[Panel]) -> Picture:
        figure, all_axes, inches = small_panels(len(groups), 2.8)
        for axes, panel in zip(all_axes, groups, strict=True):
            _draw_prior(axes, panel, shown[:, panel.own], data)
            set_title(axes, _named(panel), inches=inches)
            panel.label(axes, inches)
        return figure

    groups = fitted_panels(predictions.shape[1], data, described)
    return first_pages("prior-predictive", groups, PANELS_PER_PAGE, page)


def _draw_prior(axes: Axes, panel: Panel, shown: Floats, data: Floats | None) -> None:
    alpha = min(0.25 + 2 / len(shown), 0.7)
    marker = "_" if len(panel.x) <= MOST_BARS and not panel.joined else None
    lines = axes.plot(panel.x, shown.T, color=BLUE, lw=0.6, alpha=alpha, marker=marker)
    lines[0].set_label(f"predictions of {counted(len(shown), 'prior draw')}, without noise")
    observed = np.empty(0) if data is None else data[panel.own]
    if data is not None:
        panel.draw_data(axes, data, mew=0)
    values = np.append(shown, observed)
    values = values[np.isfinite(values)]
    if values.min() > 0 and values.max() > 20 * np.median(values):
        log_y_axis(axes)
    else:  # a few wild draws must not flatten the rest
        bulk = np.append(np.nanquantile(shown, [0.02, 0.98]), observed)
        low, high = np.nanmin(bulk), np.nanmax(bulk)
        if 0 < 2 * (high - low) < np.ptp(values):
            axes.set_ylim(low - 0.1 * (high - low), high + 0.1 * (high - low))


def predictive_sample(stored: StoredRun) -> tuple[Floats, str]:
    """Return new data (row, datum) as the posterior predicts them, and what to call them."""
    most = int(np.clip(_SAMPLED_VALUES // stored.series("predictions").shape[2], 100, 20_000))
    predictions, scale = sample_of_predictions(stored, most)
    noise = noise_of(stored.likelihood)
    if noise is None:
        return predictions, "of predictions, without noise"
    # A few dozen realisations with one draw of noise each would give ragged bands.
    copies = max(1, min(most, _SMOOTH_ROWS) // len(predictions))
    predictions = np.repeat(predictions, copies, axis=0)
    scale = None if scale is None else np.repeat(scale, copies, axis=0)
    # A missing observation has no stated noise, but it has a prediction.
    sample = np.where(noise.observed, noise.added_to(predictions, scale), predictions)
    return sample, "of the posterior predictive"
