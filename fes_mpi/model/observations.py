"""What is known of the data besides their values: names, groups, times and places."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from fes_mpi.core.alignment import in_order, positions
from fes_mpi.core.arrays import Floats, Integers, NamedArrays
from fes_mpi.core.checks import real_array, require_all
from fes_mpi.core.errors import InputError
from fes_mpi.core.indexes import Level, index_of, levels_of
from fes_mpi.core.labels import listed
from fes_mpi.model.dates import as_dates, is_date, restored_dates, stored_dates

#: Columns of words that stand beside the data in their file, each under its description.
UnusedColumns = Callable[[], Mapping[str, Sequence[str]]]


@dataclass(frozen=True, eq=False)
class Observations:
    """The data as they were given. Each attribute but `values` may be None.

    Attributes
    ----------
    values : (m,)
        Also those that a zero weight leaves out.
    names, groups
        A word for each datum. The names are distinct.
    times : (m,)
        Numbers, or dates as ``datetime64``: in seconds, unless some have fractions.
    coordinates : (m, axes)
    """

    values: Floats
    names: tuple[str, ...] | None = None
    groups: tuple[str, ...] | None = None
    times: NDArray[Any] | None = None
    coordinates: Floats | None = None
    #: The names are only the index of a Series, so a solver need not use them.
    implied: bool = field(default=False, repr=False)
    unused_columns: UnusedColumns = field(default=dict, repr=False)
    #: All that can tell the data apart: their index, names, groups and times.
    levels: tuple[Level, ...] = field(default=(), repr=False)

    @classmethod
    def checked(
        cls, data: Any, names: Any, groups: Any, times: Any, coordinates: Any, *others: Any
    ) -> Self:
        """Return the arguments of a noise model, each in the order of the data.

        Parameters
        ----------
        others
            Its further arguments with an entry for each datum.
        """
        implied, levels = names is None, levels_of(data)
        if names is None:
            names = _word_index(data)
        else:
            names, data, levels = _named(names, data, levels)
        values = _checked_values(in_order(data, (), "data"))
        count = len(values)
        if names is not None:
            _words(names, "names", count)
        if all(level.doubtful for level in levels):
            # Nothing says which of these is in the order of the data, so they must agree.
            own = [x for each in (groups, times, coordinates, *others) for x in _row_levels(each)]
            levels += [x._replace(doubtful=True) for x in own if len(x.texts) == count]
        if groups is not None:
            groups = _words(_by_label(groups, names, levels, "groups"), "groups", count)
        if times is not None:
            times, level = _times(_by_label(times, names, levels, "times"), count)
            levels.append(level)
        if groups is not None:
            levels.append(Level.of(groups))
        if coordinates is not None:
            coordinates = _places(_by_label(coordinates, names, levels, "coordinates"), count)
        return cls(values, names, groups, times, coordinates, implied, levels=tuple(levels))

    @classmethod
    def restored(cls, stored: Mapping[str, Any]) -> Self:
        """Return those whose `arrays` a run keeps beside its noise model."""
        names, groups = (
            tuple(word.decode() for word in stored[key]) if key in stored else None
            for key in ("names", "groups")
        )
        values = stored.get("values", stored["data"])
        times = restored_dates(stored) if "dates" in stored else stored.get("times")
        return cls(values, names, groups, times, stored.get("coordinates"))

    def arrays(self) -> NamedArrays:
        """Return what a run keeps of them."""
        words = {"names": self.names, "groups": self.groups}
        found = {k: np.array([word.encode() for word in v]) for k, v in words.items() if v}
        numbers = {"values": self.values, "times": self.times, "coordinates": self.coordinates}
        if self.times is not None and self.times.dtype.kind == "M":
            numbers |= {"times": None, **stored_dates(self.times)}
        return found | {key: value for key, value in numbers.items() if value is not None}

    def members(self) -> dict[str, Integers]:
        """Return the indices of each group's data, in the order in which groups first appear."""
        found: dict[str, list[int]] = {}
        for index, group in enumerate(self.groups or ()):
            found.setdefault(group, []).append(index)
        return {group: np.array(indices) for group, indices in found.items()}

    def in_order(self, value: Any, label: str) -> Any:
        """Return something with an entry for each datum in their order, by any labels it has."""
        return _by_label(value, self.names, self.levels, label)


def per_datum(value: Any, label: str, count: int) -> Floats:
    """Return one number for each datum, shape (count,)."""
    array = real_array(value, label)
    if array.squeeze().ndim > 1 or array.size != count:
        raise InputError(
            f"{label} has shape {array.shape}, but there are {count} observations. "
            "Give one number for each."
        )
    return array.ravel()


