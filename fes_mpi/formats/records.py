"""A table whose rows are records: a header, then text and numbers, with many cells empty."""

import re
from collections.abc import Collection, Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from fes_mpi.core.errors import InputError
from fes_mpi.formats import workbook
from fes_mpi.formats.file_source import FileSource
from fes_mpi.formats.tables.cells import MISSING_WORDS, has_either_mark, proven_mark, to_number
from fes_mpi.formats.tables.data import MAX_BYTES
from fes_mpi.formats.tables.delimiters import BLANKS, split_line
from fes_mpi.formats.tables.lines import DATA_COMMENTS, Line, numbered_lines, sort_lines
from fes_mpi.formats.text import UNDECODED, read_text, reading

_DELIMITERS = ",;\t|" + BLANKS
_EMPTY = ("", "nan", "NaN", "NA", "#N/A", "<NA>")
_NO_CONTENT = re.compile(r'[\s,;|"]*')


class Record(NamedTuple):
    """Where a row is, for messages, and its cells that are not empty, by column in lower case."""

    place: str
    cells: dict[str, Any]


def read_records(path: Path, key: str, text_columns: Collection[str]) -> list[Record]:
    """Read the rows under the first line that names the column `key`. Others hold numbers."""
    with reading(path):
        is_sheet = workbook.is_workbook(path)
        text = (
            workbook.sheet_as_text(path, FileSource.model_validate({"file": str(path)}))
            if is_sheet
            else None
        )
    if text is None:
        text = read_text(path, MAX_BYTES, "Split the table.")
    lines = sort_lines(numbered_lines(text, 0), DATA_COMMENTS).content
    header, delimiter, body = _header(path, lines, key)
    rows = {}
    for line in body:
        place, cells = f"{path}, line {line.number}", _split(line, delimiter)
        # Only between tabs do editors drop the empty cells at the end of a line.
        if any(cells[len(header) :]) or (any(header[len(cells) :]) and delimiter != "\t"):
            raise InputError(
                f"{place} has {len(cells)} cells, and the header {len(header)}. Give each row a "
                "cell for each column, with NaN for an empty one between blanks."
            )
        if UNDECODED in "".join(c for n, c in zip(header, cells, strict=False) if n == key):
            raise InputError(f"{place} is not UTF-8. Save the file so.")
        # A nameless first column is the row index that pandas and R write.
        rows[place] = list(zip(header, cells, strict=False))[not header[0] :]
    numbers = [c for row in rows.values() for name, c in row if name not in text_columns]
    decimal = proven_mark(numbers)
    if decimal is None and any("," in cell and has_either_mark(cell) for cell in numbers):
        raise InputError(f"{path}: a comma could mark decimals or thousands. Write 1.234 or 1234.")
    return [_record(place, row, key, text_columns, decimal or ".") for place, row in rows.items()]


def records_of(table: Any, key: str, text_columns: Collection[str]) -> list[Record]:
    """Do the same for a DataFrame or a dict of columns."""
    try:
        columns = {_column(name): list(table[name]) for name in table}
        if key not in columns and str(getattr(table.index, "name", "")).lower() == key:
            columns[key] = list(table.index)
        rows = list(zip(*columns.values(), strict=True))
    except (TypeError, ValueError, LookupError, AttributeError):
        raise InputError(
            f"The table must be a file, a DataFrame or a dict of equally long columns, with a "
            f"column {key!r}."
        ) from None
    return [
        _record(f"Row {number}", zip(columns, map(_spelled, row), strict=True), key, text_columns)
        for number, row in enumerate(rows, 1)
    ]


def _column(title: Any) -> str:
    return "_".join(str(title).lower().split())


def _spelled(cell: Any) -> str:
    return "" if cell is None else str(cell).strip()


def _header(path: Path, lines: Sequence[Line], key: str) -> tuple[list[str], str, list[Line]]:
    for index, line in enumerate(lines[:20]):
        splits = {each: list(map(_column, _split(line, each))) for each in _DELIMITERS}
        for delimiter, header in splits.items():
            if key in header and len(header) > 1:
                if doubled := [name for name in header if name and header.count(name) > 1]:
                    raise InputError(f"{path} has two columns {doubled[0]!r}. Remove one.")
                body = [row for row in lines[index + 1 :] if not _NO_CONTENT.fullmatch(row.text)]
                return header, delimiter, body
    raise InputError(f"{path} needs a header line that names its columns, one of them {key!r}.")


def _split(line: Line, delimiter: str) -> list[str]:
    try:
        return split_line(line.text, delimiter)
    except ValueError as error:
        raise InputError(f"Line {line.number} of the table: {error}.") from None


def _record(
    place: str,
    row: Iterable[tuple[str, str]],
    key: str,
    text_columns: Collection[str],
    decimal: str = ".",
) -> Record:
    cells: dict[str, Any] = {}
    for name, cell in row:
        # Na may well be a name.
        if cell in _EMPTY or (name not in text_columns and cell.lower() in MISSING_WORDS):
            continue
        try:
            cells[name] = cell if name in text_columns else to_number(cell, decimal, missing=())
        except ValueError:
            raise InputError(f"{place}: {cell[:40]!r} under {name!r} is not a number.") from None
    if key not in cells:
        raise InputError(f"{place} has no {key!r}. Fill it in.")
    return Record(place, cells)
