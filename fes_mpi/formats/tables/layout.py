"""Take a data file apart: comments, title, header and rows of cells."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from fes_mpi.core.errors import InputError
from fes_mpi.formats.file_source import FileSource
from fes_mpi.formats.tables.cells import holds_number, is_number, is_word
from fes_mpi.formats.tables.delimiters import guess_delimiter
from fes_mpi.formats.tables.headers import Columns, fitting_columns, is_like_data
from fes_mpi.formats.tables.lines import (
    BLANKS,
    DATA_COMMENTS,
    Line,
    Row,
    data_cells,
    numbered_lines,
    sort_lines,
)

#: How many lines at the top may hold a title and a header.
TOP_LINES = 200
#: How programs write a row with nothing in it.
EMPTY_ROW = re.compile(r'[\s,;|]*(?:""[\s,;|]*)+')

_DECLARED_DELIMITER = re.compile(r'"?sep=(.)"?', re.IGNORECASE)
_SEVERAL_WORDS = re.compile(r"[^(\[,]*\w\s+\w[^(\[,]*")


@dataclass(frozen=True)
class Layout:
    """A table's parts.

    Attributes
    ----------
    headers
        The rows above the data that could name the columns, from the top.
    above, body, comments, empty
        The lines of text above the data, those of data, and the others.
    """

    path: Path
    source: FileSource
    delimiter: str
    columns: Columns
    headers: list[Row]
    above: list[Line]
    body: list[Line]
    comments: list[Line]
    empty: list[Line]

    def rows(self) -> Iterator[Row]:
        """Yield the rows of data, split one at a time to save memory."""
        try:
            for number, text in self.body:
                yield Row(number, data_cells(text, self.delimiter))
        except ValueError as error:
            raise InputError(f"{self.path} {error}.") from None

    def error(self, line: int, complaint: str) -> InputError:
        return InputError(f"{self.path}, line {line}: {complaint}")


def find_layout(path: Path, text: str, source: FileSource) -> Layout:
    """Find the data and the header in a file's text, or raise `ValueError`."""
    lines, comments, empty = sort_lines(numbered_lines(text, source.skip_lines), DATA_COMMENTS)
    delimiter: str | None = source.delimiter
    if lines and (declared := _DECLARED_DELIMITER.fullmatch(lines[0].text.strip(" "))):
        delimiter, lines = delimiter or declared[1], lines[1:]
    heading, sample, headed = _sample(lines[:TOP_LINES])
    delimiter = delimiter or guess_delimiter(headed, heading, source.decimal)
    top = {number: data_cells(line, delimiter) for number, line in lines[:TOP_LINES]}
    # In a short table, a title that holds a number could outvote the data.
    parts = (Columns.of([top[line.number] for line in part]) for part in (sample, headed))
    columns = max(parts, key=lambda columns: len(columns.numeric))
    if columns.width == 1:
        # The name of a single column may hold blanks, which then part nothing.
        whole = {number: [line.strip()] for number, line in lines[:TOP_LINES]}
        top |= {number: cells for number, cells in whole.items() if _is_chosen(cells, source)}
    rows = list(map(Row._make, top.items()))
    start, headers = _first_data_row(rows, columns, source)
    if start and not headers and delimiter != BLANKS:
        _refuse_short_header(rows[start - 1], columns.width)
    above, body = lines[:start], lines[start:]
    for comment in [line for line in comments if line < body[0]][-1:]:
        headers = headers or _commented_header(comment, delimiter, columns.width)
    return Layout(path, source, delimiter, columns, headers, above, body, comments, empty)


def _sample(top: list[Line]) -> tuple[str, list[Line], list[Line]]:
    """Return the last line of words above numbers, lines with numbers, and those below it."""
    numeric = [line for line in top if holds_number(line.text)]
    if not numeric:
        shown = f". Line {top[-1].number} is {top[-1].text[:60]!r}" if top else ""
        raise ValueError(f"holds no rows of numbers{shown}")
    words = [line for line in set(top) - set(numeric) if not EMPTY_ROW.fullmatch(line.text)]
    heading = max((line for line in words if line < numeric[-1]), default=Line(0, ""))
    # The later half, since a title may hold numbers too.
    sample = numeric[len(numeric) // 2 :] if len(numeric) > 20 else numeric
    return heading.text, sample, [line for line in sample if line > heading]


def _first_data_row(top: list[Row], columns: Columns, source: FileSource) -> tuple[int, list[Row]]:
    """Skip a title and a header, but no row that could be data, however mistyped.

    Returns the index of the first row of data, and the rows above it that hold names or units.
    """
    start, missing = 0, source.missing_words
    headers: list[Row] = []
    for index, row in enumerate(top[:-1]):
        cells = row.cells
        is_units = bool(headers) and index == start and columns.fit_units(cells, missing)
        if not is_units and missing.intersection(cell.casefold() for cell in cells if cell):
            break
        if is_units or columns.fit_header(cells):
            start = index + 1
            headers.append(row)
        elif not any(cells):
            # Under a header it is a missing value, unless another header follows.
            under_header = headers and headers[-1] is top[index - 1]
            if index == start > 0 and (not under_header or _is_title(headers[-1], source)):
                start += 1
        elif not any(map(is_word, cells)) or columns.fit_data(cells):
            break
        elif index == start and columns.fit_title(cells, bool(headers)):
            start += 1
    # Words where numbers belong make no header of a row that is otherwise like those below it.
    is_named = any(_is_chosen(header.cells, source) for header in headers)
    while start and not _is_chosen(cells := top[start - 1].cells, source):
        below = [row.cells for row in top[start:]]
        if not (is_like_data(cells, below) or (is_named and any(map(is_number, cells)))):
            break
        start -= 1
    return start, [header for header in headers if header.number < top[start].number]


def _is_title(row: Row, source: FileSource) -> bool:
    """Whether the words above a single column are a title rather than its name."""
    if len(row.cells) > 1 or _is_chosen(row.cells, source):
        return False
    return _SEVERAL_WORDS.fullmatch(row.cells[0]) is not None


def _is_chosen(cells: list[str], source: FileSource) -> bool:
    return any(fitting_columns(cells, name) for name in source.chosen if isinstance(name, str))


def _refuse_short_header(row: Row, width: int) -> None:
    """Decimal commas between commas give every row more cells than the header has names."""
    if 1 < len(row.cells) < width and all(map(is_word, row.cells)):
        raise ValueError(
            f"line {row.number}: {', '.join(row.cells)[:60]!r} names {len(row.cells)} "
            f"columns, and the rows have {width} cells. If they hold decimal commas, part them "
            f"with semicolons. If this line is a title, set skip_lines = {row.number}"
        )


def _commented_header(line: Line, delimiter: str, width: int) -> list[Row]:
    """Return a comment if it could name the columns, as NumPy writes it."""
    text = DATA_COMMENTS.opening.sub("", line.text, count=1).strip(" ")
    splits = (data_cells(text, each) for each in (delimiter, ",", BLANKS))
    fitting = [cells for cells in splits if len(cells) == width and not any(map(is_number, cells))]
    return [Row(line.number, cells) for cells in fitting[:1]]
