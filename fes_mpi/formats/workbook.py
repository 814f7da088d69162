"""One sheet of an Excel workbook as the text of a table, with a line for each row."""

import contextlib
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from fes_mpi.core.errors import InputError, did_you_mean
from fes_mpi.formats.file_source import FileSource
from fes_mpi.formats.tables.cells import has_either_mark, is_number
from fes_mpi.formats.tables.data import MAX_BYTES
from fes_mpi.formats.tables.data_size import BINARY_ADVICE, check_cells
from fes_mpi.formats.text import MEBIBYTE

DELIMITER = "\t"


def is_workbook(path: Path) -> bool:
    """Whether a file is an .xlsx or .xlsm workbook."""
    with contextlib.suppress(zipfile.BadZipFile), zipfile.ZipFile(path) as archive:
        return "xl/workbook.xml" in archive.namelist()
    return False


def sheet_as_text(path: Path, source: FileSource) -> str:
    """Return the sheet that `source` names, or the only one with numbers."""
    with zipfile.ZipFile(path) as archive:
        size = sum(member.file_size for member in archive.infolist())
    if size > MAX_BYTES:
        raise InputError(
            f"{path} unpacks to {size / MEBIBYTE:,.1f} MiB, and the limit is "
            f"{MAX_BYTES // MEBIBYTE} MiB. {BINARY_ADVICE}"
        )
    try:
        with _opened(path, values=True) as values, _opened(path, values=False) as formulas:
            name = _choose_sheet(path, formulas, source.sheet)
            rows = _spelled_rows(path, values[name], formulas[name])
    except (InputError, OSError, MemoryError):
        raise
    except Exception as error:  # damage fails in the zip, XML and cell parsers, in many ways
        raise InputError(f"{path} is a damaged workbook ({error}). Save it as CSV.") from None
    width = max(map(len, rows), default=0)
    # Empty columns on the left are no part of the table, but positions count them.
    by_position = any(isinstance(column, int) for column in source.chosen)
    margins = (next(i for i, cell in enumerate(row) if cell) for row in rows if row)
    margin = 0 if by_position else min(margins, default=0)
    return "\n".join(DELIMITER.join((row + [""] * (width - len(row)))[margin:]) for row in rows)


@contextlib.contextmanager
def _opened(path: Path, *, values: bool) -> Iterator[Any]:
    try:
        import openpyxl
    except ModuleNotFoundError:
        raise InputError(
            f"{path} is a workbook, which needs openpyxl. In a clone of fes_mpi, run: "
            "pip install '.[excel]'. Or save the sheet as CSV."
        ) from None
    # As a stream, since openpyxl judges a path by its suffix.
    with path.open("rb") as stream, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # of styles that it does not know
        book = openpyxl.load_workbook(stream, read_only=True, data_only=values, keep_links=False)
        with contextlib.closing(book):
            for sheet in book.worksheets:
                sheet.reset_dimensions()  # Some programs state too few rows.
            yield book


def _choose_sheet(path: Path, book: Any, wanted: str | None) -> str:
    if wanted is not None:
        names = [sheet.title for sheet in book.worksheets]
        for name in names:
            if name.casefold() == wanted.casefold():
                return name
        raise InputError(f"{path} has no sheet {wanted!r}. {did_you_mean(wanted, names)}")
    used = [
        sheet.title
        for sheet in book.worksheets
        if any(
            str(cell).startswith("=") or is_number(str(cell))
            for row in sheet.values
            for cell in row
        )
    ]
    if len(used) > 1:
        raise InputError(
            f"{path} has numbers on several sheets: set `sheet`. {did_you_mean('', used)}"
        )
    return used[0] if used else book.worksheets[0].title


def _spelled_rows(path: Path, values: Any, formulas: Any) -> list[list[str]]:
    rows, width = [], 1
    for cells, written in zip(values.rows, formulas.rows, strict=True):
        row = list(map(_spelled, cells, written))
        while row and not row[-1]:
            row.pop()
        rows.append(row)
        width = max(width, len(row))
        check_cells(path, len(rows) * width)
    while rows and not rows[-1]:
        rows.pop()
    return rows


def _spelled(cell: Any, written: Any) -> str:
    value = cell.value
    if value is None:
        # It must not pass for a missing value, as a formula whose result is empty text does.
        is_pending = written.data_type == "f" and cell.data_type not in ("s", "str")
        return "=formula never calculated" if is_pending else ""
    if type(value) in (int, float):
        # A fourth decimal shows that the point in 1.234 marks no thousands.
        return repr(value) + "0" * has_either_mark(repr(value))
    text = " ".join(str(value).split()).replace('"', '""')
    return text and f'"{text}"'
