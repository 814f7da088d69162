"""One sheet of an Excel workbook as the text of a table, with a line for each row."""

import contextlib
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from fes_mpi.core.errors import InputError, did_you_mean
from fes_mpi.formats.file_source import FileSource
from fes_mpi.formats.tables.cells import COLUMN_SUMMARY, UNCALCULATED, has_either_mark, is_number
from fes_mpi.formats.tables.limits import BINARY_ADVICE, MAX_BYTES, check_cells
from fes_mpi.formats.text import check_bytes

DELIMITER = "\t"

_SETTINGS = "xl/workbook.xml"
# Programs that cannot calculate store 0 for a formula, and leave the work to whoever opens the
# file. openpyxl reports that wish for every workbook.
_AWAITS_CALCULATION = re.compile(rb'fullCalcOnLoad="(1|true)"|calc(OnSave|Completed)="(0|false)"')
_COLUMN_SUMMARY = re.compile(r"=(?:SUM\(|AVERAGE\(|SUBTOTAL\(\d+,)\$?([A-Z]+)[$\d]+:\$?\1[$\d]+\)")


def is_workbook(path: Path) -> bool:
    """Whether a file is an .xlsx or .xlsm workbook."""
    with contextlib.suppress(zipfile.BadZipFile), zipfile.ZipFile(path) as archive:
        return _SETTINGS in archive.namelist()
    return False


def sheet_as_text(path: Path, source: FileSource) -> str:
    """Return the sheet that `source` names, or the only one with numbers."""
    with zipfile.ZipFile(path) as archive:
        size = sum(member.file_size for member in archive.infolist())
    check_bytes(path, size, MAX_BYTES, BINARY_ADVICE)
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
    rows: list[list[str]] = []
    width = 1
    computed: dict[tuple[int, int], Any] = {}  # by row and column, from 1
    for cells, written in zip(values.rows, formulas.rows, strict=True):
        row = list(map(_spelled, cells, written))
        for cell in written:
            if cell.data_type == "f":
                computed |= dict.fromkeys(_filled_by(path, cell))
        for column, cell in enumerate(cells, 1):
            if (place := (len(rows) + 1, column)) in computed:
                # The result may be empty text, which is a missing value.
                computed[place] = (
                    "" if cell.value is None and cell.data_type == "str" else cell.value
                )
        while row and not row[-1]:
            row.pop()
        rows.append(row)
        width = max(width, len(row))
        check_cells(path, len(rows) * width)
    placeholders = _placeholders(path, computed.values())
    for (number, column), result in computed.items():
        if result in placeholders and number <= len(rows):
            row = rows[number - 1]
            row += [""] * (column - len(row))
            row[column - 1] = UNCALCULATED
    while rows and not rows[-1]:
        rows.pop()
    return rows


def _filled_by(path: Path, formula: Any) -> Iterator[tuple[int, int]]:
    """Return the places of a formula's results. Of an array's, only the first shows the formula."""
    from openpyxl.worksheet.cell_range import CellRange

    area = CellRange(getattr(formula.value, "ref", formula.coordinate))
    check_cells(path, area.size["rows"] * area.size["columns"])
    return area.cells


def _placeholders(path: Path, results: Iterable[Any]) -> tuple[Any, ...]:
    """Return the stored results that show a formula of this workbook not to be calculated."""
    with zipfile.ZipFile(path) as archive:
        settings = archive.read(_SETTINGS)
    # LibreOffice does not calculate such a file when it opens it, and saves its zeros as results.
    is_passed_on = b'appName="Calc"' in settings and set(results) == {0}
    return (None, 0, "") if _AWAITS_CALCULATION.search(settings) or is_passed_on else (None,)


def _spelled(cell: Any, written: Any) -> str:
    value = cell.value
    summary = written.data_type == "f" and _COLUMN_SUMMARY.fullmatch(str(written.value))
    if summary and summary[1] == written.column_letter:
        return COLUMN_SUMMARY
    if type(value) in (int, float):
        # A fourth decimal shows that the point in 1.234 marks no thousands.
        return repr(value) + "0" * has_either_mark(repr(value))
    text = "" if value is None else " ".join(str(value).split()).replace('"', '""')
    return text and f'"{text}"'
