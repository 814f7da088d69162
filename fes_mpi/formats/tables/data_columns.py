"""Choose the columns of a data file, and collect their cells."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from fes_mpi.core.errors import InputError, did_you_mean
from fes_mpi.formats.file_source import FileSource
from fes_mpi.formats.tables.data_layout import Layout
from fes_mpi.formats.tables.data_size import check_cells
from fes_mpi.formats.tables.delimiters import BLANKS
from fes_mpi.formats.tables.headers import DATA_NAMES, fitting_columns, is_unit
from fes_mpi.formats.tables.lines import Row
from fes_mpi.formats.tables.summaries import closing_summary, is_statistic, lone_summaries
from fes_mpi.formats.text import UNDECODED


@dataclass(frozen=True)
class ChosenCells:
    """The chosen cells, row after row, and the line that each comes from."""

    path: Path
    texts: list[str]
    lines: list[int]
    per_line: int
    remarks: Sequence[str] = ()

    def error(self, index: int, complaint: str) -> InputError:
        line = self.lines[index // self.per_line]
        return InputError(f"{self.path}, line {line}: {self.texts[index][:40]!r} {complaint}")


def choose_cells(layout: Layout, source: FileSource) -> ChosenCells:
    """Return the cells that `source` asks for."""
    if source.shape and not source.chosen and layout.delimiter == BLANKS and not layout.headers:
        return _all_cells(layout)
    return _column_cells(layout, choose_columns(layout, source.chosen))


def column_index(path: Path, position: int, width: int) -> int:
    """Return the index of a column that the user counted from 1."""
    if not 1 <= position <= width:
        raise InputError(f"{path} has no column {position}: they count from 1 to {width}.")
    return position - 1


def choose_columns(layout: Layout, chosen: Sequence[int | str]) -> list[int]:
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
        found = fitting_columns(header.cells, name, DATA_NAMES)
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


def _check_units(layout: Layout, header: Row, column: int) -> None:
    """Let only units stand between the header and the data, and no row with a word for a value."""
    for number, cells in layout.headers:
        cell = "".join(cells[column : column + 1])
        if number > header.number and not is_unit(cell):
            raise InputError(
                f"{layout.path}, line {number}: {cell[:40]!r} is not a number. If the line holds "
                "units, start it with #. For a missing value write NaN."
            )


def _column_cells(layout: Layout, columns: list[int]) -> ChosenCells:
    check_cells(layout.path, len(layout.body) * layout.width)
    texts: list[str] = []
    labels: list[tuple[int, str]] = []
    needed = max(columns) + 1
    may_have_labels = len(set(columns)) < layout.width
    for index, row in enumerate(layout.rows()):
        if len(row.cells) != layout.width:
            _check_uneven_row(layout, row, needed)
        texts += [row.cells[column] for column in columns]
        if may_have_labels:
            labels += [(index, c) for c in row.cells if c[:1].isalpha() and is_statistic(c)]
    lines = [line.number for line in layout.body]
    return ChosenCells(layout.path, texts, lines, len(columns), _on_summaries(layout, labels))


def _on_summaries(layout: Layout, labels: list[tuple[int, str]]) -> list[str]:
    """Refuse a spreadsheet's closing row of totals, and remark on one elsewhere."""
    if closing := closing_summary(labels, len(layout.body)):
        raise InputError(
            f"{layout.path}, line {layout.body[closing[0]].number}: {closing[1]!r} marks a "
            "summary, not data. Start the line with #, or if it is data, give it another label."
        )
    doubtful = lone_summaries(labels) or [found for found in labels if "total" in found[1].lower()]
    return [
        f"{layout.path}, line {layout.body[index].number}, labelled {label!r}, was read as data. "
        "If it sums up other rows, start it with #."
        for index, label in doubtful[:1]
    ]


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


def _all_cells(layout: Layout) -> ChosenCells:
    """Take the numbers in order, however many a line has, as Fortran wraps a long list."""
    texts: list[str] = []
    lines: list[int] = []
    for number, cells in layout.rows():
        check_cells(layout.path, len(texts) + len(cells))
        texts += cells
        lines += [number] * len(cells)
    return ChosenCells(layout.path, texts, lines, 1)
