"""Tell a header from a title and from data, and find a column in it by name."""

import re
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Self

from fes_mpi.formats.tables.cells import SPREADSHEET_ERROR, is_number, is_value, is_word

_UNIT = re.compile(r"[(\[].{0,40}[)\]]$")
_DASHES = frozenset({"-", "--", "\N{EN DASH}", "\N{EM DASH}", "\N{MINUS SIGN}"})
_LIKE_A_UNIT = re.compile(
    r"^\w{0,2}$|[(\[/^°%]|^(?:[hkmg]pa|m?bar|psi|atm|pp[mbt]|[mµu]?mol|deg ?[cfk]?|rad|psu|ntu"
    r"|kwh|[kmg]hz|m ?asl|sec|min|(?:second|minute|hour|day|year|met(?:er|re)|degree)s?"
    r"|feet|kelvin|celsius|percent|fraction|unitless|dimensionless)$",
    re.IGNORECASE,
)
# What field sheets and loggers have in place of a number.
_NO_READING = re.compile(
    r"dry|frozen|flooded|blocked|broken|damaged|destroyed|lost|fail(?:ed|ure)?|invalid|unknown"
    r"|offline|pending|skipped|void|nil|tbd|n\.?[adr]\.?|n/[dr]|b\.?d\.?l?\.?|(?:<|below ).*"
    r"|(?:no|not) \w+|nodata|err(?::\d+)?|true|false|trocken|=.*",
    re.IGNORECASE,
)
_COUNTER = re.compile(r"\d+|(?<=[ _-])[A-Za-z]$")


def fitting_columns(cells: Sequence[str], name: str) -> list[int]:
    """Return where this name is, or else in any letter case and spacing, or else with a unit."""
    simple = simple_name(name)
    return (
        [i for i, cell in enumerate(cells) if cell == name]
        or [i for i, cell in enumerate(cells) if simple_name(cell) == simple]
        or [i for i, cell in enumerate(cells) if simple_name(_UNIT.sub("", cell)) == simple]
    )


def is_like_data(cells: Sequence[str], below: Sequence[Sequence[str]]) -> bool:
    """Whether a row without numbers is a datum like those below, and no header or title.

    It is if it has only words such as "dry" for its values, or a label like w1 above w2.
    """
    width = len(below[0])
    columns = list(zip(*(row for row in below[:50] if len(row) == width), strict=True))
    if len(cells) == 1 < width:  # A stray quote or a missing value leaves a row one cell.
        label = re.split(r"[,;|\t]", cells[0])[0]
        return label not in columns[0] and _is_in_series(label, columns[0])
    pairs = list(zip(cells, columns, strict=True)) if len(cells) == width else []
    labels = [pair for pair in pairs if any(pair[1]) and not any(map(is_number, pair[1]))]
    words = [cell for cell, column in pairs if is_word(cell) and any(map(is_number, column))]
    is_no_reading = bool(words) and all(map(_NO_READING.fullmatch, words))
    return is_no_reading or any(_is_in_series(*pair) for pair in labels[:1])


def _is_in_series(label: str, others: Sequence[str]) -> bool:
    stems = {_COUNTER.sub("0", o) for o in others if any(map(str.isalnum, o)) and not is_number(o)}
    is_letter_before = label.isalpha() and len(label) == 1 and chr(ord(label) + 1) == others[0]
    return is_letter_before or _COUNTER.sub("0", label) in stems


def is_unit(cell: str) -> bool:
    """Whether a cell under a name could be its unit. A dash is that of a pure number."""
    return cell in _DASHES or bool(_LIKE_A_UNIT.search(cell) and not SPREADSHEET_ERROR.match(cell))


def simple_name(name: str) -> str:
    """Return a column's name in lower case, with underscores between its words."""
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

    def fit_title(self, cells: list[str], under_header: bool) -> bool:
        """Whether a row with words cannot be data, even with no header below it to prove that."""
        if len(cells) == self.width:
            values = [cells[index] for index in self.numeric]
            is_gap = all(map(is_value, values)) and (under_header or any(values))
            return 0 in self.numeric and not is_gap and not any(map(is_number, cells))
        numbers = sum(map(is_number, cells))
        is_prose = sum(map(is_word, cells)) > numbers + self.width - len(self.numeric)
        return not numbers or (is_prose and is_word(cells[0]))
