"""Refuse a data file with too many cells before it is taken apart, which would fill the memory."""

import contextlib
import re
from collections.abc import Iterator
from pathlib import Path

from fes_mpi.core.errors import InputError
from fes_mpi.formats.file_source import FileSource
from fes_mpi.formats.tables.data_layout import find_layout
from fes_mpi.formats.tables.delimiters import BLANKS

MAX_CELLS = 20_000_000
BINARY_ADVICE = "Save the numbers as .npy or HDF5."

_PIECE = 1 << 16
_COMMENT_OR_QUOTED = re.compile(r'(?:^[ \t]*(?:[#%!]|//)|[ \t][#!] ).*|"[^"\n]*"', re.MULTILINE)
_REPEAT_COUNT = re.compile(r"(?<!\S)(\d{1,8})\*[-+.\d]")


def check_cells(path: Path, cells: int) -> None:
    """Refuse so many cells, if they are too many."""
    if cells > MAX_CELLS:
        raise InputError(f"{path} has more than {MAX_CELLS:,} cells. {BINARY_ADVICE}")


def check_text_size(path: Path, text: str, source: FileSource) -> None:
    """Count the cells of a text roughly, a piece at a time."""
    if "*" in text:
        counts = (int(n) for piece in _pieces(text) for n in _REPEAT_COUNT.findall(piece))
        check_cells(path, sum(counts))
    if len(text) <= MAX_CELLS:
        return
    delimiter, first_line = _top_layout(path, text, source)
    # A line that holds nothing takes as much memory as one with a cell.
    check_cells(path, text.count("\n") + 1 - first_line)
    if delimiter is None:
        return
    above = "".join(f"{line}\n" for line in text[:_PIECE].split("\n")[: first_line - 1])
    cells = -sum(_cells(piece, delimiter) for piece in _pieces(above))
    for piece in _pieces(text):
        cells += _cells(piece, delimiter)
        check_cells(path, cells)


def _top_layout(path: Path, text: str, source: FileSource) -> tuple[str | None, int]:
    """Return the delimiter and the number of the first line of data, if the top shows them."""
    top = text[:_PIECE]
    # Its last line is cut short, but may be all the data that it has.
    for candidate in (top.rpartition("\n")[0], top):
        with contextlib.suppress(InputError):
            layout = find_layout(path, candidate, source)
            return layout.delimiter, layout.body[0].number
    return source.delimiter, 1


def _pieces(text: str) -> Iterator[str]:
    """Yield the text without its comments, in bounded pieces: whole lines, unless they are long."""
    start = 0
    while start < len(text):
        limit = start + _PIECE
        end = (text.rfind("\n", start, limit) + 1) or (text.rfind(" ", start, limit) + 1) or limit
        piece, start = text[start:end], end
        if any(mark in piece for mark in '#%!/"'):
            piece = _COMMENT_OR_QUOTED.sub(lambda found: "0" * found[0].startswith('"'), piece)
        yield piece


def _cells(piece: str, delimiter: str) -> int:
    if delimiter == BLANKS:
        return len(piece.split())
    return piece.count(delimiter) + sum(map(bool, piece.split("\n")[:-1]))
