"""Covariance matrices as PEST, PEST++ and pyemu save them: in text, in binary or as a table."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import sparse

from fes_mpi.config.pest.files import number, text_of
from fes_mpi.config.pest.rows import split_table
from fes_mpi.core.errors import InputError
from fes_mpi.formats.numbers import parse_numbers
from fes_mpi.formats.text import reading


class Matrix(NamedTuple):
    """A square matrix with its names in lower case, which the files of PLPROC lack."""

    names: list[str]
    values: sparse.csr_array


_Content = tuple[list[str], list[str], sparse.csr_array]


def read_matrix(path: Path) -> Matrix:
    """Read a matrix whose rows and columns have the same names, if any."""
    readers = {".csv": _table} | dict.fromkeys([".jcb", ".jco", ".bin"], _binary)
    try:
        rows, columns, values = readers.get(path.suffix.lower(), _ascii)(path)
    except InputError:
        raise
    except ValueError as error:
        raise InputError(f"{path} is not a matrix as PEST saves it: {error}.") from None
    rows, columns = ([name.strip().lower() for name in names] for names in (rows, columns))
    if rows != columns or values.shape[0] != values.shape[1]:
        raise InputError(f"{path} must name its rows and columns alike, as a covariance does.")
    return Matrix(rows, values)


def _ascii(path: Path) -> _Content:
    numbers, *lists = re.split(r"(?m)^[ \t]*\*.*", text_of(path))
    head = re.match(r"\s*(\d+)[\s,]+(\d+)[\s,]+(-1|1|2)\s", numbers)
    if head is None:
        raise ValueError("it must start with the counts of rows and columns, and 1, 2 or -1")
    height, width, code = map(int, head.groups())
    values = parse_numbers(numbers[head.end() :])
    if len(values) != (needed := height if code == -1 else height * width):
        raise ValueError(f"its first line calls for {needed:,} numbers, and it has {len(values):,}")
    names = [each.split() for each in lists] or [[]]
    if lists and list(map(len, names)) != [height, width][: abs(code)]:
        headings = "'* row names' and '* column names'" if code == 2 else "'* row and column names'"
        raise ValueError(f"it must have {height:,} names under {headings}")
    matrix = sparse.diags_array(values) if code == -1 else values.reshape(height, width)
    return names[0], names[-1], sparse.csr_array(matrix)


def _table(path: Path) -> _Content:
    (_, header), *body = split_table(path)
    values = np.empty((len(body), len(header) - 1))
    for row, (line, cells) in zip(values, body, strict=True):
        row[:] = [number(cell, line.place, cells[0]) for cell in cells[1:]]
    return [cells[0] for _, cells in body], header[1:], sparse.csr_array(values)


class _Bytes:
    """Hands out the records of a binary file in turn."""

    def __init__(self, content: bytes) -> None:
        self._content, self.left = content, len(content)

    def take(self, record: str, count: int) -> np.ndarray:
        size = np.dtype(record).itemsize * count
        if not 0 <= size <= self.left:
            raise ValueError("it is cut short, or of another format")
        self.left -= size
        return np.frombuffer(self._content, record, count, len(self._content) - self.left - size)

    def names(self, length: int, count: int = 1) -> list[str]:
        if length <= 0:
            raise ValueError("it has an empty name")
        return [name.decode() for name in self.take(f"S{length}", count)]


def _binary(path: Path) -> _Content:
    with reading(path):
        file = _Bytes(path.read_bytes())
    width, height, count = file.take("<i4", 3).tolist()
    if width == 0:
        return _dense(file, -height)
    if width > 0:  # PEST++'s extension, for long names.
        entries, lengths = file.take("<i4,<i4,<f8", count), (200, 200)
        places, values = (entries["f0"], entries["f1"]), entries["f2"]
    else:  # PEST counts the entries from one, down the columns.
        width, height = -width, -height
        entries, lengths = file.take("<u4,<f8", count), (12, 20)
        places, values = np.divmod(entries["f0"] - 1, max(height, 1))[::-1], entries["f1"]
    columns, rows = file.names(lengths[0], width), file.names(lengths[1], height)
    return rows, columns, sparse.csr_array((values, places), (height, width))


def _dense(file: _Bytes, width: int) -> _Content:
    columns = [file.names(length)[0] for length in file.take("<i4", width).tolist()]
    rows, values = [], []
    while file.left:
        rows += file.names(file.take("<i4", 1).item())
        values.append(file.take("<f8", width))
    return rows, columns, sparse.csr_array(np.reshape(values, (len(rows), width)))
