"""Refuse a table that would fill the memory."""

import re
from pathlib import Path

from fes_mpi.core.errors import InputError
from fes_mpi.formats.tables.lines import QUOTED
from fes_mpi.formats.text import MEBIBYTE

MAX_BYTES = 128 * MEBIBYTE
MAX_CELLS = 20_000_000
BINARY_ADVICE = "Save the numbers as .npy or HDF5."

_NUMBER_AFTER_BLANK = re.compile(r"(?<!\S)(?:(\d{1,8})\*)?[-+.\d]")


def check_cells(path: Path, cells: float) -> None:
    """Refuse so many cells, if they are too many."""
    if cells > MAX_CELLS:
        raise InputError(f"{path} has more than {MAX_CELLS:,} cells. {BINARY_ADVICE}")


def check_text(path: Path, text: str) -> None:
    """Refuse a text that plainly has too many cells, before it is taken apart."""
    if len(text) <= MAX_CELLS and "*" not in text:
        return
    counts = [text.count(mark) for mark in "\n;|"]
    counts.append(text.count(",") - sum(found[0].count(",") for found in QUOTED.finditer(text)))
    counts.append(sum(int(found[1] or 1) for found in _NUMBER_AFTER_BLANK.finditer(text)))
    check_cells(path, 0.9 * max(counts))  # Some are in titles and comments.
