"""The lines of a table: which of them hold content, and their cells."""

import csv
import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from fes_mpi.formats.tables.cells import SPREADSHEET_ERROR, is_number, separate_fortran_fields

#: The delimiter that stands for any run of spaces and tabs.
BLANKS = " "
QUOTED = re.compile(r'"[^"]*"')

_AS_COMMAS = str.maketrans(";|\t ", ",,,,")
_QUOTED_OR_WITH_UNIT = re.compile(r'"[^"]*"|(?<!\S)([^\s"]++ [(\[][^)\]"]{0,40}[)\]])')
_DITTO = re.compile(r'(?:[,;|\s]|^(?=.[,;|\s]))"(?![^,;|\s])')
_NO_ERROR = rf'(?!{SPREADSHEET_ERROR.pattern}(?![^\s,;|"]))'


class Line(NamedTuple):
    number: int
    text: str


class Row(NamedTuple):
    number: int
    cells: list[str]


class CommentStyle(NamedTuple):
    """Patterns for a line with nothing in it, a comment line's mark, and a trailing comment."""

    empty: re.Pattern[str]
    opening: re.Pattern[str]
    trailing: re.Pattern[str]
    spares_quotes: bool


DATA_COMMENTS = CommentStyle(
    empty=re.compile(r"[\s,;|]*|[\s,;|+:]*[-=_]{3}[-=_\s,;|+:]*"),
    opening=re.compile(rf'\s*"?{_NO_ERROR}(?:#+|%+|!+|//)'),
    trailing=re.compile(rf"(?:(?<=\d)\s++|(?<!\s)\s++(?=[#!]\s)){_NO_ERROR}[#!].*"),
    spares_quotes=True,
)
OUTPUT_COMMENTS = CommentStyle(
    empty=re.compile(r"\s*[-= ]{5,}"),
    # Stars before a word make a banner; alone they are a number that overflowed its field.
    opening=re.compile(r"\s*(?:[#%!]|//|\*{3,}\s*(?!nan|inf)[a-z])", re.IGNORECASE),
    trailing=re.compile(r"\s#.*"),
    spares_quotes=False,
)


class SortedLines(NamedTuple):
    content: list[Line]
    comments: list[Line]
    empty: list[Line]


def numbered_lines(text: str, skip_lines: int = 0) -> Iterator[Line]:
    """Yield the lines, from 1, or raise `ValueError`. A line break in quotes becomes a blank."""
    lines, start = text.split("\n"), skip_lines
    while start < len(lines):
        line, count = lines[start], 1
        if line.count('"') % 2 and not line.lstrip().startswith(("#", "%", "!", "//")):
            count = _lines_of_row(lines, start)
            line = " ".join(lines[start : start + count])
        yield Line(start + 1, line)
        start += count


def sort_lines(lines: Iterable[Line], style: CommentStyle) -> SortedLines:
    """Part content from comments and empty lines."""
    content, comments, empty = [], [], []
    for line in lines:
        number, text = line
        if style.empty.fullmatch(text):
            empty.append(line)
        elif style.opening.match(text):
            comments.append(line)
        elif ("#" in text or "!" in text) and not (style.spares_quotes and '"' in text):
            content.append(Line(number, style.trailing.sub("", text)))
        else:
            content.append(line)
    return SortedLines(content, comments, empty)


def split_line(line: str, delimiter: str) -> list[str]:
    """Return the cells of a line, without quotes and padding, or raise `ValueError`."""
    if delimiter == BLANKS:
        line = line.replace("\t", " ").strip()
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error as error:
        raise ValueError(f"line {line[:40]!r}: {error}") from None
    return [cell.strip() for cell in cells]


def data_cells(line: str, delimiter: str) -> list[str]:
    """Do the same in a data file: between blanks, "flow (m3/s)" is one cell and 2*0.5 are two."""
    if delimiter != BLANKS:
        return split_line(line, delimiter)
    if "(" in line or "[" in line:
        line = _QUOTED_OR_WITH_UNIT.sub(lambda m: f'"{m[1]}"' if m[1] else m[0], line)
    return separate_fortran_fields(split_line(line, BLANKS), line)


def _lines_of_row(lines: list[str], start: int) -> int:
    """Return how many lines a row with an open quote takes: one, if the quote is a stray."""
    rest = (lines[i].translate(_AS_COMMAS) for i in range(start, len(lines)))
    reader = csv.reader(rest, strict=True)
    try:
        next(reader)
    except csv.Error:
        return 1
    taken = lines[start : start + reader.line_num]
    if all(map(_DITTO.search, (taken[0], taken[-1]))):
        return 1
    row = "\n".join(taken)
    delimiters = "[,;|\t]" if re.search("[,;|\t]", QUOTED.sub("", row)) else "[,;|\t ]"
    inside = (part for cell in QUOTED.findall(row) for part in cell.strip('"').split("\n")[1:])
    if not any(is_number(cell) for part in inside for cell in re.split(delimiters, part)):
        return len(taken)
    raise ValueError(
        f"line {start + 1} opens a quote that ends on line {start + len(taken)}, with "
        "numbers inside that could be data. Remove the line break or the quotes"
    )
