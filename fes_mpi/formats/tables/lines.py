"""Number the lines of a table, and tell those with content from comments and rules."""

import re
from collections.abc import Iterable
from typing import NamedTuple


class Line(NamedTuple):
    number: int
    text: str


class Row(NamedTuple):
    number: int
    cells: list[str]


class CommentStyle(NamedTuple):
    """What is no content.

    Attributes
    ----------
    empty
        Matches the whole of a line that holds nothing, such as a rule of dashes.
    opening
        Matches the mark at the start of a comment line.
    trailing
        Matches a comment after a line's content, which starts with ``#`` or ``!``.
    spares_quotes
        A line with a quote has no trailing comment.
    """

    empty: re.Pattern[str]
    opening: re.Pattern[str]
    trailing: re.Pattern[str]
    spares_quotes: bool


# A spreadsheet's #N/A, #DIV/0! and ##### are cells, however much they look like comments.
_SPREADSHEET_ERROR = r'#(?:N/A|NV|[A-Z/0]+[!?]|#{3,}(?=[,;\t"]))(?![^\s,;|"])'

DATA_COMMENTS = CommentStyle(
    empty=re.compile(r"[\s,;|]*|[\s,;|+:]*[-=_]{3}[-=_\s,;|+:]*"),
    opening=re.compile(rf'\s*"?(?!{_SPREADSHEET_ERROR})(?:#+|%+|!+|//)'),
    trailing=re.compile(rf"(?:(?<=\d)\s++|(?<!\s)\s++(?=[#!]\s))(?!{_SPREADSHEET_ERROR})[#!].*"),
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
    """The lines with content, the comments without their marks, and the empty lines' numbers."""

    content: list[Line]
    comments: list[Line]
    empty: list[int]


def numbered_lines(text: str, skip_lines: int) -> list[Line]:
    """Return the lines, counted from 1, of text with LF line ends, less the first `skip_lines`."""
    return list(map(Line._make, enumerate(text.split("\n")[skip_lines:], skip_lines + 1)))


def sort_lines(lines: Iterable[Line], style: CommentStyle) -> SortedLines:
    """Part content from comments and empty lines."""
    content, comments, empty = [], [], []
    for line in lines:
        number, text = line
        if style.empty.fullmatch(text):
            empty.append(number)
        elif mark := style.opening.match(text):
            comments.append(Line(number, text[mark.end() :].strip(" ")))
        elif ("#" in text or "!" in text) and not (style.spares_quotes and '"' in text):
            content.append(Line(number, style.trailing.sub("", text)))
        else:
            content.append(line)
    return SortedLines(content, comments, empty)
