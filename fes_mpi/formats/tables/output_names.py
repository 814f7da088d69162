"""The names that a solver's table gives to its numbers: in a column, or in a header."""

from fes_mpi.core.labels import Labels
from fes_mpi.formats.tables.delimiters import split_lone_line
from fes_mpi.formats.tables.lines import Line
from fes_mpi.formats.tables.output_layout import OutputRow


def names_in_column(table: list[OutputRow], column: int) -> Labels:
    """Return the names in a column, counted from 1."""
    return Labels(tuple(_name(row, column - 1) for row in table))


def row_labels(table: list[OutputRow]) -> Labels | None:
    """Return the first column of words that tell the rows apart, if there is one."""
    for index, cell in enumerate(table[0].cells if table else ()):
        if isinstance(cell, str) and cell:
            keys = names_in_column(table, index + 1).keys
            if len(set(keys)) == len(keys):
                return Labels(keys, loose=True)
    return None


def header_labels(lines: list[Line], table: list[OutputRow]) -> Labels | None:
    """Return the words above a table of one row, if there is one for each number."""
    above = [line.text for line in lines if table and line.number < table[0].line]
    above = [text for text in above if any(map(str.isalpha, text))]
    if len(table) != 1 or not above:
        return None
    keys = tuple(word.strip() for word in split_lone_line(above[-1].lstrip("#%! \t")))
    return Labels(keys, loose=True) if len(keys) == len(table[0].cells) else None


def _name(row: OutputRow, index: int) -> str:
    # As written, since a well may be called 007 or 1e3.
    if len(row.tokens) == len(row.cells) > index:
        return row.tokens[index].strip()
    return str(row.cells[index]) if index < len(row.cells) else ""
