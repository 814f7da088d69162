"""Turn the chosen cells of a data file into numbers, under one decimal mark."""

import re

import numpy as np

from fes_mpi.core.arrays import Floats
from fes_mpi.formats.file_source import FileSource
from fes_mpi.formats.numbers import plain_numbers
from fes_mpi.formats.tables.cells import (
    MISSING_WORDS,
    has_either_mark,
    is_number,
    proven_mark,
    to_number,
)
from fes_mpi.formats.tables.data_columns import ChosenCells
from fes_mpi.formats.tables.data_layout import Layout


def cell_values(cells: ChosenCells, layout: Layout, source: FileSource) -> Floats:
    """Return the cells' values, shape (cells,), with NaN for the missing ones."""
    values = _convert(cells, source.decimal or _decimal_mark(cells, layout), source)
    values[np.isin(values, source.missing_numbers)] = np.nan
    return values


def _decimal_mark(cells: ChosenCells, layout: Layout) -> str:
    """Return the one decimal mark of the table, or refuse a number that has two readings."""
    # A column that is not read can settle the matter too.
    mark = proven_mark(cells.texts) or proven_mark(
        cell for row in layout.rows() for cell in row.cells
    )
    doubtful = [] if mark else [i for i, text in enumerate(cells.texts) if has_either_mark(text)]
    usual = "," if layout.delimiter == ";" else "."
    unusual = [index for index in doubtful if usual not in cells.texts[index]]
    # Points between semicolons are common; they are suspect only beside whole numbers.
    if unusual and usual == "," and len(unusual) == sum(map(is_number, cells.texts)):
        return "."
    if unusual:
        raise cells.error(
            unusual[0], 'could have decimals or thousands. Set decimal = "," or decimal = ".".'
        )
    return mark or usual


def _convert(cells: ChosenCells, decimal: str, source: FileSource) -> Floats:
    if decimal == "." and not source.missing_words:
        plain = plain_numbers(cells.texts, "".join(cells.texts))
        if plain is not None:
            return plain
    missing = MISSING_WORDS | source.missing_words
    values = np.empty(len(cells.texts))
    for index, text in enumerate(cells.texts):
        if source.decimal is None and decimal not in text and has_either_mark(text):
            raise cells.error(
                index,
                f"has another mark than the decimal {decimal!r} of the other numbers. "
                f'Mend it, or set decimal = "{decimal}" if it marks thousands.',
            )
        try:
            values[index] = to_number(text, decimal, missing)
        except ValueError:
            raise cells.error(index, _not_a_number(text, decimal)) from None
    return values


def _not_a_number(text: str, decimal: str) -> str:
    if "**" in text or "###" in text:
        return "is a number that overflowed its field. Write the file again with a wider one."
    if text.startswith("="):
        return "is a formula without its result. Open the file in a spreadsheet, and save it."
    if re.fullmatch(r"[-+]?[\d.,]+([eE][-+]?\d+)?", text):
        return f"is not a number with the decimal mark {decimal!r}. Use one mark throughout."
    return (
        "is not a number. Mend it, choose other columns, pass over a title with `skip_lines`, "
        "or list it in `missing` if it marks a missing value."
    )
