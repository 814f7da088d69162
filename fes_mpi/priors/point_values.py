"""Measurements of a field itself: which of its values they concern, and how precisely."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fes_mpi.core.arrays import Definition, Floats, Integers
from fes_mpi.core.checks import finite_array, require_all
from fes_mpi.core.errors import InputError
from fes_mpi.priors.domain import Domain, Grid
from fes_mpi.priors.transforms import Transform

_ON_THE_EDGE = 1e-9  # of a cell


class PointValues(NamedTuple):
    """The flat indices of m cells, with values and the sds of their errors before the transform."""

    cells: Integers
    values: Floats
    sds: Floats

    def definition(self) -> Definition:
        """Return what a resume must leave unchanged."""
        return {f"conditioned {key}": array for key, array in self._asdict().items()}

    def joined(self, other: "PointValues | None") -> "PointValues":
        """Return these after the `other` ones. An exact value that repeats counts once."""
        every = zip(*filter(None, (other, self)), strict=True)
        cells, values, sds = map(np.concatenate, every)
        first_exact: dict[int, int] = {}
        kept = np.ones(len(cells), dtype=bool)
        for index in np.flatnonzero(sds == 0).tolist():
            first = first_exact.setdefault(cells[index], index)
            kept[index] = first == index
            if values[first] != values[index]:
                raise InputError(
                    f"The exact point values {first} and {index}, counted from 0, differ, but fall "
                    "on the same value of the field. Give them an sd, average them, or refine "
                    "the mesh."
                )
        return PointValues(cells[kept], values[kept], sds[kept])


def point_values(
    domain: Domain, transform: Transform, points: ArrayLike, values: ArrayLike, sd: ArrayLike
) -> PointValues:
    """Check a user's measurements, and find the field's point that is nearest to each."""
    measured = np.atleast_1d(finite_array(values, "values").squeeze())
    cells = _nearest(domain, finite_array(points, "points"), measured)
    sds = finite_array(sd, "sd").squeeze()
    if sds.shape not in ((), measured.shape):
        raise InputError(f"sd has shape {sds.shape}. Give one number, or one for each value.")
    require_all(sds >= 0, sds, "sd", "zero or positive")
    gaussian = transform.invert_at(cells, measured, domain.shape)
    return PointValues(cells, gaussian, np.broadcast_to(sds, measured.shape).copy())


def _nearest(domain: Domain, points: Floats, values: Floats) -> Integers:
    if isinstance(domain, Grid):
        dimension = len(domain.shape)
    elif domain.points is not None:
        dimension = domain.points.shape[1]
    else:
        raise InputError("Only a field that knows its points can be conditioned. Give it points.")
    if points.ndim < 2:
        points = points.reshape((-1, 1) if dimension == 1 else (1, -1))
    if values.ndim > 1 or points.shape != (len(values), dimension):
        raise InputError(
            f"points has shape {points.shape} and values {values.shape}. They must be "
            f"(m, {dimension}) and (m,), with a row for each measurement."
        )
    if isinstance(domain, Grid):
        cells, outside = _in_grid(domain, points)
    else:
        assert domain.points is not None
        cells, outside = _among(domain.points, points)
    if outside.any():
        index = int(outside.argmax())
        raise InputError(
            f"Point {index}, counted from 0, lies outside the field, at {points[index].tolist()}. "
            "Check the units and the order of the axes, or leave it out."
        )
    return cells


def _in_grid(grid: Grid, points: Floats) -> tuple[Integers, np.ndarray]:
    places, counts = (points - grid.origin) / grid.spacing, np.array(grid.shape)
    outside = ((places < -_ON_THE_EDGE) | (places > counts + _ON_THE_EDGE)).any(axis=1)
    indices = np.clip(np.floor(places), 0, counts - 1).astype(np.int64)
    return np.ravel_multi_index(tuple(indices.T), grid.shape), outside


def _among(own: Floats, points: Floats) -> tuple[Integers, np.ndarray]:
    """A point is outside if it lies beyond the bounding box by more than the spacing there."""
    from scipy.spatial import KDTree  # Slow to import.

    tree = KDTree(own, balanced_tree=False)
    cells = tree.query(points)[1]
    spacings = tree.query(own[cells], k=[min(len(own), 1 + 2 * own.shape[1])])[0]
    beyond = np.maximum(own.min(axis=0) - points, points - own.max(axis=0))
    return cells.astype(np.int64), (beyond > spacings).any(axis=1)
