"""The benchmark of Aristoff and Bangerth, SIAM Review 65 (2023), arXiv 2102.07263.

-div(a grad u) = 10 on the unit square, with u = 0 on the boundary, in bilinear elements on 32 x 32
cells. The stiffness a is constant on each of 8 x 8 blocks, and u is observed at 13 x 13 points.
"""

import numpy as np
from scipy.linalg import lapack

import fes_mpi as fes
from fes_mpi.core.arrays import Floats

BLOCKS, CELLS, LOAD = 8, 32, 10.0
NODES = CELLS - 1  # along a side, without the boundary
#: The blocks whose means come mostly from rare visits to very stiff values.
HEAVY_TAILED = [7, 13, 14, 21, 22, 41, 42, 49, 50, 56]

_HATS = np.maximum(1 - np.abs(np.arange(1, 14)[:, None] * CELLS / 14 - np.arange(1, CELLS)), 0)


def problem(data: Floats) -> fes.Problem:
    """Return the problem for the 169 deflections, with the parameter ``log_stiffness``, (64,)."""
    count = BLOCKS**2
    # The authors' density in the stiffness itself, exp(-(ln a)² / 8), gives ln a a mean of 4.
    prior = fes.GaussianField.from_eigenpairs(np.full(count, 2.0**2), np.eye(count), mean=4.0)
    return fes.Problem({"log_stiffness": prior}, deflections, fes.GaussianNoise(data, sd=0.05))


def deflections(parameters: dict[str, Floats]) -> Floats:
    """Return u at the points (i, j) / 14, (169,), in the same order of axes as the blocks."""
    blocks = np.exp(parameters["log_stiffness"]).reshape(BLOCKS, BLOCKS)
    a = blocks.repeat(CELLS // BLOCKS, axis=0).repeat(CELLS // BLOCKS, axis=1)

    # LAPACK's lower band form: bands[i, j, d] couples node (i, j) to the d-th next. A cell adds
    # 2a/3 at each corner, -a/6 along each edge and -a/3 across each diagonal.
    bands = np.zeros((NODES, NODES, NODES + 2))
    bands[:, :, 0] = (a[:-1, :-1] + a[:-1, 1:] + a[1:, :-1] + a[1:, 1:]) * (2 / 3)
    bands[:, :-1, 1] = (a[:-1, 1:-1] + a[1:, 1:-1]) / -6
    bands[:-1, :, NODES] = (a[1:-1, :-1] + a[1:-1, 1:]) / -6
    bands[:-1, 1:, NODES - 1] = bands[:-1, :-1, NODES + 1] = a[1:-1, 1:-1] / -3
    load = np.full(NODES**2, LOAD / CELLS**2)
    _, u, failed = lapack.dpbsv(bands.reshape(NODES**2, -1).T, load, lower=True, overwrite_ab=True)
    if failed:
        raise fes.SolverError("the stiffness matrix is singular")
    return (_HATS @ u.reshape(NODES, NODES) @ _HATS.T).ravel()


def accuracy(log_stiffness: Floats, reference: Floats) -> dict[str, float]:
    """Compare the mean stiffness of draws, (draw, walker, 64), with the authors' means.

    "error" is the norm of the relative errors, which is about 1 even for a long run. "tails" is the
    mean ratio in the heavy-tailed blocks, which is 1 for a right sampler.
    """
    ratios = np.exp(log_stiffness).mean(axis=(0, 1)) / reference
    return {"error": float(np.linalg.norm(ratios - 1)), "tails": float(ratios[HEAVY_TAILED].mean())}
