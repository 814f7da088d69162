"""The table of numbers in a solver's text output.

Lines of words may stand above and below it. Inside it nothing is skipped but blank lines and
comments, because a skipped row would shift every number after it.
"""

import contextlib

import numpy as np

from fes_mpi.core.arrays import Floats
from fes_mpi.core.errors import SolverError
from fes_mpi.core.labels import labelled
from fes_mpi.formats.numbers import parse_numbers
from fes_mpi.formats.tables.lines import numbered_lines
from fes_mpi.formats.tables.output_layout import check_width, find_column, find_rows, refuse_summary
from fes_mpi.formats.tables.output_names import header_labels, names_in_column, row_labels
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
    lines = numbered_lines(with_plain_line_ends(text), skip_lines)
    width = None
    if isinstance(name_column, str):
        name_column = find_column(lines, name_column)[1]
    if isinstance(column, str):
        header, column, width = find_column(lines, column)
        lines = lines[header + 1 :]
    table = find_rows(lines, column)
    if rows is None and column is not None:
        refuse_summary(table)
    table = table[row_range(rows, len(table))]
    if column is None:
        values = np.array([row.number(i) for row in table for i in range(len(row.cells))])
        return labelled(values, header_labels(lines, table))
    check_width(table, column, width)
    labels = row_labels(table) if name_column is None else names_in_column(table, name_column)
    return labelled(np.array([row.number(column - 1) for row in table]), labels)


def row_range(rows: tuple[int, int] | None, available: int) -> slice:
    """Return the slice for a first and a last row, or raise `SolverError` if some are missing."""
    if rows is None:
        return slice(None)
    if rows[1] > available:
        message = f"the output has {available} rows, and `rows` ends at {rows[1]}"
        raise SolverError(message, cause="short output")
    return slice(rows[0] - 1, rows[1])
