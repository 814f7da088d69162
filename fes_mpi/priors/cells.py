"""The geometry of a mesh's cells: their corners, their volumes, and the points that they hold."""

import itertools
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fes_mpi.core.arrays import Floats, Integers

#: A type of cell as meshio names it, and the indices (cells, nodes) of such cells' nodes.
Block = tuple[str, Integers]


class _Shape(NamedTuple):
    """A cell's corner at each of the unit cube's, in C order; and its faces, oriented alike."""

    cube: str
    faces: str = ""


_SHAPES = {
    "line": _Shape("01"),
    "triangle": _Shape("0122"),
    "quad": _Shape("0132"),
    "tetra": _Shape("01223333", "021 013 123 203"),
    "pyramid": _Shape("01324444", "0321 014 124 234 304"),
    "wedge": _Shape("01223455", "021 345 0143 1254 2035"),
    "hexahedron": _Shape("01324576", "0321 4567 0154 1265 2376 3047"),
}
_LAGRANGE = {"curve": "line", "quadrilateral": "quad", "tetrahedron": "tetra"}

# As shares of a cell: the rounding of a point on its boundary, and of the arithmetic.
_ON_THE_EDGE, _ROUNDING = 1e-3, 1e-7
# How far a curved line or surface may pass from the flat cell that stands for it, likewise.
_SAGITTA = 0.25
_NEWTON_STEPS = 12
_PAIRS_AT_ONCE = 2**14


def is_measurable(kind: str) -> bool:
    """Tell whether this module knows a type of cell."""
    return _family(kind) in {*_SHAPES, "polygon"}


def corners_of(kind: str, cells: NDArray[Any]) -> NDArray[Any]:
    """Return the corners among cells' nodes, (cells, nodes, ...), which list them first."""
    shape = _SHAPES.get(_family(kind))
    return cells[:, : len(set(shape.cube))] if shape else cells


def volumes(kind: str, corners: Floats) -> Floats:
    """Return the lengths, areas or volumes of straight cells with corners (cells, corners, d)."""
    edges = _in_space(corners - corners[:, :1])
    if _dimension(kind) == 1:
        return np.linalg.norm(edges[:, 1], axis=1)
    if _dimension(kind) == 2:
        return np.linalg.norm(_vector_areas(edges), axis=1)
    # The divergence theorem, which is exact for warped faces too.
    faces = (edges[:, list(map(int, face))] for face in _SHAPES[_family(kind)].faces.split())
    return np.abs(sum(np.vecdot(face.mean(axis=1), _vector_areas(face)) for face in faces)) / 3


def by_type(blocks: Sequence[Block]) -> Iterator[tuple[str, Integers, Integers]]:
    """Yield each type, with all its cells of one size and their numbers in the mesh."""
    groups, start = defaultdict(list), 0
    for kind, cells in blocks:
        groups[kind, cells.shape[1]].append((cells, np.arange(start, start + len(cells))))
        start += len(cells)
    for (kind, _), group in groups.items():
        cells, numbers = map(np.concatenate, zip(*group, strict=True))
        yield kind, cells, numbers


def holders(nodes: Floats, blocks: Sequence[Block], points: Floats) -> list[dict[int, Integers]]:
    """Return, for each of the points (m, d), the cells that hold it: their nodes by their number.

    A point on a face has several, and one outside the mesh has none.
    """
    found: list[list[tuple[float, int, Integers]]] = [[] for _ in points]
    for kind, cells, numbers in by_type(blocks):
        pairs = _in_boxes(kind, nodes[cells], points)
        for start in range(0, len(pairs), _PAIRS_AT_ONCE):
            rows, which = pairs[start : start + _PAIRS_AT_ONCE].T
            gaps = _gaps(kind, nodes[cells[rows]] - points[which, np.newaxis])
            for pair in np.flatnonzero(np.isfinite(gaps)):
                found[which[pair]].append((gaps[pair], numbers[rows[pair]], cells[rows[pair]]))
    least = [min((gap for gap, _, _ in near), default=0.0) for near in found]
    return [
        {number: cell for gap, number, cell in near if gap <= best + _ROUNDING}
        for near, best in zip(found, least, strict=True)
    ]


