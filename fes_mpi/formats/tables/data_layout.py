"""Take a data file apart: comments, title, header and rows of cells."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from fes_mpi.core.errors import InputError
from fes_mpi.formats.file_source import FileSource
from fes_mpi.formats.tables.cells import is_number, is_word
from fes_mpi.formats.tables.delimiters import BLANKS, guess_delimiter, split_line
from fes_mpi.formats.tables.headers import DATA_NAMES, Columns, fitting_columns
from fes_mpi.formats.tables.lines import DATA_COMMENTS, Line, Row, numbered_lines, sort_lines

#: How many lines at the top may hold a title and a header.
TOP_LINES = 200

_DECLARED_DELIMITER = re.compile(r'"?sep=(.)"?', re.IGNORECASE)
_EMPTY_ROW = re.compile(r'[\s,;|]*(?:""[\s,;|]*)+')
_SEVERAL_WORDS = re.compile(r"[^(\[,]*\w\s+\w[^(\[,]*")
_ROUGH_CELL = re.compile(r'[^\s,;|"]+')


@dataclass(frozen=True)
class Layout:
    """A table's parts.

    Attributes
    ----------
    headers
        The rows above the data that could name the columns, from the top.
    body
        The lines of data.
    skipped
        Whether anything but a header stands above them.
    gaps, comments
        The blank lines and the comments, whole, from the header to the last line of data.
    """

    path: Path
    delimiter: str
    columns: Columns
    headers: list[Row]
    body: list[Line]
    skipped: bool
    gaps: list[Line]
    comments: list[Line]

    @property
    def width(self) -> int:
        """The usual number of cells in a row."""
        return self.columns.width

    def rows(self) -> Iterator[Row]:
        """Yield the rows of data, split one at a time."""
        return (_split(self.path, line, self.delimiter) for line in self.body)


def find_layout(path: Path, text: str, source: FileSource) -> Layout:
    """Find the data and the header in a file's text, guessing the delimiter if there is none."""
    whole = numbered_lines(text, source.skip_lines)
    lines, comments, blanks = sort_lines(whole, DATA_COMMENTS)
    delimiter: str | None = source.delimiter
    if lines and (declared := _DECLARED_DELIMITER.fullmatch(lines[0].text.strip(" "))):
        delimiter, lines = delimiter or declared[1], lines[1:]
    sample = [line for line in lines[:TOP_LINES] if _holds_number(line.text)]
    if not sample:
        shown = f" Line {lines[-1].number} is {lines[-1].text[:60]!r}." if lines else ""
        raise InputError(f"{path} holds no rows of numbers.{shown}")
    # The later half, since a title may hold numbers too.
    sample = sample[len(sample) // 2 :] if len(sample) > 20 else sample
    heading = _last_heading(lines, sample[-1])
    headed = [line for line in sample if line.number > heading.number]
    delimiter = delimiter or _guess(path, heading, headed, source.decimal)

    # In a short table, a title that holds a number could outvote the data.
    parts = ([_split(path, line, delimiter).cells for line in part] for part in (sample, headed))
    columns = max(map(Columns.of, parts), key=lambda columns: len(columns.numeric))
    top = [_split(path, line, delimiter) for line in lines[:TOP_LINES]]
    if columns.width == 1:
        # The name of a single column may hold blanks, which then part nothing.
        named = {line.number: [line.text.strip()] for line in lines[:TOP_LINES]}
        named = {number: cells for number, cells in named.items() if _is_chosen(cells, source)}
        top = [Row(number, named.get(number, cells)) for number, cells in top]
    start, headers = _first_data_row(top, columns, source)
    body = lines[start:]
    above = [line for line in comments if line.number < body[0].number]
    if start and not headers and delimiter != BLANKS:
        _refuse_short_header(path, top[start - 1], columns.width)
    skipped = start > len(headers)
    headers = headers or _commented_headers(path, above, delimiter, columns.width)
    begin = headers[-1].number if headers else 0
    gaps = [whole[n - whole[0].number] for n in blanks if begin < n < body[-1].number]
    gaps = [gap for gap in gaps if headers or gap.number > body[0].number]
    below = [whole[n - whole[0].number] for n, _ in comments if n > begin]
    return Layout(path, delimiter, columns, headers, body, skipped, gaps, below)


def is_empty_row(line: str) -> bool:
    """Whether a line has only empty cells in quotes, as programs write a row with nothing in it."""
    return '""' in line and _EMPTY_ROW.fullmatch(line) is not None


def _holds_number(line: str) -> bool:
    words = (match[0] for match in _ROUGH_CELL.finditer(line))
    return any(is_number(split_line(word, BLANKS)[0]) for word in words)


def _last_heading(lines: list[Line], last: Line) -> Line:
    headings = [line for line in lines[:TOP_LINES] if not _holds_number(line.text)]
    headings = [line for line in headings if not is_empty_row(line.text)]
    headings = [line for line in headings if line.number < last.number]
    return headings[-1] if headings else Line(0, "")


def _guess(path: Path, heading: Line, rows: list[Line], decimal: str | None) -> str:
    delimiter = guess_delimiter([line.text for line in rows], heading.text, decimal)
    if delimiter is None:
        line = next(line for line in rows if "," in line.text)
        raise InputError(
            f"{path}, line {line.number}: the comma in {line.text.strip()[:60]!r} could part two "
            'columns or mark decimals. Say which, with delimiter = "," or decimal = ",".'
        )
    return delimiter


def _split(path: Path, line: Line, delimiter: str) -> Row:
    try:
        return Row(line.number, split_line(line.text, delimiter))
    except ValueError as error:
        raise InputError(f"{path}, line {line.number}: {error}.") from None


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
        elif (
            index == start
            and columns.fit_title(cells)
            and not columns.fit_gap(cells, bool(headers))
        ):
            start += 1
    return start, headers


def _is_title(row: Row, source: FileSource) -> bool:
    """Whether the words above a single column are a title rather than its name."""
    if len(row.cells) > 1 or _is_chosen(row.cells, source):
        return False
    return _SEVERAL_WORDS.fullmatch(row.cells[0]) is not None


def _is_chosen(cells: list[str], source: FileSource) -> bool:
    names = [name for name in source.chosen if isinstance(name, str)]
    return any(fitting_columns(cells, name, DATA_NAMES) for name in names)


def _refuse_short_header(path: Path, row: Row, width: int) -> None:
    """Decimal commas between commas give every row more cells than the header has names."""
    if 1 < len(row.cells) < width and all(map(is_word, row.cells)):
        raise InputError(
            f"{path}, line {row.number}: {', '.join(row.cells)[:60]!r} names {len(row.cells)} "
            f"columns, and the rows have {width} cells. If they hold decimal commas, part them "
            f"with semicolons. If this line is a title, set skip_lines = {row.number}."
        )


def _commented_headers(path: Path, above: list[Line], delimiter: str, width: int) -> list[Row]:
    """Return the last comment above the data if it could name the columns, as NumPy writes it."""
    for line in above[-1:]:
        for candidate in (delimiter, ",", BLANKS):
            row = _split(path, line, candidate)
            if len(row.cells) == width and not any(map(is_number, row.cells)):
                return [row]
    return []
