"""Take a solver's output apart: the header, and the rows of the table among other lines."""

from dataclasses import dataclass

import numpy as np

from fes_mpi.core.errors import did_you_mean
from fes_mpi.formats.numbers import MAX_REPEAT
from fes_mpi.formats.tables.cells import numbers_or_text
from fes_mpi.formats.tables.delimiters import delimit_decimal_commas, split_lone_line
from fes_mpi.formats.tables.headers import OUTPUT_NAMES, fitting_columns
from fes_mpi.formats.tables.lines import OUTPUT_COMMENTS, Line, sort_lines


@dataclass
class OutputRow:
    """The cells of a line: numbers where they spell any, and text elsewhere."""

    line: int
    cells: list[float | str]

    def number(self, index: int) -> float:
        cell = self.cells[index]
        if not isinstance(cell, str):
            return cell
        if cell:
            raise ValueError(f"line {self.line}: {cell[:40]!r} is not a number")
        return np.nan

    def numeric(self) -> list[bool]:
        """For each cell that is not empty, whether it is a number."""
        return [not isinstance(cell, str) for cell in self.cells if cell != ""]


def find_rows(lines: list[Line], column: int | None) -> list[OutputRow]:
    """Drop the lines of words at both ends. With a column, all rows may start with a label."""
    rows = _rows(lines)
    numeric = [row.numeric() for row in rows]
    labelled = column is not None and not any(map(all, numeric))
    inside = [i for i, flags in enumerate(numeric) if (any(flags) if labelled else flags[0])]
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


def find_column(lines: list[Line], name: str) -> tuple[int, int, int]:
    """Return the header's index in the lines, the column's position from 1, and the width.

    A title may hold the name too, so the header is the last such line above a row as wide.
    """
    wanted = name.casefold()
    headers: dict[int, tuple[int, list[int]]] = {}  # the latest of each width
    seen: list[str] = []
    for index, line in enumerate(lines):
        names = _names(line.text)
        if found := fitting_columns(names, name, OUTPUT_NAMES):
            headers[len(names)] = index, found
        elif (rows := _rows([line])) and any(rows[0].numeric()):
            if (width := len(rows[0].cells)) in headers:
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


def check_width(table: list[OutputRow], column: int, width: int | None) -> None:
    """Refuse rows of unequal width, in which a column has no certain place."""
    for row in table:
        width = width or len(row.cells)
        if len(row.cells) != width:
            raise ValueError(
                f"line {row.line} has {len(row.cells)} cells, after {width} above it. "
                "Choose the table with `skip_lines` and `rows`"
            )
        if column > width:
            raise ValueError(f"line {row.line} has {width} cells, so there is no column {column}")


def _rows(lines: list[Line]) -> list[OutputRow]:
    rows, repeats_left = [], MAX_REPEAT
    for number, content in sort_lines(lines, OUTPUT_COMMENTS).content:
        tokens = split_lone_line(delimit_decimal_commas(content))
        cells = [cell for token in tokens for cell in numbers_or_text(token)]
        if any(cell != "" for cell in cells):
            rows.append(OutputRow(number, cells))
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
