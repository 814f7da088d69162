"""Reading a file through meshio, which by itself leaves some cells out without an error."""

import codecs
import contextlib
import io
import os
import re
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from typing import Any

from fes_mpi.core.errors import InputError

# The dimension and the nodes of types that meshio lacks. Where the number of nodes varies, one
# is read, so that the cells are at least seen.
_TYPES = {
    "poly_vertex": (0, 1),
    "poly_line": (1, 1),
    "triangle_strip": (2, 1),
    "pixel": (2, 4),
    "quad6": (2, 6),
    "triangle7": (2, 7),
    "voxel": (3, 8),
    "wedge12": (3, 12),
    "wedge15": (3, 15),
    "pyramid13": (3, 13),
    "hexahedron24": (3, 24),
}
_VTK_CODES = {2: "poly_vertex", 4: "poly_line", 6: "triangle_strip", 11: "voxel"}

# Files of which meshio returns only a part: their suffixes, a sign of them, and what they are.
_READ_IN_PART = [
    (".vtu", rb"(?s)\A(?>.*?<Piece\s).*?<Piece\s", "has several pieces"),
    (".dat .tec", rb"(?ism)\A(?>.*?^[ \t]*ZONE\b).*?^[ \t]*ZONE\b", "has several zones"),
    (".inp", rb"(?ism)\A(?>.*?^\*NODE *[,\r\n]).*?^\*NODE *[,\r\n]", "has several lists of nodes"),
    (".msh", rb"(?s)\A\s*\(.*?\n\((?:[23]0)?13\s*\(", "gives its cells by their faces"),
]
# Its warnings that cells were left out, unlike those about tags and data.
_CELLS_LEFT_OUT = re.compile(
    r"cannot handle|not closed by|End-of-file|know Gmf(Tri|Quad|Tet|Pri|Pyr|Hex)"
)


@contextlib.contextmanager
def meshio_with_more_types() -> Iterator[ModuleType]:
    """Yield meshio, with the types of cell that it lacks in its tables meanwhile."""
    meshio = import_meshio()
    additions: list[tuple[dict[Any, Any], dict[Any, Any]]] = [
        (meshio._mesh.topological_dimension, {name: d for name, (d, _) in _TYPES.items()}),
        (meshio._common.num_nodes_per_cell, {name: n for name, (_, n) in _TYPES.items()}),
        (meshio._vtk_common.vtk_to_meshio_type, _VTK_CODES),
    ]
    with contextlib.ExitStack() as stack:
        for table, entries in additions:
            for key in entries.keys() - table.keys():
                table[key] = entries[key]
                stack.callback(table.pop, key)
        yield meshio


def import_meshio() -> ModuleType:
    """Return meshio, or say how to install it."""
    try:
        import meshio
    except ImportError:
        raise InputError(
            'Mesh files need meshio. Install the mesh extra: pip install ".[mesh]" in the '
            "fes_mpi folder, or pip install meshio."
        ) from None
    return meshio


def read_whole(path: Path) -> Any:
    """Return a file's ``meshio.Mesh``, or refuse the file if that would lack any of its cells."""
    if not (os.access(path, os.R_OK) and path.is_file()):
        raise InputError(f"There is no mesh file {path} to read. Check the path and permissions.")
    for suffixes, sign, trait in _READ_IN_PART:
        if path.suffix.lower() in suffixes.split() and re.match(sign, path.read_bytes()):
            raise InputError(
                f"{path} {trait}, so meshio would read only a part of it. Save it as a .vtu file "
                "of one piece, as ParaView does after Merge Blocks."
            )
    mesh, printed = _read(path)
    for warning in printed.split("Warning:"):
        if _CELLS_LEFT_OUT.search(warning):
            raise InputError(
                f"meshio cannot read all the cells of {path}: {warning.strip()} Check that the "
                "file is complete, or export it with cells of the usual types."
            )
    if path.suffix.lower() == ".vtk":  # Its reader takes as many cells as it finds types.
        stated = re.search(rb"\nCELL_TYPES\s+(\d+)", path.read_bytes())
        if stated and (found := sum(map(len, mesh.cells))) < int(stated[1]):
            raise InputError(
                f"{path} is cut short: it has {found} of its {int(stated[1])} cells. "
                "Export it again."
            )
    return mesh


def _read(path: Path) -> tuple[Any, str]:
    # meshio prints its complaints, also about formats that it merely tried, and then exits.
    printed = io.StringIO()
    with meshio_with_more_types() as meshio:
        try:
            with contextlib.redirect_stdout(printed), contextlib.redirect_stderr(printed):
                return meshio.read(path), " ".join(printed.getvalue().split())
        except (Exception, SystemExit) as error:
            reason = printed.getvalue() if isinstance(error, SystemExit) else repr(error)
            with path.open("rb") as file:
                if isinstance(error, UnicodeError) or file.read(3) == codecs.BOM_UTF8:
                    reason = "a text mesh must be ASCII or UTF-8, with no byte-order mark"
    raise InputError(
        f"Cannot read the mesh {path}: {' '.join(reason.split()):.300}. Check that the file "
        "is complete and that its suffix names its format, such as .msh, .vtu, .vtk or .xdmf."
    )
