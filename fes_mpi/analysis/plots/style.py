"""Colours and layout that the pictures share."""

import io
import math
import textwrap
from collections.abc import Iterator, Sequence
from typing import Any, TypeVar

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from fes_mpi.core.arrays import Floats

Item = TypeVar("Item")

BLUE, ORANGE, GREY = "#1f5fa8", "#d9631e", "#8a8a8a"

#: The quantiles that `draw_bands` takes.
BAND_LEVELS = (0.025, 0.25, 0.75, 0.975)


class Picture(Figure):
    """A figure that a notebook shows, although pyplot does not know of it."""

    def _repr_png_(self) -> bytes:
        self.savefig(file := io.BytesIO(), format="png", dpi=100)
        return file.getvalue()


def wrapped(label: str) -> str:
    """Break a label to fit beside a small panel."""
    return textwrap.fill(label, 20, break_long_words=False)


def shortened(label: str, most: int = 36) -> str:
    """Cut the middle out of a long name, since names tend to differ at their ends."""
    half = most // 2
    return (
        label
        if len(label) <= most
        else f"{label[: half - 1]}\N{HORIZONTAL ELLIPSIS}{label[-half:]}"
    )


def pages(name: str, items: Sequence[Item], size: int) -> Iterator[tuple[str, Sequence[Item]]]:
    """Yield the name and the items of each page of a picture."""
    for page, first in enumerate(range(0, len(items), size), 1):
        yield name if page == 1 else f"{name}-{page}", items[first : first + size]


def log_y_axis(axes: Axes) -> None:
    """Make the y axis logarithmic. Matplotlib's own labels are formulas, which are switched off."""
    axes.set_yscale("log")
    low, high = axes.get_ylim()
    if high < 300 * low:
        axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axes.yaxis.set_minor_formatter(NullFormatter())


def panels(count: int, columns: int, size: tuple[float, float]) -> tuple[Picture, list[Axes]]:
    """Return a figure with `count` axes, each of `size` inches, in at most `columns` columns."""
    columns = min(columns, count)
    rows = math.ceil(count / columns)
    figure = Picture(figsize=(size[0] * columns, size[1] * rows + 0.5), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, index + 1) for index in range(count)]


def shared_legend(figure: Picture) -> None:
    """Explain above the panels what any of them has labelled, each thing once."""
    keys: dict[str, Any] = {}
    for axes in figure.axes:
        handles, labels = axes.get_legend_handles_labels()
        keys |= dict(zip(labels, handles, strict=True))
    if keys:
        figure.legend(list(keys.values()), list(keys), loc="outside upper center", ncols=5)


def draw_bands(axes: Axes, x: Floats, quantiles: Floats, label: str, **style: Any) -> None:
    """Shade the central 95% and 50% along `x` (n,), from `quantiles` (4, n) at `BAND_LEVELS`."""
    lowest, low, high, highest = quantiles
    style |= {"color": BLUE, "lw": 0}
    axes.fill_between(x, lowest, highest, alpha=0.18, label=f"95% {label}", **style)
    axes.fill_between(x, low, high, alpha=0.3, label="50%", **style)
