"""Karhunen-Loeve modes that are held as a matrix."""

import warnings
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from fes_mpi.core.arrays import Floats, Integers, NamedArrays
from fes_mpi.core.errors import InputError
from fes_mpi.core.memory import require_memory

#: An eigenvalue below this share of the largest is rounding noise.
NEGLIGIBLE = 1e-14
# A matrix saved with six digits is this far from positive semi-definite, by its largest eigenvalue.
_INDEFINITE = 1e-5
# Entries of the basis that stay in the cache while a batch passes over them.
_CACHED = 2**16
# Matrices of n x n that are alive at once in `decompose`.
_COPIES = 6
# Points beyond which `decompose` would leave the user waiting without a word.
_SLOW = 8000


@dataclass(frozen=True, eq=False)
class DenseBasis:
    """Scaled modes, sqrt(eigenvalue) times eigenfunction, as the columns of an (n, k) matrix."""

    modes: Floats
    eigenvalues: Floats
    variance_kept: float

    @classmethod
    def restore(cls, arrays: NamedArrays) -> "DenseBasis":
        """Return the basis on stored arrays, without copying them."""
        return cls(arrays["modes"], arrays["eigenvalues"], float(arrays["variance_kept"][0]))

    def arrays(self) -> NamedArrays:
        """Return what `restore` needs."""
        kept = np.array([self.variance_kept])
        return {"modes": self.modes, "eigenvalues": self.eigenvalues, "variance_kept": kept}

    def synthesize(self, z: Floats) -> Floats:
        """Map C-ordered coordinates (batch, k) to values (batch, n).

        A matrix product would be faster, but a row's last bits would depend on the batch.
        """
        if self.modes.size <= _CACHED:
            return np.matvec(self.modes, z)
        values = np.empty((len(z), len(self.modes)))
        rows = max(8, _CACHED // self.modes.shape[1] // 8 * 8)
        for start in range(0, len(self.modes), rows):
            piece = slice(start, start + rows)
            np.matvec(self.modes[piece], z, out=values[:, piece])
        return values

    def transposed(self, values: Floats) -> Floats:
        """Apply the transpose of the synthesis: values (n,) to coordinates (k,)."""
        return np.vecmat(values, self.modes)

    def rows(self, cells: Integers) -> Floats:
        """Return the rows (m, k) of the synthesis that give the values at m points."""
        return self.modes[cells]

    def fit(self, values: Floats, weights: Floats) -> Floats:
        """Return the coordinates (batch, k) whose fields are nearest to values (batch, n)."""
        # The floor lets a point of no weight decide the modes that only it sees.
        root = np.sqrt(np.maximum(weights, 1e-12 * weights.max()))
        return linalg.lstsq(root[:, None] * self.modes, (root * values).T, overwrite_a=True)[0].T


def require_dense_memory(count: int) -> None:
    """Refuse a full decomposition on `count` points if it cannot fit."""
    require_memory(
        8 * _COPIES * count**2,
        f"Keeping every mode of a field on {count:,} points",
        "Give a kernel and keep its leading modes (modes=500, say), "
        "or use GaussianField.on_grid for a regular grid.",
    )


def decompose(covariance: Floats, weights: Floats, modes: int | None) -> DenseBasis:
    """Return the L2 eigenfunctions of an (n, n) covariance: the leading `modes`, or all.

    The modes are a rotation of a square root of the covariance. So they reproduce it at every
    point, even where the weight or the variance is many orders below the others.
    """
    if len(covariance) > _SLOW:
        warnings.warn(
            f"Decomposing a covariance on {len(covariance):,} points takes minutes or more. "
            "A kernel with modes=500, say, or GaussianField.on_grid is much faster.",
            stacklevel=2,
        )
    root = square_root(covariance)
    weighted = np.sqrt(weights)[:, None] * root
    gram = weighted.T @ weighted
    del weighted
    columns = root @ leading_eigenvectors(gram, modes)
    total = None if columns.shape == root.shape else float(weights @ covariance.diagonal())
    return ordered_basis(columns, weights, total)


def leading_eigenvectors(matrix: Floats, count: int | None) -> Floats:
    """Return a symmetric matrix's eigenvectors as columns, the largest eigenvalue first."""
    vectors = linalg.eigh(matrix, driver="evd", overwrite_a=True, check_finite=False)[1]
    return np.ascontiguousarray(vectors[:, ::-1][:, :count])


def ordered_basis(modes: Floats, weights: Floats, total_variance: float | None) -> DenseBasis:
    """Sort the scaled modes (n, k) by variance and fix their signs, in place.

    `total_variance` is the weighted sum of the prior's variances, or None if no mode was dropped.
    """
    variances = np.einsum("i,ij,ij->j", weights, modes, modes)
    order = np.argsort(-variances, kind="stable")
    # A ramp, unlike a constant, gives the odd modes of a symmetric domain a sign too.
    signs = np.where((weights * np.linspace(2, 1, len(modes))) @ modes < 0, -1.0, 1.0)
    for piece in np.array_split(modes, 1 + modes.size // _CACHED):
        piece[:] = (piece * signs)[:, order]
    kept = min(1.0, variances.sum() / total_variance) if total_variance else 1.0
    return DenseBasis(modes, variances[order], float(kept))


def square_root(covariance: Floats) -> Floats:
    """Return F of shape (n, rank) with F F' = covariance."""
    variances = np.maximum(covariance.diagonal(), 0)
    if not variances.any():
        raise InputError("The covariance is zero, so there is nothing to infer. Check its scale.")
    sd = np.sqrt(variances)
    # Conditioning on a point leaves only rounding noise in its row, which must not be scaled up.
    noisy = np.array([np.any(np.abs(row) > 1.001 * sd[i] * sd) for i, row in enumerate(covariance)])
    sd[noisy | (sd == 0)] = sd.max()
    correlation = covariance / sd / sd[:, None]
    root = _definite_root(correlation)
    if root is None:
        root = _semidefinite_root(correlation)
    root *= np.where(variances > 0, sd, 0)[:, None]
    return root


def _definite_root(matrix: Floats) -> Floats | None:
    """Return a Cholesky factor, or None if the matrix is singular to working precision."""
    factor, pivots, rank, _ = linalg.lapack.dpstrf(matrix, tol=1e-10, lower=True)
    return np.tril(factor)[np.argsort(pivots)] if rank == len(matrix) else None


def _semidefinite_root(matrix: Floats) -> Floats:
    values, vectors = linalg.eigh(matrix, driver="evd", overwrite_a=True, check_finite=False)
    if values[0] < -_INDEFINITE * values[-1]:
        raise InputError(
            "The covariance is not positive semi-definite: scaled to unit variances, its "
            f"eigenvalues run from {values[0]:.3g} to {values[-1]:.3g}. "
            "Check the formula, or save the matrix with more digits."
        )
    kept = values > NEGLIGIBLE * values[-1]
    return vectors[:, kept] * np.sqrt(values[kept])
