"""A stationary kernel on a regular grid: choose the basis that suits it."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from fes_mpi.core.arrays import Floats
from fes_mpi.core.errors import InputError
from fes_mpi.priors.dense import DenseBasis
from fes_mpi.priors.domain import Grid
from fes_mpi.priors.embedding import MOST_GROWTH, embed
from fes_mpi.priors.kernels import Kernel
from fes_mpi.priors.separable import SeparableBasis, separable_basis
from fes_mpi.priors.spectral import SpectralBasis, spectral_basis
from fes_mpi.priors.truncated import kernel_basis

Basis = DenseBasis | SeparableBasis | SpectralBasis

# Up to the first count of cells, dense modes are as fast and need fewer coordinates.
# Up to the second, they still take only seconds.
_ALWAYS_DENSE = 1024
_DENSE_IF_NEEDED = 4096

_ALTERNATIVE = "GaussianField.from_kernel on the cells' centres, with modes=500, say"


def grid_basis(kernel: Kernel, grid: Grid, tolerance: float) -> Basis:
    """Return every mode, with the covariance right to `tolerance` of the variance."""
    cells = math.prod(grid.shape)
    if cells > _ALWAYS_DENSE:
        shape = tuple(count for count in grid.shape if count > 1)
        table, volume = partial(_lag_table, kernel, grid), grid.spacing.prod()
        if basis := separable_basis(table, shape, volume):
            return basis
        if embedding := embed(table, shape, tolerance):
            return spectral_basis(embedding, shape, volume)
    if cells <= _DENSE_IF_NEEDED:
        return kernel_basis(kernel, grid.points, grid.weights, None)
    raise InputError(
        f"No fast transform with at most {MOST_GROWTH} coordinates for each cell matches this "
        f"kernel to {tolerance:g} of its variance: its range is too long for the grid, or it is "
        f"not positive definite. Raise tolerance, or use {_ALTERNATIVE}, which suits long ranges."
    )


def require_stationary(kernel: Kernel, grid: Grid, points: Floats) -> None:
    """Refuse a kernel that, among these points, depends on more than the lag along each axis."""
    corner = grid.centres([0])
    lags = np.abs(points[:, None] - points).reshape(-1, len(grid.shape))
    variance = kernel(corner, corner).item()
    differences = kernel(points, points).ravel() - kernel(corner + lags, corner).ravel()
    if not variance > 0 or np.abs(differences).max() > 1e-6 * variance:
        raise InputError(
            "A grid prior needs a kernel with a positive variance that depends only on the "
            f"distance along each axis. For another kernel, use {_ALTERNATIVE}."
        )


def _lag_table(kernel: Kernel, grid: Grid, lags: Sequence[Floats]) -> Floats:
    """Return the covariance at lags, in cells, along the axes that have more than one cell."""
    corner = grid.centres([0])
    axes = np.flatnonzero(np.array(grid.shape) > 1)
    table = np.empty([len(lag) for lag in lags])
    rows = max(1, 2**16 // table[0].size)
    for start in range(0, len(table), rows):
        slab = table[start : start + rows]
        points = np.tile(corner[0], (*slab.shape, 1))
        for axis, lag in zip(axes, np.ix_(lags[0][start : start + rows], *lags[1:]), strict=True):
            points[..., axis] += lag * grid.spacing[axis]
        slab[:] = kernel(points.reshape(slab.size, -1), corner).reshape(slab.shape)
    return table
