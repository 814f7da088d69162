"""Read the chosen columns of a data file as numbers."""

from collections.abc import Callable
from pathlib import Path
from typing import TypeAlias

import numpy as np

from fes_mpi.core.arrays import Floats
from fes_mpi.formats.file_source import FileSource
from fes_mpi.formats.tables.data_columns import choose_cells
from fes_mpi.formats.tables.data_layout import find_layout
from fes_mpi.formats.tables.data_numbers import cell_values
from fes_mpi.formats.tables.data_remarks import remarks_on
from fes_mpi.formats.tables.data_size import BINARY_ADVICE, check_text_size
from fes_mpi.formats.text import MEBIBYTE, read_text

MAX_BYTES = 128 * MEBIBYTE

Note: TypeAlias = Callable[[str], None]


def read_data_table(path: Path, source: FileSource, *, allow_missing: bool, note: Note) -> Floats:
    """Return the columns that `source` chooses, shape (rows, columns)."""
    text = read_text(path, MAX_BYTES, BINARY_ADVICE)
    return parse_data_table(path, text, source, allow_missing=allow_missing, note=note)


def parse_data_table(
    path: Path, text: str, source: FileSource, *, allow_missing: bool, note: Note
) -> Floats:
    """Do as `read_data_table`, given the file's text."""
    check_text_size(path, text, source)
    layout = find_layout(path, text, source)
    cells = choose_cells(layout, source)
    values = cell_values(cells, layout, source)
    for index in np.flatnonzero(np.isinf(values) if allow_missing else ~np.isfinite(values))[:1]:
        kind = "is infinite" if np.isinf(values[index]) else "marks a missing value"
        raise cells.error(index, f"{kind}, and a finite number is needed here.")
    for remark in (*remarks_on(layout, allow_missing), *cells.remarks):
        note(remark)
    return values.reshape(-1, cells.per_line)
