"""The benchmark of Aristoff and Bangerth, SIAM Review 65 (2023), arXiv 2102.07263.

-div(a grad u) = 10 on the unit square, with u = 0 on the boundary, in bilinear elements on 32 x 32
cells. The stiffness a is constant on each of 8 x 8 blocks, and u is observed at 13 x 13 points.
"""

import numpy as np
from scipy import linalg
from scipy.linalg import lapack

import fes_mpi as fes
from fes_mpi.core.arrays import Floats

BLOCKS, CELLS, LOAD = 8, 32, 10.0
NODES = CELLS - 1  # along a side, without the boundary
#: The blocks whose means come mostly from rare visits to very stiff values.
HEAVY_TAILED = [7, 13, 14, 21, 22, 41, 42, 49, 50, 56]

# The authors' density in the stiffness itself, exp(-(ln a)² / 8), gives ln a a mean of 4.
_PRIOR_MEAN, _PRIOR_SD, _NOISE_SD = 4.0, 2.0, 0.05
_CELL_MATRIX = linalg.circulant([4, -1, -2, -1]) / 6
_HATS = np.maximum(1 - np.abs(np.arange(1, 14)[:, None] * CELLS / 14 - np.arange(1, CELLS)), 0)


def problem(data: Floats) -> fes.Problem:
    """Return the problem for the 169 deflections, with the parameter ``log_stiffness``, (64,)."""
    count = BLOCKS**2
    variances = np.full(count, _PRIOR_SD**2)
    prior = fes.GaussianField.from_eigenpairs(variances, np.eye(count), mean=_PRIOR_MEAN)
    return fes.Problem({"log_stiffness": prior}, deflections, fes.GaussianNoise(data, sd=_NOISE_SD))


def deflections(parameters: dict[str, Floats]) -> Floats:
    """Return u at the points (i, j) / 14, (169,), in the same order of axes as the blocks."""
    return (_HATS @ _solved(parameters["log_stiffness"])[1] @ _HATS.T).ravel()


def log_posterior(log_stiffness: Floats, data: Floats) -> tuple[float, Floats]:
    """Return it but for a constant, and its gradient, (64,), by the adjoint method."""
    factor, u = _solved(log_stiffness)
    residuals = (data.reshape(len(_HATS), -1) - _HATS @ u @ _HATS.T) / _NOISE_SD
    source = (_HATS.T @ residuals @ _HATS).ravel() / _NOISE_SD
    adjoint = lapack.dpbtrs(factor, source, lower=True)[0].reshape(u.shape)
    by_cell = np.vecdot(_corners(adjoint) @ _CELL_MATRIX, _corners(u))
    by_block = by_cell.reshape(BLOCKS, -1, BLOCKS, CELLS // BLOCKS).sum(axis=(1, 3)).ravel()
    z = (log_stiffness - _PRIOR_MEAN) / _PRIOR_SD
    value = -(np.square(residuals).sum() + z @ z) / 2
    return float(value), -np.exp(log_stiffness) * by_block - z / _PRIOR_SD


def _corners(values: Floats) -> Floats:
    """Return the nodes' values in order around each cell, (32, 32, 4)."""
    full = np.zeros((CELLS + 1, CELLS + 1))
    full[1:-1, 1:-1] = values
    return np.dstack([full[:-1, :-1], full[:-1, 1:], full[1:, 1:], full[1:, :-1]])


def _solved(log_stiffness: Floats) -> tuple[Floats, Floats]:
    """Return the stiffness matrix's banded Cholesky factor, and u at the nodes, (31, 31)."""
    blocks = np.exp(log_stiffness).reshape(BLOCKS, BLOCKS)
    a = blocks.repeat(CELLS // BLOCKS, axis=0).repeat(CELLS // BLOCKS, axis=1)

    # LAPACK's lower band form: bands[i, j, d] couples node (i, j) to the d-th next. A cell adds
    # 2a/3 at each corner, -a/6 along each edge and -a/3 across each diagonal.
    bands = np.zeros((NODES, NODES, NODES + 2))
    bands[:, :, 0] = (a[:-1, :-1] + a[:-1, 1:] + a[1:, :-1] + a[1:, 1:]) * (2 / 3)
    bands[:, :-1, 1] = (a[:-1, 1:-1] + a[1:, 1:-1]) / -6
    bands[:-1, :, NODES] = (a[1:-1, :-1] + a[1:-1, 1:]) / -6
    bands[:-1, 1:, NODES - 1] = bands[:-1, :-1, NODES + 1] = a[1:-1, 1:-1] / -3
    load = np.full(NODES**2, LOAD / CELLS**2)
    matrix = bands.reshape(NODES**2, -1).T
    factor, u, failed = lapack.dpbsv(matrix, load, lower=True, overwrite_ab=True)
    if failed:
        raise fes.SolverError("the stiffness matrix is singular")
    return factor, u.reshape(NODES, NODES)


def accuracy(log_stiffness: Floats, reference: Floats) -> dict[str, float]:
    """Compare the mean stiffness of draws, (draw, walker, 64), with the authors' means.

    "error" is the norm of the relative errors, which is about 1 even for a long run. "tails" is the
    mean ratio in the heavy-tailed blocks, which is 1 for a right sampler.
    """
    ratios = np.exp(log_stiffness).mean(axis=(0, 1)) / reference
    return {"error": float(np.linalg.norm(ratios - 1)), "tails": float(ratios[HEAVY_TAILED].mean())}