def _family(kind: str) -> str:
    name = re.sub(r"^vtk_lagrange_|\d+$", "", kind.lower())
    return _LAGRANGE.get(name, name)


def _dimension(kind: str) -> int:
    shape = _SHAPES.get(_family(kind))
    return len(shape.cube).bit_length() - 1 if shape else 2


def _in_space(vectors: Floats) -> Floats:
    return np.pad(vectors, [(0, 0)] * (vectors.ndim - 1) + [(0, 3 - vectors.shape[-1])])


def _vector_areas(polygons: Floats) -> Floats:
    return np.cross(polygons, np.roll(polygons, -1, axis=1)).sum(axis=1) / 2


def _in_boxes(kind: str, cells: Floats, points: Floats) -> Integers:
    """Return the pairs (k, 2) of a cell, of shape (nodes, d), and a point that it may hold."""
    from scipy.spatial import KDTree  # Slow to import.

    low, high = cells.min(axis=1), cells.max(axis=1)
    centres, sides = (low + high) / 2, high - low
    if _dimension(kind) < points.shape[1]:
        reach = sides / 2 + _SAGITTA * np.linalg.norm(sides, axis=1, keepdims=True)
    else:
        reach = sides * (0.5 + _SAGITTA)
    unit = np.where(reach.any(axis=0), reach.mean(axis=0), 1)
    tree, radii = KDTree(points / unit), (reach / unit).max(axis=1)
    counts = tree.query_ball_point(centres / unit, radii, p=np.inf, return_length=True)
    near = np.flatnonzero(counts)
    lists = tree.query_ball_point(centres[near] / unit, radii[near], p=np.inf)
    rows, which = np.repeat(near, counts[near]), np.fromiter(itertools.chain(*lists), np.int64)
    inside = (np.abs(points[which] - centres[rows]) <= reach[rows]).all(axis=1)
    return np.column_stack([rows, which])[inside]


def _gaps(kind: str, cells: Floats) -> Floats:
    """Return how far cells (k, nodes, d) lie from the origin, or infinity if they do not hold it.

    It is measured along each cell's own axes, so a thin layer gets a thin margin.
    """
    dimension, corners = _dimension(kind), corners_of(kind, cells)
    # These may be concave, and are then no image of a square.
    is_outline = _family(kind) == "polygon" or (kind == "quad" and cells.shape[2] == 2)
    miss = _nearest_in_polygon(cells) if is_outline else _nearest_in_element(kind, cells)
    _, sides, axes = np.linalg.svd(corners - corners.mean(axis=1, keepdims=True))
    parts = np.matvec(axes, miss)
    size = np.linalg.norm(np.ptp(corners, axis=1), axis=1)
    with np.errstate(all="ignore"):
        along = np.linalg.norm(parts[:, :dimension] / sides[:, :dimension], axis=1)
        across = np.linalg.norm(parts[:, dimension:], axis=1)
        # Above a fold of a surface, a point lies beside both cells.
        beside = np.linalg.norm(parts[:, :dimension], axis=1) < across
        holds = ((along <= _ON_THE_EDGE) | beside) & (across <= _SAGITTA * size)
        gaps = along if dimension == cells.shape[2] else np.linalg.norm(miss, axis=1)
    has_volume = volumes(kind, corners) > _ROUNDING * sides[:, :dimension].prod(axis=1)
    return np.where(holds & has_volume, gaps, np.inf)


