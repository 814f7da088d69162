"""The data by what is known of them: each well's series in time, and residuals by group."""

import os
from collections.abc import Iterator

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

from fes_mpi.analysis.misfit import sample_of_predictions
from fes_mpi.analysis.noise import noise_of
from fes_mpi.analysis.plots.predictive import predictive_sample
from fes_mpi.analysis.plots.style import (
    BAND_LEVELS,
    BLUE,
    GREY,
    ORANGE,
    Picture,
    draw_bands,
    pages,
    panels,
    shared_legend,
    shortened,
)
from fes_mpi.analysis.quantities import observations_of
from fes_mpi.core.arrays import Flags, Floats, Integers
from fes_mpi.model.observations import Observations
from fes_mpi.storage.reader import StoredRun

_SERIES_PER_PAGE, _GROUPS_PER_PAGE = 12, 30
_MOST_SERIES = 10 * _SERIES_PER_PAGE
_RESIDUAL_VALUES = 2**21


def figures(stored: StoredRun) -> Iterator[tuple[str, Picture]]:
    """Yield the pictures that the description of the data allows."""
    if (described := observations_of(stored)) is None:
        return
    if wells := series_of(described):
        yield from _series_pages(stored, described, wells)
    if described.groups:
        yield from _residual_pages(stored, described)


def series_of(described: Observations) -> list[tuple[str, Integers]]:
    """Return a title and the data, in time, of each group and place that has several times."""
    if (times := described.times) is None:
        return []
    count = len(times)
    places = [()] * count if described.coordinates is None else described.coordinates.tolist()
    members: dict[tuple[str, str], list[int]] = {}
    for index, group in enumerate(described.groups or [""] * count):
        place = ", ".join(f"{value:.9g}" for value in places[index] if not np.isnan(value))
        members.setdefault((group, place), []).append(index)
    found = []
    for (group, place), own in members.items():
        if times[own].max() > times[own].min():
            stem = _stem([described.names[i] for i in own]) if described.names and place else ""
            title = ", ".join(
                dict.fromkeys(filter(None, [group, stem or (place and f"at {place}")]))
            )
            found.append((title, np.array(own)[np.argsort(times[own], kind="stable")]))
    return found


def _stem(names: list[str]) -> str:
    """The whole words with which all names begin: "w12" of "w12_t1" and "w12_t2"."""
    common = os.path.commonprefix(names)  # noqa: RUF071
    return common[: max(0, *map(common.rfind, "_-:@ "))]


def _series_pages(
    stored: StoredRun, described: Observations, wells: list[tuple[str, Integers]]
) -> Iterator[tuple[str, Picture]]:
    assert described.times is not None
    assert stored.data is not None
    sample, label = predictive_sample(stored)
    quantiles, used = np.quantile(sample, BAND_LEVELS, axis=0), ~np.isnan(stored.data)
    for name, some in pages("series", wells[:_MOST_SERIES], _SERIES_PER_PAGE):
        size = (3.6, 2.3) if len(some) > 2 else (8 / len(some), 3.2)
        figure, all_axes = panels(len(some), 2 if len(some) == 4 else 3, size)
        for axes, (title, own) in zip(all_axes, some, strict=True):
            times = described.times[own]
            if len(np.unique(times)) == len(times):
                draw_bands(axes, times, quantiles[:, own], label)
            else:  # Several wells that nothing tells apart, which one band would join.
                low, *_, high = quantiles[:, own]
                axes.vlines(times, low, high, BLUE, alpha=0.4, label=f"95% {label}")
            _draw_data(axes, times, described.values[own], used[own])
            if times.dtype.kind == "M":
                axes.xaxis.set_major_locator(locator := AutoDateLocator(minticks=3, maxticks=7))
                axes.xaxis.set_major_formatter(ConciseDateFormatter(locator))
            axes.set_title(shortened(title), size="medium")
        more = f" (the first {_MOST_SERIES} of {len(wells):,} series)" * (len(wells) > _MOST_SERIES)
        figure.supxlabel(f"time{more}", size="medium")
        shared_legend(figure)
        yield name, figure


def _draw_data(axes: Axes, times: Floats, values: Floats, used: Flags) -> None:
    size = float(np.clip(20 / np.sqrt(len(times)), 1.5, 4.5))
    axes.plot(times[used], values[used], "o", color=ORANGE, ms=size, mew=0, label="data")
    if (held := ~used & ~np.isnan(values)).any():
        label = "zero weight (its band has no noise)"
        axes.plot(times[held], values[held], "o", color=ORANGE, mfc="none", ms=size, label=label)


def _residual_pages(stored: StoredRun, described: Observations) -> Iterator[tuple[str, Picture]]:
    noise = noise_of(stored.likelihood)
    assert noise is not None
    most = int(np.clip(_RESIDUAL_VALUES // len(noise.data), 25, 2000))
    residuals = np.full(len(noise.data), np.nan)
    drawn = noise.residuals(*sample_of_predictions(stored, most))
    residuals[noise.observed] = np.median(drawn, axis=0)
    groups = [(g, residuals[own[noise.observed[own]]]) for g, own in described.members().items()]
    for name, some in pages("residuals", [g for g in groups if len(g[1])], _GROUPS_PER_PAGE):
        figure, (axes,) = panels(1, 1, (8, 1.2 + 0.4 * len(some)))
        reach = noise.unit_reach(0.025)
        axes.axvspan(-reach, reach, color=BLUE, alpha=0.12, lw=0, label="95% of the noise")
        axes.axvline(0, color=GREY, lw=0.6)
        for row, (_, values) in enumerate(some):
            # In the data's order from top to bottom, so that a trend shows.
            heights = row + np.linspace(-0.35, 0.35, len(values) + 2)[1:-1]
            size = float(np.clip(20 / np.sqrt(len(values)), 1.5, 4.5))
            axes.plot(values, heights, "o", color=ORANGE, ms=size, mew=0, label="a datum")
            axes.vlines(values.mean(), row - 0.4, row + 0.4, "black", label="the group's mean")
        axes.set_yticks(range(len(some)), [f"{shortened(g)} ({len(v):,})" for g, v in some])
        axes.set_ylim(len(some) - 0.5, -0.5)
        axes.set_xlabel("observed less predicted, over the noise (posterior median)")
        shared_legend(figure)
        yield name, figure
