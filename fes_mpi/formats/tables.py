"""Read the chosen columns of a text table as numbers."""

import contextlib
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TypeAlias

import numpy as np

from fes_mpi.core.arrays import Floats
from fes_mpi.core.errors import InputError, did_you_mean
from fes_mpi.formats.cells import MISSING_WORDS, has_either_mark, is_number, proven_mark, to_number
from fes_mpi.formats.delimiters import BLANKS
from fes_mpi.formats.source import FileSource
from fes_mpi.formats.table_layout import Layout, Row, find_layout
from fes_mpi.formats.text import MEBIBYTE, UNDECODED, read_text

MAX_BYTES = 128 * MEBIBYTE
MAX_CELLS = 20_000_000

Note: TypeAlias = Callable[[str], None]

_BINARY_ADVICE = "Save the numbers as .npy or HDF5."
_UNIT = re.compile(r"[(\[].{0,40}[)\]]$")
_LOOKS_LIKE_UNIT = re.compile(r"^\w{0,2}$|[(\[/^°%]")
_TOTAL = re.compile(r"(grand )?(totals?|sum|mean|average)\W*", re.IGNORECASE)


@dataclass(frozen=True)
class _Cells:
    """The chosen cells, row after row, and the line that each comes from."""

    path: Path
    texts: list[str]
    lines: list[int]
    per_line: int

    def error(self, index: int, complaint: str) -> InputError:
        line = self.lines[index // self.per_line]
        return InputError(f"{self.path}, line {line}: {self.texts[index][:40]!r} {complaint}")


def read_table(path: Path, source: FileSource, *, allow_missing: bool, note: Note) -> Floats:
    """Return the columns that `source` chooses, shape (rows, columns)."""
    layout = find_layout(path, read_text(path, MAX_BYTES, _BINARY_ADVICE), source)
    if source.shape and not source.chosen and layout.delimiter == BLANKS and not layout.headers:
        cells = _all_cells(layout)
    else:
        cells = _column_cells(layout, _choose_columns(layout, source.chosen))
    values = _convert(cells, source.decimal or _decimal_mark(cells, layout), source)
    values[np.isin(values, source.missing_numbers)] = np.nan
    for index in np.flatnonzero(np.isinf(values) if allow_missing else ~np.isfinite(values))[:1]:
        kind = "is infinite" if np.isinf(values[index]) else "marks a missing value"
        raise cells.error(index, f"{kind}, and a finite number is needed here.")
    if len(layout.headers) > 1:
        note(f"{path}: lines above line {layout.body[0].number} were taken for names and units.")
    if layout.width == 1 and layout.gaps and allow_missing:
        note(f"{path}, line {layout.gaps[0]} is blank and was skipped. A missing value is NaN.")
    return values.reshape(-1, cells.per_line)


def column_index(path: Path, position: int, width: int) -> int:
    """Return the index of a column that the user counted from 1."""
    if not 1 <= position <= width:
        raise InputError(f"{path} has no column {position}: they count from 1 to {width}.")
    return position - 1


def _choose_columns(layout: Layout, chosen: Sequence[int | str]) -> list[int]:
    if chosen:
        return [
            _named_column(layout, column)
            if isinstance(column, str)
            else column_index(layout.path, column, layout.width)
            for column in chosen
        ]
    names = layout.headers[-1].cells if layout.headers else []
    # A nameless first column is the row index that pandas and R write.
    first = int(bool(names) and not names[0] and layout.width > 1)
    # Delimiters at the ends of the lines make columns with no name and no content.
    last = layout.width
    while last - first > 1 and not any(names[last - 1 : last]) and _is_empty(layout, last - 1):
        last -= 1
    return list(range(first, last))


def _is_empty(layout: Layout, column: int) -> bool:
    return not any(any(cells[column : column + 1]) for _, cells in layout.rows())


def _named_column(layout: Layout, name: str) -> int:
    if not layout.headers:
        raise InputError(
            f"{layout.path} has no header that names its {layout.width} column(s) above line "
            f"{layout.body[0].number}, so {name!r} cannot be found. Choose the column by its "
            "position, from 1, or pass over a title with `skip_lines`."
        )
    for header in reversed(layout.headers):
        found = _fitting_columns(header.cells, name)
        if len(found) > 1:
            raise InputError(
                f"{layout.path}, line {header.number}: {name!r} fits columns "
                f"{' and '.join(str(i + 1) for i in found)}. Choose one by its position."
            )
        if found:
            _check_units(layout, header, found[0])
            return column_index(layout.path, found[0] + 1, layout.width)
    names = [cell for header in layout.headers for cell in header.cells if cell]
    hint = did_you_mean(name, names[:50])
    if UNDECODED in "".join(names):
        hint += " The header is not UTF-8: save it so, or choose the column by its position."
    raise InputError(f"{layout.path}, line {layout.headers[-1].number}: no column {name!r}. {hint}")


def _fitting_columns(cells: list[str], name: str) -> list[int]:
    """Return the columns with just this name, or else in any letter case, or else with a unit."""
    simple = _simple_name(name)
    return (
        [i for i, cell in enumerate(cells) if cell == name]
        or [i for i, cell in enumerate(cells) if _simple_name(cell) == simple]
        or [i for i, cell in enumerate(cells) if _simple_name(_UNIT.sub("", cell)) == simple]
    )


def _check_units(layout: Layout, header: Row, column: int) -> None:
    """Let only units stand between the header and the data, and no row with a word for a value."""
    for number, cells in layout.headers:
        cell = "".join(cells[column : column + 1])
        if number > header.number and not _LOOKS_LIKE_UNIT.search(cell):
            raise InputError(
                f"{layout.path}, line {number}: {cell[:40]!r} is not a number. If the line holds "
                "units, start it with #. For a missing value write NaN."
            )


def _simple_name(name: str) -> str:
    return "_".join(name.casefold().split())


def _column_cells(layout: Layout, columns: list[int]) -> _Cells:
    _check_size(layout, len(layout.body) * layout.width)
    texts: list[str] = []
    needed = max(columns) + 1
    for row in layout.rows():
        if len(row.cells) != layout.width:
            _check_uneven_row(layout, row, needed)
        texts += [row.cells[column] for column in columns]
    _refuse_summary(layout, row)
    return _Cells(layout.path, texts, [line.number for line in layout.body], len(columns))


def _refuse_summary(layout: Layout, last: Row) -> None:
    """Refuse a spreadsheet's last row of totals. A label that other rows have too marks data."""
    for label in filter(_TOTAL.fullmatch, last.cells):
        if sum(label in line.text for line in layout.body) == 1 < len(layout.body):
            raise InputError(
                f"{layout.path}, line {last.number}: {label!r} marks a summary, not data. "
                "Start the line with #, or if it is data, give it another label."
            )


def _check_uneven_row(layout: Layout, row: Row, needed: int) -> None:
    """Let a row differ from the rest only by delimiters at its end."""
    count = len(row.cells)
    if count > layout.width and not any(row.cells[layout.width :]):
        return
    if needed <= count == layout.width - 1 and _ends_with_delimiter(layout):
        return
    line = next(line for line in layout.body if line.number == row.number)
    remedy = "Give every row the same cells, with NaN for a missing value, and start notes with #."
    if line.text.count('"') % 2:
        remedy = "Close the quote on this line: a cell cannot hold a line break."
    elif layout.delimiter == BLANKS and not layout.headers:
        remedy += " If this is one list wrapped over lines, add shape = [-1]."
    raise InputError(
        f"{layout.path}, line {row.number}: {line.text.strip()[:60]!r} has {count} cell(s), "
        f"and most rows have {layout.width}. {remedy}"
    )


def _ends_with_delimiter(layout: Layout) -> bool:
    return layout.body[0].text.rstrip(" ").endswith(layout.delimiter) and not (
        layout.headers and any(layout.headers[-1].cells[layout.width - 1 :])
    )


def _all_cells(layout: Layout) -> _Cells:
    """Take the numbers in order, however many a line has, as Fortran wraps a long list."""
    texts: list[str] = []
    lines: list[int] = []
    for number, cells in layout.rows():
        _check_size(layout, len(texts) + len(cells))
        texts += cells
        lines += [number] * len(cells)
    return _Cells(layout.path, texts, lines, 1)


def _check_size(layout: Layout, cells: int) -> None:
    if cells > MAX_CELLS:
        raise InputError(f"{layout.path} has more than {MAX_CELLS:,} cells. {_BINARY_ADVICE}")


def _decimal_mark(cells: _Cells, layout: Layout) -> str:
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


def _convert(cells: _Cells, decimal: str, source: FileSource) -> Floats:
    """Return the cells' values, shape (cells,)."""
    joined = "".join(cells.texts)
    if decimal == "." and not source.missing_words and joined.isascii() and "_" not in joined:
        with contextlib.suppress(ValueError):
            return np.array(list(map(float, cells.texts)))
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
    if re.fullmatch(r"[-+]?[\d.,]+([eE][-+]?\d+)?", text):
        return f"is not a number with the decimal mark {decimal!r}. Use one mark throughout."
    return (
        "is not a number. Mend it, choose other columns, pass over a title with `skip_lines`, "
        "or list it in `missing` if it marks a missing value."
    )
