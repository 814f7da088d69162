"""What is known of the data besides their values: names, groups, times and places."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from fes_mpi.core.alignment import in_order, positions
from fes_mpi.core.arrays import Floats, Integers, NamedArrays
from fes_mpi.core.checks import real_array, require_all
from fes_mpi.core.descriptors import Descriptors, Items, checked_words, members
from fes_mpi.core.errors import InputError
from fes_mpi.core.indexes import Level, index_of, levels_of
from fes_mpi.core.labels import listed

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
        Numbers, or dates as ``datetime64``: in seconds, unless some have fractions. NaN or NaT
        for a group that has none.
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
        items = Items(count := len(values))
        if names is not None:
            items.words(names, "names")
        if all(level.doubtful for level in levels):
            # Nothing says which of these is in the order of the data, so they must agree.
            own = [x for each in (groups, times, coordinates, *others) for x in _row_levels(each)]
            levels += [x._replace(doubtful=True) for x in own if len(x.texts) == count]
        if groups is not None:
            groups = items.words(_by_label(groups, names, levels, "groups"), "groups")
        if times is not None:
            times = items.times(given := _by_label(times, names, levels, "times"), groups)
            levels.append(_time_level(given, times))
        if groups is not None:
            levels.append(Level.of(groups))
        if coordinates is not None:
            coordinates = items.coordinates(_by_label(coordinates, names, levels, "coordinates"))
        return cls(values, names, groups, times, coordinates, implied, levels=tuple(levels))

    @classmethod
    def restored(cls, stored: Mapping[str, Any]) -> Self:
        """Return those whose `arrays` a run keeps beside its noise model."""
        names = tuple(word.decode() for word in stored["names"]) if "names" in stored else None
        return cls(stored.get("values", stored["data"]), names, *Descriptors.restored(stored))

    def arrays(self) -> NamedArrays:
        """Return what a run keeps of them."""
        found = {"names": np.array([word.encode() for word in self.names])} if self.names else {}
        described = Descriptors(self.groups, self.times, self.coordinates)
        return found | {"values": self.values} | described.arrays()

    def name(self, index: int) -> str:
        """Return what a message calls a datum."""
        return repr(self.names[index]) if self.names else f"data[{index}]"

    def members(self) -> dict[str, Integers]:
        """Return the indices of each group's data, in the order in which groups first appear."""
        return members(self.groups or ())

    def in_order(self, value: Any, label: str) -> Any:
        """Return something with an entry for each datum in their order, by any labels it has."""
        return _by_label(value, self.names, self.levels, label)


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
    names = checked_words(_by_label(names, None, levels, "names"), "names")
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


def _time_level(given: Any, times: NDArray[Any]) -> Level:
    """Return the times as labels, which keep their time zones and periods."""
    if times.dtype.kind == "M":
        return Level.of(np.ravel(given if hasattr(given, "dtype") else np.array(given, object)))
    # Whole numbers on the other side may as well be cells or wells.
    return Level.of(times, doubtful=not (np.nan_to_num(times) % 1).any())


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