def _nearest_in_polygon(corners: Floats) -> Floats:
    """Return the points (k, d) of flat polygons (k, corners, d) that are nearest the origin."""
    start = _in_space(corners)
    end = np.roll(start, -1, axis=1)
    edges, tiny = end - start, np.finfo(float).tiny
    shares = np.clip(-np.vecdot(start, edges) / (np.vecdot(edges, edges) + tiny), 0, 1)
    on_edges = start + shares[..., np.newaxis] * edges
    on_outline = on_edges[np.arange(len(start)), np.vecdot(on_edges, on_edges).argmin(axis=1)]
    normals = _vector_areas(start - start[:, :1])[:, np.newaxis]
    normals /= np.linalg.norm(normals, axis=2, keepdims=True) + tiny
    foot = normals * np.vecdot(normals, start.mean(axis=1, keepdims=True))[..., np.newaxis]
    a, b = start - foot, end - foot
    winding = np.arctan2(np.vecdot(normals, np.cross(a, b)), np.vecdot(a, b)).sum(axis=1)
    return np.where(np.abs(winding[:, None]) > np.pi, foot[:, 0], on_outline)[:, : corners.shape[2]]


def _nearest_in_element(kind: str, cells: Floats) -> Floats:
    """Return the points (k, d) of finite elements (k, nodes, d) that are at or near the origin.

    Each is an image of the unit cube, some of whose corners may coincide. Newton's method inverts
    that map, so warped faces and quadratic edges are followed as the solver follows them.
    """
    dimension = _dimension(kind)
    # The map's coefficients for 1 - t, t and 4 t (1 - t) along each axis.
    terms = np.zeros((*[3] * dimension, len(cells), cells.shape[2]))
    cube = np.reshape(list(map(int, _SHAPES[_family(kind)].cube)), [2] * dimension)
    for place, corner in np.ndenumerate(cube):
        terms[place] = cells[:, corner]
    for place, bulge in _bulges(cube, cells):
        terms[place] = bulge

    def mapped(factors: Sequence[Floats]) -> Floats:
        values = terms
        for factor in factors:
            values = np.einsum("ki,i...kd->...kd", factor, values)
        return values

    def powers(t: Floats) -> list[Floats]:
        return list(np.stack([1 - t, t, 4 * t * (1 - t)], axis=-1))

    t = np.full((dimension, len(cells)), 0.5)
    for _ in range(_NEWTON_STEPS):
        at, slopes = powers(t), np.stack(np.broadcast_arrays(-1, 1, 4 - 8 * t), axis=-1)
        jacobian = np.stack([mapped([*at[:i], s, *at[i + 1 :]]) for i, s in enumerate(slopes)], -1)
        # Short of the cube's faces, on which a collapsed cell's map is singular.
        t = np.clip(t - np.matvec(np.linalg.pinv(jacobian), mapped(at)).T, 1e-9, 1 - 1e-9)
    return mapped(powers(t))


def _bulges(cube: Integers, cells: Floats) -> Iterator[tuple[tuple[int, ...], Floats]]:
    """Yield the place of each edge on the cube, and how far its middle node is off the chord."""
    from scipy.optimize import linear_sum_assignment  # Slow to import.

    ends = {
        place: tuple(sorted(cube[tuple(slice(2) if i == 2 else i for i in place)]))
        for place in np.ndindex(*[3] * cube.ndim)
        if place.count(2) == 1
    }
    edges = sorted({(a, b) for a, b in ends.values() if a != b})
    others = cells[:, cube.max() + 1 :]
    if not len(edges) <= others.shape[1] < 2 * len(edges):  # It is not quadratic.
        return
    # Formats differ in the order of the edges, so the nodes are matched to them by position.
    offsets = others[:, np.newaxis, : len(edges)] - cells[:, edges].mean(axis=2)[:, :, np.newaxis]
    bulges = np.array([each[linear_sum_assignment(np.vecdot(each, each))] for each in offsets])
    for place, edge in ends.items():
        if edge in edges:
            yield place, bulges[:, edges.index(edge)]
