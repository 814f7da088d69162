"""Distance in units of a correlation length that differs with direction."""

import math

import numpy as np
from numpy.typing import ArrayLike

from fes_mpi.core.arrays import Definition, Floats
from fes_mpi.core.checks import finite_array, per_axis, positive_array
from fes_mpi.core.errors import InputError

# Each angle turns the first axis of its pair towards the second: about z, then y, then x.
_PLANES = {2: [(0, 1)], 3: [(0, 1), (2, 0), (1, 2)]}


class Anisotropy:
    """A length along each principal axis, and the angles that turn those axes, as in GSTools."""

    def __init__(self, length: ArrayLike, angles: ArrayLike | None, dimension: int) -> None:
        given = positive_array(length, "length")
        self._lengths = per_axis(given, dimension, "length")
        self._angles = np.zeros(0) if angles is None else _checked_angles(angles, dimension)
        self._axes = _principal_axes(self._angles, dimension) if self._angles.any() else None
        if self._axes is not None and given.size == 1:
            raise InputError(
                "angles have no effect with one length for all directions. Give a length for "
                "each axis, such as length=[100, 20]."
            )

    @property
    def along_axes(self) -> Floats:
        """The length in the direction of each coordinate, shape (d,)."""
        if self._axes is None:
            return self._lengths
        return 1 / np.linalg.norm(self._axes / self._lengths[:, None], axis=0)

    def definition(self) -> Definition:
        """Return the lengths, and the angles if they turn anything."""
        angles: Definition = {} if self._axes is None else {"angles": self._angles}
        return {"length": self._lengths, **angles}

    def distances(self, x: Floats, y: Floats) -> Floats:
        """Return the distances in lengths, shape (n, m), between points (n, d) and (m, d)."""
        from scipy.spatial.distance import cdist  # Slow to import, and few ranks need it.

        # Shifting first keeps the digits of map coordinates, which are large and close together.
        return cdist(self._scaled(x - y[0]), self._scaled(y - y[0]))

    def _scaled(self, lags: Floats) -> Floats:
        # Unlike a matrix product, matvec gives a point the same bits in x as in y.
        return (lags if self._axes is None else np.matvec(self._axes, lags)) / self._lengths


def _checked_angles(angles: ArrayLike, dimension: int) -> Floats:
    """Return one angle for each plane; those left out are zero."""
    given = np.atleast_1d(finite_array(angles, "angles"))
    count = len(_PLANES.get(dimension, ()))
    if given.ndim > 1 or len(given) > count:
        raise InputError(
            f"angles has shape {given.shape}, but the field is {dimension}-D. Give none in 1-D, "
            "one in 2-D, and up to three in 3-D."
        )
    if abs(largest := given[np.abs(given).argmax()]) > 2 * math.pi:
        raise InputError(
            f"angles are in radians, and {largest:g} is more than a full turn. "
            f"For {largest:g} degrees, give {math.radians(largest):.6g}."
        )
    return np.pad(given, (0, count - len(given)))


def _principal_axes(angles: Floats, dimension: int) -> Floats:
    """Return the turned axes as the rows of a (d, d) matrix."""
    axes = np.eye(dimension)
    for angle, (i, j) in zip(angles, _PLANES[dimension], strict=True):
        cos, sin = math.cos(angle), math.sin(angle)
        axes[:, [i, j]] = axes[:, [i, j]] @ [[cos, sin], [-sin, cos]]
    return axes