def _by_label(value: Any, names: Sequence[str] | None, levels: Sequence[Level], label: str) -> Any:
    # Keys are written by hand, so they mean the names sooner than any index of the data.
    if isinstance(value, Mapping) and names and set(names) <= set(map(str, value)):
        value, levels = {str(key): item for key, item in value.items()}, [Level.of(names)]
    ordered = in_order(value, levels, label)
    return np.asarray(ordered) if hasattr(ordered, "coords") else ordered  # Its items are arrays.


def _named(names: Any, data: Any, levels: list[Level]) -> tuple[tuple[str, ...], Any, list[Level]]:
    """Return the names, and the data with their levels in the order of those."""
    own = levels_of(names)
    # A column of names that shares the index of the data goes row by row.
    is_column = positions(levels, own, "names") is not None or (
        bool(own) and [x.texts.tolist() for x in own] == [x.texts.tolist() for x in levels]
    )
    names = _words(_by_label(names, None, levels, "names"), "names", None)
    if doubled := [name for name, count in Counter(names).items() if count > 1]:
        raise InputError(
            f"names has {listed(doubled)} more than once. Give each datum its own name; "
            "what several share, such as a well, belongs in groups."
        )
    named = [Level.of(names)]
    if not is_column:
        order = positions(named, [level for level in levels if not level.doubtful], "data")
        if order is not None or isinstance(data, Mapping):
            data, levels = in_order(data, named, "data"), [level.at(order) for level in levels]
    return names, data, levels + named


def _row_levels(value: Any) -> list[Level]:
    index = None if isinstance(value, Mapping) else index_of(value)
    return index.along(0) if index and index.shape else []


def _word_index(value: Any) -> tuple[str, ...] | None:
    """Return a mapping's keys, or the index of a Series or a DataFrame if it is distinct words."""
    if isinstance(value, Mapping):
        return tuple(map(str, value))
    index = getattr(value, "index", None)
    if not isinstance(index, Iterable) or not all(isinstance(key, str) and key for key in index):
        return None
    words = tuple(map(str, index))
    return words if len(set(words)) == len(words) else None


def _words(value: Any, label: str, count: int | None) -> tuple[str, ...]:
    if isinstance(value, str | set | frozenset) or not isinstance(value, Iterable):
        raise InputError(f"{label} must be a list with a word for each datum, not {value!r:.60}.")
    items = list(value)
    for index, item in enumerate(items):
        if not isinstance(item, str | Integral) or not str(item).strip() or "\0" in str(item):
            raise InputError(f"{label} must be words, but {label}[{index}] is {item!r:.60}.")
    if count not in (None, len(items)):
        raise InputError(
            f"{label} has {len(items)} entries, but there are {count} observations. "
            "Give one for each."
        )
    return tuple(map(str, items))


def _times(value: Any, count: int) -> tuple[NDArray[Any], Level]:
    """Return the times, and them as labels, which keep their time zones and periods."""
    items = np.ravel(value if hasattr(value, "dtype") else np.array(value, dtype=object))
    if len(items) and is_date(items[0]):
        dates = as_dates(items)
        per_datum(dates.view(np.int64), "times", count)
        return dates, Level.of(items)
    times = per_datum(value, "times", count)
    require_all(np.isfinite(times), times, "times", "finite")
    # Whole numbers on the other side may as well be cells or wells.
    return times, Level.of(times, doubtful=not (times % 1).any())


def _places(value: Any, count: int) -> Floats:
    places = real_array(value, "coordinates")
    places = places[:, np.newaxis] if places.ndim == 1 else places
    if places.ndim != 2 or len(places) != count or not 1 <= places.shape[1] <= 3:
        raise InputError(
            f"coordinates has shape {places.shape}, but there are {count} observations. "
            "Give a row of one to three numbers for each."
        )
    require_all(~np.isinf(places), places, "coordinates", "finite, or NaN where unknown")
    return places


def _checked_values(value: Any) -> Floats:
    data = real_array(value, "data")
    if data.squeeze().ndim > 1:
        raise InputError(
            f"data must be 1-D, not of shape {data.shape}. "
            "Flatten it, in the order of the solver's predictions."
        )
    data = data.ravel()
    if np.isnan(data).all():
        raise InputError("data holds no observation: it is empty or all NaN.")
    require_all(~np.isinf(data), data, "data", "finite, or NaN where missing")
    data.flags.writeable = False
    return data
