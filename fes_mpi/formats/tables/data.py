"""Read the chosen columns of a data file as numbers."""

from collections.abc import Callable
from pathlib import Path
from typing import TypeAlias

import numpy as np

from fes_mpi.core.arrays import Floats
from fes_mpi.formats.file_source import FileSource
from fes_mpi.formats.tables.data_columns import BINARY_ADVICE, choose_cells
from fes_mpi.formats.tables.data_layout import find_layout
from fes_mpi.formats.tables.data_numbers import cell_values
from fes_mpi.formats.text import MEBIBYTE, read_text

MAX_BYTES = 128 * MEBIBYTE

Note: TypeAlias = Callable[[str], None]


def read_data_table(path: Path, source: FileSource, *, allow_missing: bool, note: Note) -> Floats:
    """Return the columns that `source` chooses, shape (rows, columns)."""
    layout = find_layout(path, read_text(path, MAX_BYTES, BINARY_ADVICE), source)
    cells = choose_cells(layout, source)
    values = cell_values(cells, layout, source)
    for index in np.flatnonzero(np.isinf(values) if allow_missing else ~np.isfinite(values))[:1]:
        kind = "is infinite" if np.isinf(values[index]) else "marks a missing value"
        raise cells.error(index, f"{kind}, and a finite number is needed here.")
    if len(layout.headers) > 1:
        note(f"{path}: lines above line {layout.body[0].number} were taken for names and units.")
    if layout.width == 1 and layout.gaps and allow_missing:
        note(f"{path}, line {layout.gaps[0]} is blank and was skipped. A missing value is NaN.")
    return values.reshape(-1, cells.per_line)
