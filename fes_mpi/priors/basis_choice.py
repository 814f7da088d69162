"""A stationary kernel on a regular grid: choose the basis that suits it."""

import math

import numpy as np

from fes_mpi.core.arrays import Floats
from fes_mpi.core.errors import InputError
from fes_mpi.priors.dense import DenseBasis
from fes_mpi.priors.domain import Grid
from fes_mpi.priors.embedding import embed
from fes_mpi.priors.kernels import Kernel
from fes_mpi.priors.separable import SeparableBasis, separable_basis
from fes_mpi.priors.spectral import SpectralBasis
from fes_mpi.priors.truncated import kernel_basis
from fes_mpi.priors.wave_modes import spectral_basis, wave_basis
from fes_mpi.priors.waves.lags import ASYMMETRY, LagKernel
from fes_mpi.priors.waves.search import decompositions

Basis = DenseBasis | SeparableBasis | SpectralBasis

#: Up to this many cells, dense modes are as fast and need fewer coordinates.
ALWAYS_DENSE = 1024
#: Up to this many, they still take only seconds.
DENSE_IF_NEEDED = 4096

ALTERNATIVE = "GaussianField.from_kernel on the cells' centres, with modes=500, say"


def grid_basis(kernel: Kernel, grid: Grid, tolerance: float) -> Basis:
    """Return every mode, with the covariance right to `tolerance` of the variance."""
    cells = math.prod(grid.shape)
    if cells <= ALWAYS_DENSE:
        return kernel_basis(kernel, grid.points, grid.weights, None)
    table, volume = LagKernel(kernel, grid), grid.spacing.prod()
    is_oblique, may_be_dense = table.is_oblique(), cells <= DENSE_IF_NEEDED
    if not is_oblique:
        if basis := separable_basis(table, table.shape, volume):
            return basis
        if embedding := embed(table, table.shape, tolerance):
            return spectral_basis(embedding, table.shape, volume)
    if (is_oblique or not may_be_dense) and (
        found := next(decompositions([table], tolerance), None)
    ):
        levels = found.waves.levels(found.variances(table))
        return wave_basis(levels, table.shape, volume, is_oblique)
    if may_be_dense:
        return kernel_basis(kernel, grid.points, grid.weights, None)
    raise InputError(
        f"No fast transform of a useful size matches this kernel to {tolerance:g} of its variance: "
        "its range is too long for the grid, or it is not positive definite. Raise tolerance, or "
        f"use {ALTERNATIVE}, which suits long ranges."
    )


def require_stationary(kernel: Kernel, grid: Grid, points: Floats) -> None:
    """Refuse a kernel that, among these points, depends on more than their differences."""
    corner = grid.centres([0])
    lags = (points[:, None] - points).reshape(-1, len(grid.shape))
    variance = kernel(corner, corner).item()
    differences = kernel(points, points).ravel() - kernel(corner + lags, corner).ravel()
    if not variance > 0 or np.abs(differences).max() > ASYMMETRY * variance:
        raise InputError(
            "A grid prior needs a kernel with a positive variance that depends only on the "
            f"difference between two points. For another kernel, use {ALTERNATIVE}."
        )
