"""A mesh's nodes and cells, each once, and the points and weights that they give a field."""

from pathlib import Path
from typing import Any, Literal, NamedTuple, get_args

import numpy as np

from fes_mpi.core.arrays import Floats, Integers, NamedArrays
from fes_mpi.core.checks import choice, finite_array
from fes_mpi.core.errors import InputError
from fes_mpi.priors.cells import Block, by_type, corners_of, holders, is_measurable, volumes
from fes_mpi.priors.domain import Scattered
from fes_mpi.priors.mesh_formats import read_whole

Location = Literal["nodes", "cells"]

# VTK's cells along the axes list their corners in an order of their own.
_ALONG_AXES = {"pixel": ("quad", [0, 1, 3, 2]), "voxel": ("hexahedron", [0, 1, 3, 2, 4, 5, 7, 6])}


class Mesh(NamedTuple):
    """Nodes (n, 2 or 3), blocks of cells as (type, node indices), and where the values lie."""

    nodes: Floats
    blocks: list[Block]
    at: Location

    @property
    def size(self) -> int:
        """The number of values on the mesh."""
        return len(self.nodes) if self.at == "nodes" else sum(len(c) for _, c in self.blocks)

    @property
    def axes(self) -> Integers:
        """The coordinates that vary. Files give a plane mesh a third one, which does not."""
        spans = np.ptp(self.nodes, axis=0)
        return np.flatnonzero(spans > 1e-12 * spans.max())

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


def load_mesh(path: str | Path, at: Location) -> Mesh:
    """Return a file's nodes and its cells of the highest dimension; the others mark boundaries."""
    choice(at, "at", get_args(Location))
    raw = read_whole(Path(path))
    blocks = [block for block in raw.cells if np.iterable(block.data) and len(block)]
    dimension = max((block.dim for block in blocks), default=0)
    if dimension == 0:
        raise InputError(
            f"{path} holds no cells, so it gives no volumes. "
            "Mesh the domain, or pass its points to GaussianField.from_kernel."
        )
    nodes = finite_array(raw.points, f"The nodes of {path}")
    kept = [_checked(path, block, len(nodes)) for block in blocks if block.dim == dimension]
    mesh = Mesh(nodes, _each_once(nodes, kept), at)
    if at == "cells":
        _require_boundaries(path, mesh, [block for block in blocks if 0 < block.dim < dimension])
    return mesh


def mesh_domain(path: str | Path, at: Location) -> Scattered:
    """Return the nodes, each with an equal share of its cells' volumes, or the cells' centres."""
    mesh = load_mesh(path, at)
    sizes = [volumes(block[0], mesh.nodes[corners_of(*block)]) for block in mesh.blocks]
    if at == "nodes":
        points, weights = mesh.nodes, np.zeros(len(mesh.nodes))
        for (_, cells), size in zip(mesh.blocks, sizes, strict=True):
            np.add.at(weights, cells, size[:, None] / cells.shape[1])
    else:
        points = np.vstack([mesh.nodes[corners_of(*block)].mean(axis=1) for block in mesh.blocks])
        weights = np.concatenate(sizes)
    if not weights.any():
        raise InputError(f"The cells of {path} have no volume. Export the mesh again.")
    points = np.ascontiguousarray(points[:, mesh.axes])
    return Scattered((len(points),), points, weights, mesh.arrays())


def _checked(path: str | Path, block: Any, nodes: int) -> Block:
    kind, order = _ALONG_AXES.get(block.type, (block.type, slice(None)))
    if not is_measurable(kind):
        raise InputError(
            f"{path} has {kind} cells, which cannot be measured here. Export it with simpler "
            "cells, or pass points and their volumes as weights to GaussianField.from_kernel."
        )
    cells = block.data
    if cells.ndim != 2 or cells.shape[1] < 2 or cells.min() < 0 or cells.max() >= nodes:
        raise InputError(f"{path} has cells whose nodes are missing. Export the mesh again.")
    return kind, cells[:, order].astype(np.int64, order="C")


def _each_once(nodes: Floats, blocks: list[Block]) -> list[Block]:
    """Keep the first of the cells that have their corners in the same places.

    Gmsh's format 2 lists a cell for each of its physical groups, and the parts of a partitioned
    mesh overlap, each with nodes of its own.
    """
    places = _first_equal_rows(nodes)
    corners = [("", np.sort(places[corners_of(*block)])) for block in blocks]
    is_first = np.empty(sum(len(cells) for _, cells in blocks), dtype=bool)
    for _, cells, numbers in by_type(corners):
        is_repeat = _first_equal_rows(cells) != np.arange(len(cells))
        # The cells of a layer that pinches out coincide, but the solver counts each.
        is_collapsed = (np.diff(cells) == 0).sum(axis=1) * 2 >= cells.shape[1]
        is_first[numbers] = ~is_repeat | is_collapsed
    masks = np.split(is_first, np.cumsum([len(cells) for _, cells in blocks])[:-1])
    pairs = zip(blocks, masks, strict=True)
    return [(kind, cells[mask]) for (kind, cells), mask in pairs if mask.any()]


def _first_equal_rows(rows: Floats | Integers) -> Integers:
    """Return the index of the first row that equals each. `np.unique` is slow along an axis."""
    order = np.lexsort(rows.T)
    starts = np.r_[True, np.diff(rows[order], axis=0).any(axis=1)]
    firsts = np.empty(len(rows), dtype=np.int64)
    firsts[order] = order[starts][np.cumsum(starts) - 1]
    return firsts


def _require_boundaries(path: str | Path, mesh: Mesh, lower: list[Any]) -> None:
    """Refuse cells of a lower dimension that reach out of the others, and so would be lost."""
    is_own = np.zeros(len(mesh.nodes), dtype=bool)
    for block in lower:
        is_own[block.data] = True
    for _, cells in mesh.blocks:
        is_own[cells] = False
    nodes = mesh.nodes[:, mesh.axes]
    if is_own.any() and not all(held := holders(nodes, mesh.blocks, nodes[is_own])):
        raise InputError(
            f"{path} mixes dimensions: a cell of a lower one reaches out of the others, to "
            f"{mesh.nodes[is_own][held.index({})].tolist()}, so it is no boundary and would get no "
            'value. Save each dimension as a mesh of its own, or use at="nodes".'
        )
