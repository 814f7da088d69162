"""Take a solver's output apart: the header, and the rows of the table among other lines."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fes_mpi.core.errors import did_you_mean
from fes_mpi.formats.numbers import MAX_REPEAT
from fes_mpi.formats.tables.cells import numbers_or_text
from fes_mpi.formats.tables.delimiters import (
    closing_delimiters,
    delimit_decimal_commas,
    split_lone_line,
)
from fes_mpi.formats.tables.headers import OUTPUT_NAMES, fitting_columns
from fes_mpi.formats.tables.lines import OUTPUT_COMMENTS, Line, sort_lines
from fes_mpi.formats.tables.summaries import closing_summary, is_statistic


class Width(NamedTuple):
    """A line's cells, without and with the empty ones after its last delimiters."""

    used: int
    whole: int

    def fits(self, other: "Width") -> bool:
        """Whether two lines differ only in closing delimiters, or only in empty last cells."""
        return self.used == other.used or self.whole == other.whole


@dataclass
class OutputRow:
    """The cells of a line: numbers where they spell any, and text elsewhere."""

    line: int
    cells: list[float | str]
    closing_delimiters: int
    tokens: list[str]

    @property
    def width(self) -> Width:
        return Width(len(self.cells), len(self.cells) + self.closing_delimiters)

    def number(self, index: int) -> float:
        cell = self.cells[index] if index < len(self.cells) else ""
        if not isinstance(cell, str):
            return cell
        if cell:
            raise ValueError(f"line {self.line}: {cell[:40]!r} is not a number")
        return np.nan

    def numeric(self) -> list[bool]:
        """For each cell that is not empty, whether it is a number."""
        return [not isinstance(cell, str) for cell in self.cells if cell != ""] or [True]


def find_rows(lines: list[Line], column: int | None) -> list[OutputRow]:
    """Drop the lines of words at both ends. With a column, all rows may start with a label."""
    rows = _rows(lines)
    numeric = [row.numeric() for row in rows]
    labelled = column is not None and not any(map(all, numeric))
    inside = [i for i, flags in enumerate(numeric) if (any(flags) if labelled else flags[0])]
    if labelled and inside:
        inside = _with_empty_rows(rows, inside[0], inside[-1])
    if not rows:
        return []
    if not inside:
        raise ValueError(
            f"line {rows[0].line}: {str(rows[0].cells[0])[:40]!r} is not a number, and no line "
            "starts with one. If the rows have labels, set `column`"
        )
    if column is not None and inside[0]:
        _check_title(rows[inside[0] - 1], len(rows[inside[0]].cells), column)
    return rows[inside[0] : inside[-1] + 1]


def find_column(lines: list[Line], name: str) -> tuple[int, int, Width]:
    """Return the header's index in the lines, the column's position from 1, and the width.

    A title may hold the name too, so the header is the last such line above a row as wide.
    """
    wanted = name.casefold()
    headers: dict[Width, tuple[int, list[int]]] = {}  # the latest of each width
    seen: list[str] = []
    for index, line in enumerate(lines):
        names = _names(line.text)
        if found := fitting_columns(names, name, OUTPUT_NAMES):
            width = Width(len(names), len(names) + closing_delimiters(line.text))
            headers[width] = index, found
        elif (rows := _rows([line])) and any(rows[0].numeric()):
            if fitting := [width for width in headers if width.fits(rows[0].width)]:
                width = max(fitting, key=headers.__getitem__)
                header, columns = headers[width]
                if len(columns) > 1:
                    raise ValueError(f"the header has {name!r} twice: give `column` as a position")
                return header, columns[0] + 1, width
            headers.clear()
        if len(seen) < 20:
            seen += [word for word in names if word[:1].isalpha()]
    hint = did_you_mean(wanted, seen) if seen and wanted not in seen else ""
    raise ValueError(
        f"no header has a column {name!r} and as many names as the row below it has cells. "
        f"{hint or 'Give `column` as a position from 1'}"
    )


def check_width(table: list[OutputRow], column: int, header: Width | None) -> None:
    """Refuse rows of unequal width, in which a column has no certain place."""
    if not table:
        return
    width = header or max(row.width for row in table if row.width.fits(table[0].width))
    for row in table:
        if not row.width.fits(width):
            raise ValueError(
                f"line {row.line} has {len(row.cells)} cells, after {width.used} above it. "
                "Choose the table with `skip_lines` and `rows`"
            )
        if column > row.width.whole:
            raise ValueError(
                f"line {row.line} has {len(row.cells)} cells, so there is no column {column}"
            )


def refuse_summary(table: list[OutputRow]) -> None:
    """Refuse a closing row of totals, which looks like the labelled rows above it."""
    labels = [
        (index, cell)
        for index, row in enumerate(table)
        for cell in row.cells
        if isinstance(cell, str) and is_statistic(cell)
    ]
    if closing := closing_summary(labels, len(table)):
        index, label = closing
        raise ValueError(
            f"line {table[index].line}: {label!r} marks a summary. Set `rows` to [1, {index}] to "
            f"leave it out, or to [1, {len(table)}] if it is a prediction"
        )


def _with_empty_rows(rows: list[OutputRow], first: int, last: int) -> list[int]:
    """Widen a labelled table by the rows whose delimiters show that their numbers are missing."""
    model = rows[first]
    labels = model.numeric().index(True)

    def is_empty(row: OutputRow) -> bool:
        is_label_only = row.width.used <= labels < row.width.whole
        return is_label_only and row.width.whole == model.width.whole

    while first and is_empty(rows[first - 1]):
        first -= 1
    while last + 1 < len(rows) and is_empty(rows[last + 1]):
        last += 1
    return [first, last]


def _rows(lines: list[Line]) -> list[OutputRow]:
    rows, repeats_left = [], MAX_REPEAT
    for number, content in sort_lines(lines, OUTPUT_COMMENTS).content:
        tokens = split_lone_line(delimit_decimal_commas(content))
        cells = [cell for token in tokens for cell in numbers_or_text(token)]
        # In a file of one column, pandas writes NaN as a pair of quotes.
        if any(cell != "" for cell in cells) or content.strip() == '""':
            rows.append(OutputRow(number, cells, closing_delimiters(content), tokens))
            repeats_left -= len(cells) * ("*" in content)
        if repeats_left < 0:
            raise ValueError(f"repeat counts give more than {MAX_REPEAT:,} numbers")
    return rows


def _check_title(above: OutputRow, width: int, column: int) -> None:
    if column <= width == len(above.cells) and not isinstance(above.cells[column - 1], str):
        raise ValueError(
            f"line {above.line} starts with {str(above.cells[0])[:40]!r} but is otherwise like a "
            "row. If it is a title, set `skip_lines`"
        )


def _names(line: str) -> list[str]:
    return [token.strip().casefold() for token in split_lone_line(line.lstrip("#%! \t"))]
