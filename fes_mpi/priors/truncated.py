"""The leading modes of a kernel on many points, without the n x n matrix.

This is the Nystrom method: the field is replaced by its conditional mean given its values at
well-spread landmarks, and the exact L2 modes of that field are computed. Its covariance never
exceeds the kernel's, so the variance reported as kept is what the modes really hold.
"""

from collections.abc import Iterator

import numpy as np
from scipy import linalg

from fes_mpi.core.arrays import Floats
from fes_mpi.core.errors import InputError
from fes_mpi.core.memory import require_memory
from fes_mpi.priors.dense import (
    DenseBasis,
    decompose,
    leading_eigenvectors,
    ordered_basis,
    require_dense_memory,
)
from fes_mpi.priors.kernels import Kernel

_ROWS = 2048


def require_kernel_memory(count: int, modes: int | None) -> None:
    """Refuse `kernel_basis` on `count` points if it cannot fit."""
    if modes is None or count <= landmark_count(modes):
        require_dense_memory(count)
        return
    landmarks = landmark_count(modes)
    require_memory(
        8 * (count * modes + 5 * landmarks**2 + 3 * _ROWS * landmarks),
        f"A basis of {modes:,} modes on {count:,} points",
        "Keep fewer modes, use a coarser mesh, or use GaussianField.on_grid for a regular grid.",
    )


def kernel_basis(kernel: Kernel, points: Floats, weights: Floats, modes: int | None) -> DenseBasis:
    """Return the leading `modes` of a kernel on points (n, d) with weights (n,), or all."""
    if modes is None or len(points) <= landmark_count(modes):
        return decompose(kernel(points, points), weights, modes)
    variances = kernel.variances(points)
    chosen = spread_out(points / kernel.lengths, landmark_count(modes))
    landmarks, factor = _independent(kernel, points[chosen])
    gram = np.zeros_like(factor, order="F")
    for rows, block in _blocks(kernel, points, landmarks):
        # Whitening before squaring keeps the small eigenvalues of a smooth kernel accurate.
        features = linalg.blas.dtrsm(1.0, factor, block.T, lower=True, overwrite_b=True)
        _require_definite(np.einsum("ij,ij->j", features, features), variances[rows], variances)
        features *= np.sqrt(weights[rows])
        gram = linalg.blas.dsyrk(1.0, features, 1.0, gram, lower=True, overwrite_c=True)
    directions = leading_eigenvectors(gram, modes)
    mixing = linalg.solve_triangular(factor, directions, lower=True, trans="T")
    columns = np.empty((len(points), mixing.shape[1]))
    for rows, block in _blocks(kernel, points, landmarks):
        np.matmul(block, mixing, out=columns[rows])
    return ordered_basis(columns, weights, float(weights @ variances))


def landmark_count(modes: int) -> int:
    """Return the number of points on which this many modes are computed."""
    return max(2000, 4 * modes)


def spread_out(points: Floats, count: int) -> list[int]:
    """Pick each point farthest from those before, so that a refined region gets no extra share."""
    axes = np.ascontiguousarray(points.T)
    gaps = np.full(len(points), np.inf)
    chosen = [0]
    while len(chosen) < count:
        np.minimum(gaps, sum((axis - axis[chosen[-1]]) ** 2 for axis in axes), out=gaps)
        chosen.append(int(gaps.argmax()))
    return chosen


def _independent(kernel: Kernel, candidates: Floats) -> tuple[Floats, Floats]:
    """Return the landmarks that the others do not determine, and their Cholesky factor."""
    matrix = kernel(candidates, candidates)
    tolerance = 1e-11 * matrix.diagonal().max()
    factor, pivots, rank, _ = linalg.lapack.dpstrf(matrix, tol=tolerance, lower=True)
    if rank == 0:
        raise InputError("The kernel gives no variance, so there is nothing to infer.")
    return candidates[pivots[:rank] - 1], np.asfortranarray(np.tril(factor[:rank, :rank]))


def _blocks(kernel: Kernel, points: Floats, landmarks: Floats) -> Iterator[tuple[slice, Floats]]:
    for start in range(0, len(points), _ROWS):
        rows = slice(start, start + _ROWS)
        yield rows, kernel(points[rows], landmarks)


def _require_definite(explained: Floats, variances: Floats, all_variances: Floats) -> None:
    if np.any(explained > variances + 1e-5 * all_variances.max()):
        raise InputError(
            "The kernel is not positive semi-definite on these points, so it is no covariance. "
            "Check its formula, and that it is valid in this many dimensions."
        )
