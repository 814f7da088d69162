"""The labels that pandas, xarray and mappings put on numbers, as text that can be compared."""

import contextlib
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

DATE = re.compile(r"\d{4}(-\d\d|q\d)", re.IGNORECASE)
_NUMERIC_DATE = re.compile(
    r"(\d+)[-/.](\d\d?)[-/.](\d{4}|\d\d?)(?:[ T](\d\d?):(\d\d)(?::(\d\d(?:\.\d+)?))?Z?)?"
)
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?", re.ASCII)
_NANOSECONDS = re.compile(r"\.\d{6}(\d*[1-9])")


class Level(NamedTuple):
    """One label for each number.

    Attributes
    ----------
    texts : (n,)
        The labels, as strings.
    doubtful
        They may only count rows, so they can contradict an order but not decide one.
    """

    texts: NDArray[np.object_]
    name: Any = None
    doubtful: bool = False

    @classmethod
    def of(cls, labels: Iterable[Any], name: Any = None, *, doubtful: bool = False) -> Self:
        """Return the level of labels of any type."""
        # As NumPy's scalars, a float32 prints as 0.1 and not as 0.10000000149.
        is_float = getattr(getattr(labels, "dtype", None), "kind", "") == "f"
        items = np.asarray(labels) if is_float else labels
        texts = [item.decode() if isinstance(item, bytes) else str(item) for item in items]
        return cls(np.array(texts, dtype=object), name, doubtful)

    def at(self, indices: Any) -> "Level":
        """Return that of some of the numbers."""
        return self._replace(texts=self.texts[indices])


@dataclass(frozen=True, eq=False)
class Index:
    """The labels along each axis of an array, which are cheap to compare from call to call.

    Attributes
    ----------
    axes
        For each axis its pandas indexes, or the keys of a mapping as a tuple.
    """

    shape: tuple[int, ...]
    axes: tuple[tuple[Any, ...], ...]

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Index)
            and (self.shape, *map(len, self.axes)) == (other.shape, *map(len, other.axes))
            and all(map(_is_same, sum(self.axes, ()), sum(other.axes, ())))
        )

    def __hash__(self) -> int:
        return hash(self.shape)

    def without_batch(self) -> "Index":
        """Return that of one entry along the first axis."""
        return Index(self.shape[1:], self.axes[1:])

    def along(self, axis: int) -> list[Level]:
        """Return the levels of one axis."""
        return [level for labels in self.axes[axis] for level in _levels(labels)]

    def levels(self) -> list[Level]:
        """Return those of all numbers, in C order. The header of a lone column is no label."""
        places = np.indices(self.shape).reshape(len(self.shape), math.prod(self.shape))
        axes = [axis for axis, size in enumerate(self.shape) if size > 1] or range(len(places))
        return [level.at(places[axis]) for axis in axes for level in self.along(axis)]


def index_of(value: Any) -> Index | None:
    """Return the labels of a mapping, a Series, a DataFrame or a DataArray; else None."""
    if isinstance(value, Mapping):
        return Index((len(value),), ((tuple(value),),))
    if hasattr(type(value), "iloc"):
        return Index(value.shape, tuple((axis,) for axis in value.axes))
    if hasattr(type(value), "coords") and hasattr(type(value), "dims"):
        return Index(value.shape, tuple(_coordinates(value, dim) for dim in value.dims))
    return None


def levels_of(value: Any) -> list[Level]:
    """Return the levels of all numbers of a value; none if it has no labels."""
    return index.levels() if (index := index_of(value)) else []


def canonical(text: str) -> str:
    """Return one spelling of a date, a number or a word. Dates with a time zone are in UTC."""
    text = text.strip()
    if DATE.match(text):
        with contextlib.suppress(ValueError):
            moment, finer = datetime.fromisoformat(text), _NANOSECONDS.search(text)
            zone = "Z" if moment.tzinfo else ""
            moment = moment.astimezone(UTC).replace(tzinfo=None) if zone else moment
            return moment.isoformat(timespec="microseconds") + (finer[1] if finer else "") + zone
    text = text.casefold()
    if text.isascii() and text.isdigit():
        return text.lstrip("0") or "0"
    if _NUMBER.fullmatch(text):
        # Rounded, so that 3 * 0.1 is 0.3.
        number = float(text)
        return str(int(number)) if number.is_integer() else f"{number:.14g}"
    return text


def date_ranks(texts: Sequence[str]) -> set[tuple[int, ...]]:
    """Return the ranks of dates like 3/4/2024 under each reading; none if they are no dates."""
    matches = [match for text in texts if (match := _NUMERIC_DATE.fullmatch(text))]
    if not matches or len(matches) < len(texts):
        return set()
    parts = np.array([match.groups("0") for match in matches], dtype=float)
    readings = (parts[:, [*order, 3, 4, 5]] for order in ((0, 1, 2), (2, 1, 0), (2, 0, 1)))
    return {
        tuple(np.unique(moments, axis=0, return_inverse=True)[1].ravel().tolist())
        for moments in readings
        if (moments[:, 1:3] <= (12, 31)).all()
    }


def _coordinates(array: Any, dim: str) -> tuple[Any, ...]:
    if dim in array.indexes:
        return (array.indexes[dim],)
    along = {name: each for name, each in array.coords.items() if each.dims == (dim,)}
    return tuple(each.to_index().rename(name) for name, each in along.items())


def _levels(labels: Any) -> list[Level]:
    if len(labels) and all(isinstance(label, tuple) for label in labels):
        columns: Sequence[Any] = list(zip(*labels, strict=False))
        names = getattr(labels, "names", ())
        return list(map(Level.of, columns, [*names, *[None] * len(columns)]))
    if isinstance(labels, tuple):
        return [Level.of(labels)]
    # pandas numbers the rows of a table without labels, and sorting takes the numbers along.
    is_count = labels.dtype.kind == "i" and np.array_equal(np.sort(labels), range(len(labels)))
    return [Level.of(labels, labels.name, doubtful=is_count and labels.name is None)]


def _is_same(one: Any, other: Any) -> bool:
    if isinstance(one, tuple) or isinstance(other, tuple):
        return type(one) is type(other) and one == other
    return one is other or one.identical(other)
