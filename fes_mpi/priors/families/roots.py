"""The map T at one value of the hyperparameters: a square root of the coordinates' covariance."""

import math
from collections.abc import Callable
from typing import Protocol

import numpy as np
from scipy.linalg import blas, lapack

from fes_mpi.core.arrays import Floats, Integers


class Root(Protocol):
    """An invertible linear map of one vector (size,) or of rows (n, size).

    In `apply` and `solve`, a row gets the same bits whatever the other rows are.
    """

    @property
    def log_det(self) -> float:
        """The logarithm of its determinant, which is positive."""

    def apply(self, z: Floats) -> Floats:
        """Return T z."""

    def solve(self, w: Floats) -> Floats:
        """Return the z for which T z = w."""

    def transposed(self, w: Floats) -> Floats:
        """Return T' w."""


class TriangularRoot:
    """A lower triangle with a unit diagonal, times a positive diagonal matrix.

    `packed` holds the triangle's rows, each ending in the logarithm of the diagonal's entry. Any
    vector is thus an invertible map, and its beginning is the map of the leading coordinates.
    """

    def __init__(self, packed: Floats) -> None:
        size = math.isqrt(2 * len(packed))
        self._unit = lapack.dtpttr(size, packed)[0].T
        diagonal = self._unit.reshape(-1)[:: size + 1]
        self.log_det = float(diagonal.sum())
        self._scales = np.exp(diagonal)
        diagonal[:] = 1

    @staticmethod
    def pack(factor: Floats) -> Floats:
        """Return the vector that stands for a lower triangle with a positive diagonal."""
        unit = factor / factor.diagonal()
        np.fill_diagonal(unit, np.log(factor.diagonal()))
        return lapack.dtrttp(unit.T)[0]

    def apply(self, z: Floats) -> Floats:
        """See `Root`."""
        return np.matvec(self._unit, np.multiply(z, self._scales, order="C"))

    def solve(self, w: Floats) -> Floats:
        """See `Root`."""
        z = np.empty(w.shape)
        for row, given in zip(np.atleast_2d(z), np.atleast_2d(w), strict=True):
            row[:] = blas.dtrsv(self._unit.T, given, trans=1, diag=1)
        z /= self._scales
        return z

    def transposed(self, w: Floats) -> Floats:
        """See `Root`."""
        return w @ self._unit * self._scales

    def matrix(self) -> Floats:
        """Return T, shape (size, size)."""
        return self._unit * self._scales


class WaveRoot:
    """A diagonal matrix, but for a triangle among the coordinates listed in `block`."""

    def __init__(self, scales: Floats, block: Integers, triangle: TriangularRoot) -> None:
        scales[block] = 1
        self._scales, self._block, self._triangle = scales, block, triangle

    @property
    def log_det(self) -> float:
        """See `Root`."""
        return float(np.log(self._scales).sum()) + self._triangle.log_det

    def apply(self, z: Floats) -> Floats:
        """See `Root`."""
        return self._with_block(z * self._scales, self._triangle.apply)

    def solve(self, w: Floats) -> Floats:
        """See `Root`."""
        return self._with_block(w / self._scales, self._triangle.solve)

    def transposed(self, w: Floats) -> Floats:
        """See `Root`."""
        return self._with_block(w * self._scales, self._triangle.transposed)

    def _with_block(self, scaled: Floats, mapping: Callable[[Floats], Floats]) -> Floats:
        if len(self._block):
            scaled[..., self._block] = mapping(scaled.take(self._block, axis=-1))
        return scaled
