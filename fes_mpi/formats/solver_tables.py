"""The table of numbers in a solver's text output.

Lines of words may stand above and below it. Inside it nothing is skipped but blank lines and
comments, because a skipped row would shift every number after it.
"""

import contextlib
import csv
import re
from dataclasses import dataclass

import numpy as np

from fes_mpi.core.arrays import Floats
from fes_mpi.core.errors import SolverError, did_you_mean
from fes_mpi.formats.numbers import MAX_REPEAT, parse_numbers, parse_token

_LINE_END = re.compile(r"\r\n|\r|\n")
_COMMENT = re.compile(r"^\s*(?:[#%!]|//|\*{3,}\s*(?!nan|inf)[a-z]|[-= ]{5,}$)|\s#", re.IGNORECASE)
_DECIMAL_COMMAS = re.compile(r"\d,\d+(?:[eE][+-]?\d+)?\s+[+-]?\d|\d\s+[+-]?\d+,\d")
_QUOTED_OR_PLAIN = re.compile(r'"([^"]*)"|(\S+)')


@dataclass
class _Row:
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


def read_table(
    text: str, column: int | str | None, rows: tuple[int, int] | None, skip_lines: int = 0
) -> Floats:
    """Return the chosen numbers, shape (n,); `OutputFile` describes the options.

    Raises `ValueError` for text that is no table, and `SolverError` for too few rows.
    """
    if column is None and rows is None and not skip_lines:
        with contextlib.suppress(ValueError):
            return parse_numbers(text)
    lines = list(enumerate(_LINE_END.split(text.removesuffix("\x1a")), start=1))[skip_lines:]
    width = None
    if isinstance(column, str):
        header, column, width = _find_column(lines, column)
        lines = lines[header + 1 :]
    table = _table(_rows(lines), column)
    table = table[row_range(rows, len(table))]
    if column is None:
        return np.array([row.number(i) for row in table for i in range(len(row.cells))])
    _check_width(table, column, width)
    return np.array([row.number(column - 1) for row in table])


def row_range(rows: tuple[int, int] | None, available: int) -> slice:
    """Return the slice for a first and a last row, or raise `SolverError` if some are missing."""
    if rows is None:
        return slice(None)
    if rows[1] > available:
        message = f"the output has {available} rows, and `rows` ends at {rows[1]}"
        raise SolverError(message, cause="short output")
    return slice(rows[0] - 1, rows[1])


def _rows(lines: list[tuple[int, str]]) -> list[_Row]:
    rows, repeats_left = [], MAX_REPEAT
    for number, line in lines:
        content = _COMMENT.split(line, maxsplit=1)[0]
        if ";" not in content and "." not in content and _DECIMAL_COMMAS.search(content):
            content = ";".join(content.split())
        cells = [cell for token in _tokens(content) for cell in _cells(token)]
        if any(cell != "" for cell in cells):
            rows.append(_Row(number, cells))
            repeats_left -= len(cells) * ("*" in content)
        if repeats_left < 0:
            raise ValueError(f"repeat counts give more than {MAX_REPEAT:,} numbers")
    return rows


def _tokens(line: str) -> list[str]:
    """Split at semicolons (then commas are decimal marks), or else commas, tabs or blanks."""
    line = line.strip().rstrip(",;")
    if ";" in line:
        return [token.replace(",", ".") for token in _delimited(line, ";")]
    if "," in line:
        return _delimited(line, ",")
    if "\t" in line:
        return [token.strip('"') for token in line.split("\t") if token.strip()]
    if '"' in line:
        return [quoted or plain for quoted, plain in _QUOTED_OR_PLAIN.findall(line)]
    return line.split()


def _delimited(line: str, delimiter: str) -> list[str]:
    if '"' not in line:
        return line.split(delimiter)
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error as error:
        raise ValueError(str(error)) from None


def _cells(token: str) -> list[float | str]:
    """The numbers of a token, or the token itself."""
    try:
        cells: list[float | str] = []
        for word in token.split():
            cells += parse_token(word)
            if len(cells) > MAX_REPEAT:
                return [token]
        return cells or [""]
    except ValueError:
        return [token.strip()]


def _table(rows: list[_Row], column: int | None) -> list[_Row]:
    """Drop the lines of words at both ends. With a column, all rows may start with a label."""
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


def _check_title(above: _Row, width: int, column: int) -> None:
    if column <= width == len(above.cells) and not isinstance(above.cells[column - 1], str):
        raise ValueError(
            f"line {above.line} starts with {str(above.cells[0])[:40]!r} but is otherwise like a "
            "row. If it is a title, set `skip_lines`"
        )


def _find_column(lines: list[tuple[int, str]], name: str) -> tuple[int, int, int]:
    """Return the header's index in the lines, the column's position from 1, and the width.

    A title may hold the name too, so the header is the last such line above a row as wide.
    """
    wanted = name.casefold()
    headers: dict[int, tuple[int, list[str]]] = {}  # the latest of each width
    seen: list[str] = []
    for index, (number, line) in enumerate(lines):
        if wanted in (names := _names(line)):
            headers[len(names)] = index, names
        elif (rows := _rows([(number, line)])) and any(rows[0].numeric()):
            if header := headers.get(len(rows[0].cells)):
                if header[1].count(wanted) > 1:
                    raise ValueError(f"the header has {name!r} twice: give `column` as a position")
                return header[0], header[1].index(wanted) + 1, len(header[1])
            headers.clear()
        if len(seen) < 20:
            seen += [word for word in names if word[:1].isalpha()]
    hint = did_you_mean(wanted, seen) if seen and wanted not in seen else ""
    raise ValueError(
        f"no header has a column {name!r} and as many names as the row below it has cells. "
        f"{hint or 'Give `column` as a position from 1'}"
    )


def _names(line: str) -> list[str]:
    return [token.strip().casefold() for token in _tokens(line.lstrip("#%! \t"))]


def _check_width(table: list[_Row], column: int, width: int | None) -> None:
    for row in table:
        width = width or len(row.cells)
        if len(row.cells) != width:
            raise ValueError(
                f"line {row.line} has {len(row.cells)} cells, after {width} above it. "
                "Choose the table with `skip_lines` and `rows`"
            )
        if column > width:
            raise ValueError(f"line {row.line} has {width} cells, so there is no column {column}")
