"""Read columns of a data file or a workbook, as numbers or as words."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple, TypeAlias

import numpy as np

from fes_mpi.core.arrays import Floats
from fes_mpi.core.errors import InputError
from fes_mpi.formats.file_source import FileSource
from fes_mpi.formats.numbers import plain_numbers
from fes_mpi.formats.tables import summaries, workbook
from fes_mpi.formats.tables.cells import (
    FORMULA_FAULTS,
    MISSING_WORDS,
    UNCALCULATED,
    fault_of,
    has_either_mark,
    is_number,
    proven_mark,
    to_number,
)
from fes_mpi.formats.tables.columns import choose_columns, even_rows
from fes_mpi.formats.tables.layout import Layout, find_layout
from fes_mpi.formats.tables.limits import BINARY_ADVICE, MAX_BYTES, check_cells, check_text
from fes_mpi.formats.tables.lines import BLANKS
from fes_mpi.formats.tables.remarks import remarks_on
from fes_mpi.formats.text import read_text, reading

Note: TypeAlias = Callable[[str], None]


class _Cells(NamedTuple):
    """The chosen cells, row after row; each row's line; and (row, label) for likely summaries."""

    table: Layout
    texts: list[str]
    lines: list[int]
    labels: list[tuple[int, str]]

    def error(self, index: int, complaint: str) -> InputError:
        line = self.lines[index * len(self.lines) // len(self.texts)]
        return self.table.error(line, f"{self.texts[index][:40]!r} {complaint}")

    def refuse_summary(self, found: tuple[int, str] | None) -> None:
        if found:
            raise self.table.error(self.lines[found[0]], summaries.complaint(found[1]))


def table_text(path: Path, source: FileSource) -> tuple[str, FileSource]:
    """Return the text of a file or a sheet, and how to read that."""
    with reading(path):
        if workbook.is_workbook(path):
            as_text = source.model_copy(update={"delimiter": workbook.DELIMITER})
            return workbook.sheet_as_text(path, source), as_text
    check_text(path, text := read_text(path, MAX_BYTES, BINARY_ADVICE))
    return text, source


def open_table(path: Path, source: FileSource) -> Layout:
    """Read a file, and find its header and its data."""
    text, source = table_text(path, source)
    try:
        return find_layout(path, text, source)
    except ValueError as error:
        raise InputError(f"{path} {error}.") from None


def read_numbers(table: Layout, *, allow_missing: bool, note: Note) -> Floats:
    """Return the chosen columns, shape (rows, columns), with NaN for missing values."""
    cells, source = _collect(table), table.source
    values = _convert(cells, source.decimal or _decimal_mark(cells))
    values[np.isin(values, source.missing_numbers)] = np.nan
    rows = values.reshape(len(cells.lines), -1)
    cells.refuse_summary(summaries.proven_summary(cells.labels, rows))
    for index in np.flatnonzero(np.isinf(values) if allow_missing else ~np.isfinite(values))[:1]:
        kind = "is infinite" if np.isinf(values[index]) else "marks a missing value"
        raise cells.error(index, f"{kind}, and a finite number is needed here.")
    for remark in remarks_on(table, allow_missing):
        note(remark)
    for row, label in summaries.doubtful(cells.labels)[:1]:
        note(
            f"{table.path}, line {cells.lines[row]}, labelled {label!r}, was read as data. "
            "If it sums up other rows, start it with #."
        )
    return rows


def read_words(table: Layout) -> list[str]:
    """Return the chosen column as words: the names of the data, or their groups."""
    cells = _collect(table)
    for index, word in enumerate(cells.texts):
        if fault := fault_of(word):
            raise cells.error(index, fault)
        if not word:
            complaint = f"column {table.source.column!r} is empty. Fill it in."
            raise table.error(cells.lines[index], complaint)
    return cells.texts


def other_word_columns(table: Layout) -> dict[int | str, list[str]]:
    """Return the columns beside the chosen one that could be names, by header or position."""
    chosen, first = choose_columns(table, table.source.chosen), next(table.rows()).cells
    wordy = [i for i, cell in enumerate(first) if cell.isdigit() or (cell and not is_number(cell))]
    header = table.headers[0].cells if table.headers else []
    return {
        "".join(header[i : i + 1]) or i + 1: ["".join(row.cells[i : i + 1]) for row in table.rows()]
        for i in wordy
        if i not in chosen
    }


def _collect(table: Layout) -> _Cells:
    source, cells = table.source, _Cells(table, [], [], [])
    if source.shape and not source.chosen and table.delimiter == BLANKS and not table.headers:
        # Fortran wraps a long list over lines of any length.
        for number, row in table.rows():
            check_cells(table.path, len(cells.texts) + len(row))
            cells.texts.extend(row)
            cells.lines.extend([number] * len(row))
        return cells
    columns, unlabelled = choose_columns(table, source.chosen), []
    has_labels = source.find_summaries and len(set(columns)) < table.columns.width
    for index, row in enumerate(even_rows(table, columns)):
        cells.texts.extend([row[column] for column in columns])
        if has_labels:
            cells.labels.extend([(index, cell) for cell in row if summaries.is_label(cell)])
            unlabelled += [index] * (not row[0])
    if unlabelled == [len(table.body) - 1]:
        cells.labels.append((unlabelled[0], ""))
    cells.lines.extend(line.number for line in table.body)
    cells.refuse_summary(summaries.closing_summary(cells.labels, len(table.body)))
    return cells


def _decimal_mark(cells: _Cells) -> str:
    """Return the one decimal mark of the table, or refuse a number that has two readings."""
    # A column that is not read can settle the matter too.
    everything = (cell for row in cells.table.rows() for cell in row.cells)
    if mark := proven_mark(cells.texts) or proven_mark(everything):
        return mark
    usual = "," if cells.table.delimiter == ";" else "."
    unusual = [
        i for i, text in enumerate(cells.texts) if usual not in text and has_either_mark(text)
    ]
    if not unusual:
        return usual
    # Points between semicolons are common; they are suspect only beside whole numbers.
    if usual == "," and len(unusual) == sum(map(is_number, cells.texts)):
        return "."
    raise cells.error(
        unusual[0], 'could have decimals or thousands. Set decimal = "," or decimal = ".".'
    )


def _convert(cells: _Cells, decimal: str) -> Floats:
    source = cells.table.source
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
        return FORMULA_FAULTS.get(text, FORMULA_FAULTS[UNCALCULATED])
    if re.fullmatch(r"[-+]?[\d.,]+([eE][-+]?\d+)?", text):
        return f"is not a number with the decimal mark {decimal!r}. Use one mark throughout."
    return (
        "is not a number. Mend it, choose other columns, pass over a title with `skip_lines`, "
        "or list it in `missing` if it marks a missing value."
    )
