"""Tell a header from a title and from data, and find a column in it by name."""

import re
from collections import Counter
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from typing import Self, TypeAlias

from fes_mpi.formats.tables.cells import is_number, is_value, is_word

_UNIT = re.compile(r"[(\[].{0,40}[)\]]$")
_DASHES = frozenset({"-", "--", "\N{EN DASH}", "\N{EM DASH}", "\N{MINUS SIGN}"})
_LIKE_A_UNIT = re.compile(
    r"^\w{0,2}$|[(\[/^°%]|^(?:[hkmg]pa|m?bar|psi|atm|pp[mbt]|[mµu]?mol|deg ?[cfk]?|rad|psu|ntu"
    r"|kwh|[kmg]hz|m ?asl|sec|min|(?:second|minute|hour|day|year|met(?:er|re)|degree)s?"
    r"|feet|kelvin|celsius|percent|fraction|unitless|dimensionless)$",
    re.IGNORECASE,
)

#: Whether a cell of a header, the first argument, fits a name.
NameRule: TypeAlias = Callable[[str, str], bool]

#: Just this name, or else in any letter case and spacing, or else with a unit after it.
DATA_NAMES: Sequence[NameRule] = (
    lambda cell, name: cell == name,
    lambda cell, name: _simple_name(cell) == _simple_name(name),
    lambda cell, name: _simple_name(_UNIT.sub("", cell)) == _simple_name(name),
)
#: Any line of an output may be its header, so only the letter case is free.
OUTPUT_NAMES: Sequence[NameRule] = (lambda cell, name: cell.casefold() == name.casefold(),)


def fitting_columns(cells: Sequence[str], name: str, rules: Sequence[NameRule]) -> list[int]:
    """Return the indices of the cells that fit a name, by the first rule under which any does."""
    for fits in rules:
        if found := [index for index, cell in enumerate(cells) if fits(cell, name)]:
            return found
    return []


def is_unit(cell: str) -> bool:
    """Whether a cell under a name could be its unit. A dash is that of a pure number."""
    return cell in _DASHES or _LIKE_A_UNIT.search(cell) is not None


def _simple_name(name: str) -> str:
    return "_".join(name.casefold().split())


@dataclass(frozen=True)
class Columns:
    """What the rows of data look like.

    Attributes
    ----------
    width, used
        Their usual number of cells, with and without empty ones at the end.
    numeric
        The indices of the columns that mostly hold values.
    """

    width: int
    used: int
    numeric: list[int]

    @classmethod
    def of(cls, sample: Sequence[list[str]]) -> Self:
        """Judge by some rows, of which the last are the most likely to be data."""
        width = Counter(map(len, reversed(sample))).most_common(1)[0][0]
        rows = [cells for cells in sample if len(cells) == width][-5:]
        used, numeric = 1, []
        for index, column in enumerate(zip(*rows, strict=True)):
            if any(column):
                used = index + 1
            if any(map(is_number, column)) and 2 * sum(map(is_value, column)) > len(column):
                numeric.append(index)
        return cls(width, used, numeric)

    def fit_header(self, cells: list[str]) -> bool:
        """Whether a row has a name for each column. With fewer, any could be the one left out."""
        if len(cells) < self.used or any(cells[self.width :]):
            return False
        # pandas numbers its columns if they have no names, and leaves the first cell empty.
        if self.width > 1 and cells == ["", *map(str, range(self.width - 1))]:
            return True
        names = [cells[index] for index in self.numeric]
        return any(map(is_word, names)) and all(names[1:]) and not any(map(is_number, names))

    def fit_units(self, cells: list[str], missing: Collection[str]) -> bool:
        """Whether a row under a header holds units, of which some may be dashes or left out."""
        if not self.used <= len(cells) or any(cells[self.width :]) or any(map(is_number, cells)):
            return False
        units = [cells[index] for index in self.numeric]
        if not all(map(is_unit, units)):
            return False
        if any(not is_value(u) and u not in _DASHES and u.casefold() not in missing for u in units):
            return True
        # Dashes alone could be missing values, but not in a row without its label.
        labelled = len(self.numeric) < self.used
        marks = set(filter(None, cells))
        return labelled and bool(marks) and marks <= _DASHES.difference(missing)

    def fit_data(self, cells: list[str]) -> bool:
        """Whether a row has its values in place, whatever words stand beside them."""
        if len(cells) != self.width:
            return False
        values = [cells[index] for index in self.numeric]
        return all(map(is_value, values)) and any(map(is_number, values))

    def fit_gap(self, cells: list[str], under_header: bool) -> bool:
        """Whether a row may be data whose values are all missing, and not a title with padding."""
        if len(cells) != self.width:
            return False
        values = [cells[index] for index in self.numeric]
        return all(map(is_value, values)) and (under_header or any(values))

    def fit_title(self, cells: list[str]) -> bool:
        """Whether a row with words cannot be data, even with no header below it to prove that."""
        numbers = sum(map(is_number, cells))
        if not numbers:
            return len(cells) != self.width or 0 in self.numeric
        is_prose = sum(map(is_word, cells)) > numbers + self.width - len(self.numeric)
        return is_prose and len(cells) != self.width and is_word(cells[0])
