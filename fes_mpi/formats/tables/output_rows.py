"""The lines of a solver's output as rows of cells, each judged alone."""

import re
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from fes_mpi.formats.numbers import MAX_REPEAT, parse_token
from fes_mpi.formats.tables.cells import GROUPED_BY_SPACE
from fes_mpi.formats.tables.lines import (
    BLANKS,
    OUTPUT_COMMENTS,
    QUOTED,
    Line,
    sort_lines,
    split_line,
)

_TABS = re.compile(r"\t\s+")
_DECIMAL_COMMAS = re.compile(r"\d,\d+(?:[eE][+-]?\d+)?\s+[+-]?\d|\d\s+[+-]?\d+,\d")


class Width(NamedTuple):
    """A line's cells, without and with the empty ones after its last delimiters."""

    used: int
    whole: int

    def fits(self, other: "Width") -> bool:
        """Whether two lines differ only in closing delimiters, or only in empty last cells."""
        return self.used == other.used or self.whole == other.whole


class OutputRow(NamedTuple):
    """A line's cells: numbers where they spell any, and text elsewhere; `tokens` are as written."""

    line: int
    cells: list[float | str]
    tokens: list[str]
    width: Width

    def number(self, index: int) -> float:
        cell = self.cells[index] if index < len(self.cells) else ""
        if not isinstance(cell, str):
            return cell
        if cell:
            raise ValueError(f"line {self.line}: {cell[:40]!r} is not a number")
        return np.nan

    def name(self, index: int) -> str:
        # As written, since a well may be called 007 or 1e3.
        cells = self.tokens if len(self.tokens) == len(self.cells) else self.cells
        return str(cells[index]) if index < len(cells) else ""

    def numeric(self) -> list[bool]:
        """For each cell that is not empty, whether it is a number, if only one like 1 420.5."""
        cells = (cell for cell in self.cells if cell != "")
        return [not isinstance(c, str) or bool(GROUPED_BY_SPACE.match(c)) for c in cells] or [True]


def rows_of(lines: Iterable[Line]) -> list[OutputRow]:
    """Return the lines that are no comments and not empty."""
    rows, repeats_left = [], MAX_REPEAT
    for number, text in sort_lines(lines, OUTPUT_COMMENTS).content:
        has_decimal_commas = ";" not in text and "." not in text and _DECIMAL_COMMAS.search(text)
        tokens, closing = _split(";".join(text.split()) if has_decimal_commas else text)
        cells = [cell for token in tokens for cell in _numbers_or_text(token)]
        # In a file of one column, pandas writes NaN as a pair of quotes.
        if any(cell != "" for cell in cells) or text.strip() == '""':
            rows.append(OutputRow(number, cells, tokens, Width(len(cells), len(cells) + closing)))
            repeats_left -= len(cells) * ("*" in text)
        if repeats_left < 0:
            raise ValueError(f"repeat counts give more than {MAX_REPEAT:,} numbers")
    return rows


def names_of(line: Line) -> tuple[list[str], Width]:
    """Return the cells of a line that may be a header, and may be a comment."""
    names, closing = _split(line.text.lstrip("#%! \t"))
    return names, Width(len(names), len(names) + closing)


def _split(line: str) -> tuple[list[str], int]:
    """Return the cells, and how many delimiters close the line.

    They end at semicolons (then commas are decimal marks), or else at commas, tabs or blanks.
    """
    bare = line.rstrip().rstrip(",;")
    closing = next((line[len(bare) :].count(each) for each in ";,\t" if each in line), 0)
    unquoted = QUOTED.sub("0", bare.lstrip())
    delimiter = next((each for each in ";,\t" if each in unquoted), BLANKS)
    cells = split_line(_TABS.sub("\t", bare.strip()), delimiter)
    return [cell.replace(",", ".") for cell in cells] if delimiter == ";" else cells, closing


def _numbers_or_text(token: str) -> list[float | str]:
    if GROUPED_BY_SPACE.match(token):  # As two numbers, 1 420.5 would shift the columns.
        return [token]
    cells: list[float | str] = []
    try:
        for word in token.split():
            cells += parse_token(word)
            if len(cells) > MAX_REPEAT:
                return [token]
    except ValueError:
        return [token]
    return cells or [""]
