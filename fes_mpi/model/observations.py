"""What is known of the data besides their values: names, groups, times and places."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date
from numbers import Integral
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from fes_mpi.core.arrays import Floats, Integers, NamedArrays
from fes_mpi.core.checks import real_array, require_all
from fes_mpi.core.errors import InputError
from fes_mpi.core.labels import listed

DATES = np.dtype("datetime64[s]")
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
        Numbers, or dates as ``datetime64[s]``.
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

    @classmethod
    def checked(cls, data: Any, names: Any, groups: Any, times: Any, coordinates: Any) -> Self:
        """Return the arguments of a noise model, each in the order of the names."""
        implied = names is None
        if names is None:
            names = _word_index(data)
        else:
            # A column of names that shares the index of the data goes row by row.
            index = _word_index(data)
            names = _words(in_order(names, index, "names"), "names", None)
            if doubled := [name for name, count in Counter(names).items() if count > 1]:
                raise InputError(
                    f"names has {listed(doubled)} more than once. Give each datum its own name; "
                    "what several share, such as a well, belongs in groups."
                )
        values = _checked_values(in_order(data, names, "data"))
        count = len(values)
        if names is not None:
            _words(names, "names", count)
        if groups is not None:
            groups = _words(in_order(groups, names, "groups"), "groups", count)
        if times is not None:
            times = _times(in_order(times, names, "times"), count)
        if coordinates is not None:
            coordinates = _places(in_order(coordinates, names, "coordinates"), count)
        return cls(values, names, groups, times, coordinates, implied)

    @classmethod
    def restored(cls, stored: Mapping[str, Any]) -> Self:
        """Return those whose `arrays` a run keeps beside its noise model."""
        names, groups = (
            tuple(word.decode() for word in stored[key]) if key in stored else None
            for key in ("names", "groups")
        )
        values = stored.get("values", stored["data"])
        times = stored["dates"].astype(DATES) if "dates" in stored else stored.get("times")
        return cls(values, names, groups, times, stored.get("coordinates"))

    def arrays(self) -> NamedArrays:
        """Return what a run keeps of them."""
        words = {"names": self.names, "groups": self.groups}
        found = {k: np.array([word.encode() for word in v]) for k, v in words.items() if v}
        numbers = {"values": self.values, "times": self.times, "coordinates": self.coordinates}
        if self.times is not None and self.times.dtype == DATES:
            numbers |= {"times": None, "dates": self.times.view(np.int64)}
        return found | {key: value for key, value in numbers.items() if value is not None}

    def members(self) -> dict[str, Integers]:
        """Return the indices of each group's data, in the order in which groups first appear."""
        found: dict[str, list[int]] = {}
        for index, group in enumerate(self.groups or ()):
            found.setdefault(group, []).append(index)
        return {group: np.array(indices) for group, indices in found.items()}


def in_order(value: Any, names: Sequence[str] | None, label: str) -> Any:
    """Return a mapping's values in the order of the names; also a Series that has those names."""
    if isinstance(value, Mapping):
        by_name = {str(key): item for key, item in value.items()}
        if missing := [name for name in names or () if name not in by_name]:
            raise InputError(f"{label} has nothing for {listed(missing)}. Give every name.")
        return list(by_name.values()) if names is None else [by_name[name] for name in names]
    index = _word_index(value)
    if index is None or names is None or set(index).isdisjoint(names):
        return value
    return np.array(in_order(dict(zip(index, np.asarray(value), strict=True)), names, label))


def per_datum(value: Any, label: str, count: int) -> Floats:
    """Return one number for each datum, shape (count,)."""
    array = real_array(value, label)
    if array.squeeze().ndim > 1 or array.size != count:
        raise InputError(
            f"{label} has shape {array.shape}, but there are {count} observations. "
            "Give one number for each."
        )
    return array.ravel()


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


def _times(value: Any, count: int) -> NDArray[Any]:
    first = next(iter(value), None) if isinstance(value, Iterable) else None
    if not isinstance(first, date | np.datetime64):
        times = per_datum(value, "times", count)
        require_all(np.isfinite(times), times, "times", "finite")
        return times
    try:
        dates = np.array(value, dtype=DATES)
    except (TypeError, ValueError):
        dates = np.array(["NaT"], dtype=DATES)
    if np.isnat(dates).any():
        raise InputError("times has dates, and something that is no date. Give each datum one.")
    return per_datum(dates.view(np.int64), "times", count).astype(np.int64).view(DATES)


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
