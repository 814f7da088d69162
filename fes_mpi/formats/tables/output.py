"""The table of numbers in a solver's text output.

Lines of words may stand above and below it. Inside it nothing is skipped but blank lines and
comments, because a skipped row would shift every number after it.
"""

import contextlib

import numpy as np

from fes_mpi.core.arrays import Floats
from fes_mpi.core.errors import SolverError, did_you_mean
from fes_mpi.core.labels import Labels, labelled
from fes_mpi.formats.numbers import parse_numbers
from fes_mpi.formats.tables.headers import is_like_data
from fes_mpi.formats.tables.lines import Line, numbered_lines
from fes_mpi.formats.tables.output_rows import OutputRow, Width, names_of, rows_of
from fes_mpi.formats.tables.summaries import closing_summary, is_label
from fes_mpi.formats.text import with_plain_line_ends


def read_output_table(
    text: str,
    column: int | str | None,
    rows: tuple[int, int] | None,
    skip_lines: int = 0,
    name_column: int | str | None = None,
) -> Floats:
    """Return the chosen numbers, shape (n,), with any labels; `OutputFile` describes the options.

    Raises `ValueError` for text that is no table, and `SolverError` for too few rows.
    """
    if column is None and rows is None and not skip_lines:
        with contextlib.suppress(ValueError):
            return parse_numbers(text)
    lines = list(numbered_lines(with_plain_line_ends(text), skip_lines))
    width = None
    if isinstance(name_column, str):
        name_column = _find_column(lines, name_column)[1]
    if isinstance(column, str):
        header, column, width = _find_column(lines, column)
        lines = lines[header + 1 :]
    table = _find_table(rows_of(lines), column)
    if rows is None and column is not None:
        _refuse_summary(table)
    if not (table := table[row_range(rows, len(table))]):
        return np.empty(0)
    if column is None:
        values = np.array([row.number(i) for row in table for i in range(len(row.cells))])
        return labelled(values, _header_labels(lines, table))
    _check_width(table, column, width)
    values = np.array([row.number(column - 1) for row in table])
    if name_column is None:
        return labelled(values, _row_labels(table))
    return labelled(values, Labels(tuple(row.name(name_column - 1) for row in table)))


def row_range(rows: tuple[int, int] | None, available: int) -> slice:
    """Return the slice for a first and a last row, or raise `SolverError` if some are missing."""
    if rows is None:
        return slice(None)
    if rows[1] > available:
        message = f"the output has {available} rows, and `rows` ends at {rows[1]}"
        raise SolverError(message, cause="short output")
    return slice(rows[0] - 1, rows[1])


def _find_table(rows: list[OutputRow], column: int | None) -> list[OutputRow]:
    """Drop the lines of words at both ends. With a column, all rows may start with a label."""
    if not rows:
        return []
    numeric = [row.numeric() for row in rows]
    has_labels = column is not None and not any(map(all, numeric))
    inside = [i for i, flags in enumerate(numeric) if (any(flags) if has_labels else flags[0])]
    if not inside:
        raise ValueError(
            f"line {rows[0].line}: {str(rows[0].cells[0])[:40]!r} is not a number, and no line "
            "starts with one. If the rows have labels, set `column`"
        )
    start, end = inside[0], inside[-1] + 1
    # Their delimiters show the rows whose numbers are all missing.
    labels, whole = numeric[start].index(True), rows[start].width.whole
    is_gap = [has_labels and row.width.used <= labels < row.width.whole == whole for row in rows]
    while start and is_gap[start - 1]:
        start -= 1
    while end < len(rows) and is_gap[end]:
        end += 1
    if start:
        _check_title(rows[start - 1], rows[start:end], column)
    return rows[start:end]


def _check_title(above: OutputRow, table: list[OutputRow], column: int | None) -> None:
    is_as_wide = column is not None and column <= len(table[0].cells) == len(above.cells)
    has_value = column and is_as_wide and not isinstance(above.cells[column - 1], str)
    if has_value or is_like_data(above.tokens, [row.tokens for row in table]):
        raise ValueError(
            f"line {above.line} starts with {str(above.cells[0])[:40]!r} but is otherwise like a "
            "row. If it is a title, set `skip_lines`"
        )


def _find_column(lines: list[Line], name: str) -> tuple[int, int, Width]:
    """Return the header's index in the lines, the column's position from 1, and the width.

    A title may hold the name too, so the header is the last such line above a row as wide.
    """
    wanted = name.casefold()
    headers: dict[Width, tuple[int, list[int]]] = {}  # the latest of each width
    seen: list[str] = []
    for index, line in enumerate(lines):
        names, width = names_of(line)
        if found := [i + 1 for i, cell in enumerate(names) if cell.casefold() == wanted]:
            headers[width] = index, found
        elif (rows := rows_of([line])) and any(rows[0].numeric()):
            if fitting := [width for width in headers if width.fits(rows[0].width)]:
                width = max(fitting, key=headers.__getitem__)
                header, columns = headers[width]
                if len(columns) > 1:
                    raise ValueError(f"the header has {name!r} twice: give `column` as a position")
                return header, columns[0], width
            headers.clear()
        if len(seen) < 20:
            seen += [word.casefold() for word in names if word[:1].isalpha()]
    hint = did_you_mean(wanted, seen) if seen and wanted not in seen else ""
    raise ValueError(
        f"no header has a column {name!r} and as many names as the row below it has cells. "
        f"{hint or 'Give `column` as a position from 1'}"
    )


def _check_width(table: list[OutputRow], column: int, header: Width | None) -> None:
    """Refuse rows of unequal width, in which a column has no certain place."""
    width = header or max(row.width for row in table if row.width.fits(table[0].width))
    for row in table:
        has = f"line {row.line} has {len(row.cells)} cells"
        if not row.width.fits(width):
            raise ValueError(
                f"{has}, after {width.used} above it. Choose the table with `skip_lines` and `rows`"
            )
        if column > row.width.whole:
            raise ValueError(f"{has}, so there is no column {column}")


def _refuse_summary(table: list[OutputRow]) -> None:
    """Refuse a closing row of totals, which looks like the labelled rows above it."""
    labels = [(i, cell) for i, row in enumerate(table) for cell in row.tokens if is_label(cell)]
    if closing := closing_summary(labels, len(table)):
        index, label = closing
        raise ValueError(
            f"line {table[index].line}: {label!r} marks a summary. Set `rows` to [1, {index}] to "
            f"leave it out, or to [1, {len(table)}] if it is a prediction"
        )


def _row_labels(table: list[OutputRow]) -> Labels | None:
    """Return the first column of words that tell the rows apart, if there is one."""
    for index, cell in enumerate(table[0].cells):
        if isinstance(cell, str) and cell:
            keys = tuple(row.name(index) for row in table)
            if len(set(keys)) == len(keys):
                return Labels(keys, loose=True)
    return None


def _header_labels(lines: list[Line], table: list[OutputRow]) -> Labels | None:
    """Return the words above a table of one row, if there is one for each number."""
    above = [x for x in lines if x.number < table[0].line and any(map(str.isalpha, x.text))]
    keys = tuple(names_of(above[-1])[0]) if above and len(table) == 1 else ()
    return Labels(keys, loose=True) if len(keys) == len(table[0].cells) else None
