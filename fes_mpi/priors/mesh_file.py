"""Read a mesh file through meshio, and measure its cells."""

import contextlib
import io
import os
import re
from pathlib import Path
from types import ModuleType
from typing import Any, Literal, NamedTuple, get_args

import numpy as np

from fes_mpi.core.arrays import Floats, Integers, NamedArrays
from fes_mpi.core.checks import choice, finite_array
from fes_mpi.core.errors import InputError
from fes_mpi.priors.domain import Scattered

Location = Literal["nodes", "cells"]

# A higher-order cell lists its corners first, and is measured as if its edges were straight.
_CORNERS = {
    "line": 2,
    "triangle": 3,
    "quad": 4,
    "tetra": 4,
    "pyramid": 5,
    "wedge": 6,
    "hexahedron": 8,
}
# The faces of each solid, all with the same orientation.
_FACES = {
    "tetra": ["021", "013", "123", "203"],
    "pyramid": ["0321", "014", "124", "234", "304"],
    "wedge": ["021", "345", "0143", "1254", "2035"],
    "hexahedron": ["0321", "4567", "0154", "1265", "2376", "3047"],
}


class Mesh(NamedTuple):
    """Nodes (n, 2 or 3), blocks of cells as (type, node indices), and where the values lie."""

    nodes: Floats
    blocks: list[tuple[str, Integers]]
    at: Location

    @property
    def size(self) -> int:
        """The number of values on the mesh."""
        return len(self.nodes) if self.at == "nodes" else sum(len(c) for _, c in self.blocks)

    def arrays(self) -> NamedArrays:
        """Return the mesh as a few numeric arrays, to be stored with a run."""
        labels = " ".join([self.at, *(kind for kind, _ in self.blocks)])
        return {
            "mesh_nodes": self.nodes,
            "mesh_labels": np.frombuffer(labels.encode(), np.uint8),
            "mesh_blocks": np.array([cells.shape for _, cells in self.blocks]),
            "mesh_cells": np.concatenate([cells for _, cells in self.blocks], axis=None),
        }

    @classmethod
    def restore(cls, arrays: NamedArrays) -> "Mesh":
        """Return the mesh behind the result of `arrays`."""
        labels: list[Any] = arrays["mesh_labels"].tobytes().decode().split()
        shapes = arrays["mesh_blocks"]
        pieces = np.split(arrays["mesh_cells"], shapes.prod(axis=1).cumsum()[:-1])
        cells = map(np.reshape, pieces, shapes)
        return cls(arrays["mesh_nodes"], list(zip(labels[1:], cells, strict=True)), labels[0])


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


def load_mesh(path: str | Path, at: Location) -> Mesh:
    """Return a file's nodes and its cells of the highest dimension; the others mark boundaries."""
    choice(at, "at", get_args(Location))
    raw = _read(Path(path))
    blocks = [block for block in raw.cells if np.iterable(block.data) and len(block)]
    dimension = max((block.dim for block in blocks), default=0)
    if dimension == 0:
        raise InputError(
            f"{path} holds no cells, so it gives no volumes. "
            "Mesh the domain, or pass its points to GaussianField.from_kernel."
        )
    nodes = finite_array(raw.points, f"The nodes of {path}")
    kept = [block for block in blocks if block.dim == dimension]
    for block in kept:
        if _family(block.type) not in {*_CORNERS, "polygon"}:
            raise InputError(
                f"{path} has {block.type} cells, which cannot be measured here. "
                "Pass points and their volumes as weights to GaussianField.from_kernel."
            )
        cells = block.data
        if cells.ndim != 2 or cells.shape[1] < 2 or cells.min() < 0 or cells.max() >= len(nodes):
            raise InputError(f"{path} has cells whose nodes are missing. Export the mesh again.")
    return Mesh(nodes, [(block.type, block.data.astype(np.int64)) for block in kept], at)


def mesh_domain(path: str | Path, at: Location) -> Scattered:
    """Return the nodes, each with an equal share of its cells' volumes, or the cells' centres."""
    mesh = load_mesh(path, at)
    volumes = [_volumes(kind, _corners(mesh.nodes, kind, cells)) for kind, cells in mesh.blocks]
    if at == "nodes":
        points, weights = mesh.nodes, np.zeros(len(mesh.nodes))
        for (_, cells), volume in zip(mesh.blocks, volumes, strict=True):
            np.add.at(weights, cells, volume[:, None] / cells.shape[1])
    else:
        points = np.vstack([_corners(mesh.nodes, *block).mean(axis=1) for block in mesh.blocks])
        weights = np.concatenate(volumes)
    if not weights.any():
        raise InputError(f"The cells of {path} have no volume. Export the mesh again.")
    # Files give a plane mesh a third coordinate, which would ask for a third length.
    spans = np.ptp(mesh.nodes, axis=0)
    points = np.ascontiguousarray(points[:, spans > 1e-12 * spans.max()])
    return Scattered((len(points),), points, weights, mesh.arrays())


def _read(path: Path) -> Any:
    meshio = import_meshio()
    if not (os.access(path, os.R_OK) and path.is_file()):
        raise InputError(f"There is no mesh file {path} to read. Check the path and permissions.")
    # meshio prints its complaints, also about formats that it merely tried, and then exits.
    printed = io.StringIO()
    try:
        with contextlib.redirect_stdout(printed), contextlib.redirect_stderr(printed):
            return meshio.read(path)
    except (Exception, SystemExit) as error:
        reason = printed.getvalue() if isinstance(error, SystemExit) else repr(error)
        raise InputError(
            f"Cannot read the mesh {path}: {' '.join(reason.split()):.300}. Check that the file "
            "is complete, that its suffix names its format, such as .msh, .vtu, .vtk or .xdmf, and "
            "that any text is UTF-8 with no byte-order mark."
        ) from None


def _family(kind: str) -> str:
    return re.sub(r"\d+$", "", kind)


def _corners(nodes: Floats, kind: str, cells: Integers) -> Floats:
    return nodes[cells[:, : _CORNERS.get(_family(kind))]]


def _volumes(kind: str, corners: Floats) -> Floats:
    """Return the lengths, areas or volumes of cells with corners of shape (cells, corners, d)."""
    edges = np.zeros((*corners.shape[:2], 3))
    edges[..., : corners.shape[2]] = corners - corners[:, :1]
    if _family(kind) == "line":
        return np.linalg.norm(edges[:, 1], axis=1)
    if _family(kind) not in _FACES:
        return np.linalg.norm(_vector_areas(edges), axis=1)
    # The divergence theorem, which is exact for warped faces too.
    faces = (edges[:, list(map(int, face))] for face in _FACES[_family(kind)])
    return np.abs(sum(np.vecdot(face.mean(axis=1), _vector_areas(face)) for face in faces)) / 3


def _vector_areas(polygons: Floats) -> Floats:
    return np.cross(polygons, np.roll(polygons, -1, axis=1)).sum(axis=1) / 2
