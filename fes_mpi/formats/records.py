"""A table whose rows are records: a header, then text and numbers, with many cells empty."""

import re
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fes_mpi.core.errors import InputError
from fes_mpi.formats.file_source import FileSource
from fes_mpi.formats.tables import summaries
from fes_mpi.formats.tables.cells import (
    FORMULA_FAULTS,
    MISSING_WORDS,
    fault_of,
    has_either_mark,
    proven_mark,
    to_number,
)
from fes_mpi.formats.tables.data import table_text
from fes_mpi.formats.tables.headers import simple_name
from fes_mpi.formats.tables.lines import (
    BLANKS,
    DATA_COMMENTS,
    Line,
    data_cells,
    numbered_lines,
    sort_lines,
)

_TOTAL = re.compile(r"(?=[A-Z])(?i:(grand |sub-? ?)?totals?\W*)")
_EMPTY = {"", "nan", "NaN", "NA", "<NA>"}
# A lookup that failed must not leave a default in its place.
_NO_NUMBER = MISSING_WORDS - {"#n/a"}


class Record(NamedTuple):
    """Where a row is, for messages, and its cells that are not empty, by column in lower case."""

    place: str
    cells: dict[str, Any]


def read_records(path: Path, key: str, text_columns: Collection[str]) -> list[Record]:
    """Read the rows under the first line that names the column `key`. Others hold numbers."""
    text, _ = table_text(path, FileSource.model_validate({"file": str(path)}))
    try:
        lines = sort_lines(numbered_lines(text), DATA_COMMENTS).content
        header, delimiter, body = _header(lines, key)
        split = {f"{path}, line {number}": data_cells(line, delimiter) for number, line in body}
    except ValueError as error:
        raise InputError(f"{path} {error}.") from None
    rows = {}
    for place, cells in split.items():
        if not any(cells):
            continue
        # Only between tabs do editors drop the empty cells at the end of a line.
        if any(cells[len(header) :]) or (any(header[len(cells) :]) and delimiter != "\t"):
            raise InputError(
                f"{place} has {len(cells)} cells, and the header {len(header)}. Give each row a "
                "cell for each column, with NaN for an empty one between blanks."
            )
        # A nameless first column is the row index that pandas and R write.
        rows[place] = list(zip(header, cells, strict=False))[not header[0] :]
    numbers = [c for row in rows.values() for name, c in row if name not in text_columns]
    decimal = proven_mark(numbers)
    if decimal is None and any("," in cell and has_either_mark(cell) for cell in numbers):
        raise InputError(f"{path}: a comma could mark decimals or thousands. Write 1.234 or 1234.")
    return _records(rows, key, text_columns, decimal or ".")


def records_of(table: Any, key: str, text_columns: Collection[str]) -> list[Record]:
    """Do the same for a DataFrame or a dict of columns."""
    try:
        columns = {simple_name(str(name)): list(table[name]) for name in table}
        if key not in columns and str(getattr(table.index, "name", "")).lower() == key:
            columns[key] = list(table.index)
        rows = list(zip(*columns.values(), strict=True))
    except (TypeError, ValueError, LookupError, AttributeError):
        raise InputError(
            f"The table must be a file, a DataFrame or a dict of equally long columns, with a "
            f"column {key!r}."
        ) from None
    spelled = (list(zip(columns, map(_spelled, row), strict=True)) for row in rows)
    return _records({f"Row {n}": row for n, row in enumerate(spelled, 1)}, key, text_columns, ".")


def _spelled(cell: Any) -> str:
    text = str(cell).strip()
    return "" if cell is None or (text == "nan" and not isinstance(cell, str)) else text


def _header(lines: list[Line], key: str) -> tuple[list[str], str, list[Line]]:
    for index, line in enumerate(lines[:20]):
        for delimiter in ",;\t|" + BLANKS:
            header = list(map(simple_name, data_cells(line.text, delimiter)))
            if key in header and len(header) > 1:
                if doubled := [name for name in header if name and header.count(name) > 1]:
                    raise ValueError(f"has two columns {doubled[0]!r}. Remove one")
                return header, delimiter, lines[index + 1 :]
    raise ValueError(f"needs a header line that names its columns, one of them {key!r}")


def _records(
    rows: Mapping[str, list[tuple[str, str]]],
    key: str,
    text_columns: Collection[str],
    decimal: str,
) -> list[Record]:
    records = [Record(place, {}) for place in rows]
    # Na may well be a name. So may nan, which others then cite.
    empty = _EMPTY - {"nan"} if any((key, "nan") in row for row in rows.values()) else _EMPTY
    for place, cells in records:
        for name, cell in rows[place]:
            if cell in empty or (name not in text_columns and cell.lower() in _NO_NUMBER):
                continue
            try:
                cells[name] = cell if name in text_columns else to_number(cell, decimal, missing=())
            except ValueError:
                fault = FORMULA_FAULTS.get(cell, "is not a number.")
                raise InputError(f"{place}: {cell[:40]!r} under {name!r} {fault}") from None
        if key not in cells:
            raise InputError(f"{place} has no {key!r}. Fill it in.")
        if name_fault := fault_of(cells[key]):
            raise InputError(f"{place} {name_fault}")
    _refuse_summary(records, key, text_columns)
    return records


def _refuse_summary(records: list[Record], key: str, text_columns: Collection[str]) -> None:
    labels = [(i, r.cells[key]) for i, r in enumerate(records) if summaries.is_label(r.cells[key])]
    # A name in lower case that has a group is a record's, as are those of an imported PEST case.
    labels = [(i, x) for i, x in labels if not (x.islower() and "group" in records[i].cells)]
    numeric = {name for record in records for name in record.cells} - set(text_columns)
    values = np.array([[record.cells.get(name, np.nan) for name in numeric] for record in records])
    # A parameter is often called "mean", so there only the numbers can tell.
    plain = [found for found in labels if found[1] != "mean"]
    closing = summaries.closing_summary(plain, len(records))
    total = next((found for found in labels if _TOTAL.fullmatch(found[1])), None)
    if found := closing or total or summaries.proven_summary(labels, values):
        raise InputError(f"{records[found[0]].place}: {summaries.complaint(found[1])}")
