"""The columns of a text table, by which a row of data is told from a header or a title."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

from fes_mpi.formats.cells import is_number, is_value, is_word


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

    def fit_data(self, cells: list[str]) -> bool:
        """Whether a row has its values in place, whatever words stand beside them."""
        if len(cells) != self.width:
            return False
        values = [cells[index] for index in self.numeric]
        return all(map(is_value, values)) and any(map(is_number, values))

    def fit_title(self, cells: list[str]) -> bool:
        """Whether a row with words cannot be data, even with no header below it to prove that."""
        numbers = sum(map(is_number, cells))
        if not numbers:
            return len(cells) != self.width or 0 in self.numeric
        is_prose = sum(map(is_word, cells)) > numbers + self.width - len(self.numeric)
        return is_prose and len(cells) != self.width and is_word(cells[0])
