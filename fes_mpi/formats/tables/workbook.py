"""One sheet of an Excel workbook as the text of a table, with a line for each row."""

import contextlib
import re
import warnings
import zipfile
from collections.abc import Iterator
from itertools import chain
from pathlib import Path
from typing import Any, TypeAlias

from fes_mpi.core.errors import InputError, did_you_mean
from fes_mpi.formats.file_source import FileSource
from fes_mpi.formats.tables.cells import COLUMN_SUMMARY, UNCALCULATED, has_either_mark, is_number
from fes_mpi.formats.tables.limits import BINARY_ADVICE, MAX_BYTES, check_cells
from fes_mpi.formats.text import check_bytes

DELIMITER = "\t"

#: Values by row and column, from 1.
_Grid: TypeAlias = dict[tuple[int, int], Any]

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
    try:
        with zipfile.ZipFile(path) as archive:
            size = sum(member.file_size for member in archive.infolist())
            check_bytes(path, size, MAX_BYTES, BINARY_ADVICE)
            settings = archive.read(_SETTINGS)
        with _opened(path, values=True) as values, _opened(path, values=False) as formulas:
            name = _choose_sheet(path, formulas, source.sheet)
            # A formula may give empty text, which is a missing value.
            cells = chain.from_iterable(values[name])
            stored = (c for c in cells if c.value is not None or c.data_type == "str")
            grid = {(c.row, c.column): "" if c.value is None else c.value for c in stored}
            grid |= _useless_results(path, formulas[name], grid, settings)
    except (InputError, OSError, MemoryError):
        raise
    except Exception as error:  # damage fails in the zip, XML and cell parsers, in many ways
        raise InputError(f"{path} is a damaged workbook ({error}). Save it as CSV.") from None
    texts = {place: text for place, value in grid.items() if (text := _spelled(value))}
    rows, columns = zip(*texts or [(1, 1)], strict=True)
    check_cells(path, max(rows) * max(columns))
    # Empty columns on the left are no part of the table, but positions count them.
    by_position = any(isinstance(column, int) for column in source.chosen)
    used = range(1 if by_position else min(columns), max(columns) + 1)
    lines = ([texts.get((row + 1, column), "") for column in used] for row in range(max(rows)))
    return "\n".join(map(DELIMITER.join, lines))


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
    used = [sheet.title for sheet in book.worksheets if any(map(_has_number, sheet.values))]
    if len(used) > 1:
        raise InputError(
            f"{path} has numbers on several sheets: set `sheet`. {did_you_mean('', used)}"
        )
    return used[0] if used else book.worksheets[0].title


def _has_number(row: tuple[Any, ...]) -> bool:
    return any(str(cell).startswith("=") or is_number(str(cell)) for cell in row)


def _useless_results(path: Path, sheet: Any, grid: _Grid, settings: bytes) -> _Grid:
    """Return a mark for each formula that was never calculated, or that sums up its column."""
    from openpyxl.worksheet.cell_range import CellRange

    results: _Grid = {}
    marks: _Grid = {}
    for cell in (cell for row in sheet for cell in row if cell.data_type == "f"):
        # Of the cells that an array formula fills, only the first shows it.
        area = CellRange(getattr(cell.value, "ref", cell.coordinate))
        check_cells(path, area.max_row * area.max_col)
        results |= {place: grid.get(place) for place in area.cells}
        if (found := _COLUMN_SUMMARY.fullmatch(str(cell.value))) and found[1] == cell.column_letter:
            marks[cell.row, cell.column] = COLUMN_SUMMARY
    # LibreOffice does not calculate such a file when it opens it, and saves its zeros as results.
    is_passed_on = b'appName="Calc"' in settings and set(results.values()) == {0}
    blanks = (None, 0, "") if is_passed_on or _AWAITS_CALCULATION.search(settings) else (None,)
    return {place: UNCALCULATED for place, result in results.items() if result in blanks} | marks


def _spelled(value: Any) -> str:
    if type(value) in (int, float):
        # A fourth decimal shows that the point in 1.234 marks no thousands.
        return repr(value) + "0" * has_either_mark(repr(value))
    text = " ".join(str(value).split()).replace('"', '""')
    return text and f'"{text}"'
