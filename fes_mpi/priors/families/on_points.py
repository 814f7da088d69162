"""A family on any points: Cholesky factors of the covariance, in the modes of its average."""

from functools import lru_cache

import numpy as np
from scipy import linalg

from fes_mpi.core.arrays import Definition, Floats, Integers
from fes_mpi.core.errors import InputError
from fes_mpi.priors.dense import DenseBasis
from fes_mpi.priors.families.family import Family
from fes_mpi.priors.families.maps import TriangularMaps
from fes_mpi.priors.families.nodes import FINEST_STEP, tabulate
from fes_mpi.priors.families.roots import TriangularRoot
from fes_mpi.priors.families.span import KernelAt, Span, scatter
from fes_mpi.priors.families.spline import Spline
from fes_mpi.priors.kernels import Kernel
from fes_mpi.priors.truncated import kernel_basis, landmark_count, require_kernel_memory, spread_out

# White noise, as a share of the variance, that makes a smooth kernel's factor well defined.
_JITTER = 1e-9
_MOST_PROBED = 1024


def point_family(
    kernel_at: KernelAt,
    span: Span,
    points: Floats,
    weights: Floats,
    modes: int | None,
    tolerance: float,
    bound_truncation: bool,
) -> Family:
    """Return the family on points (n, d) with weights (n,); see `make_family`."""
    require_kernel_memory(len(points), modes)
    basis = kernel_basis(_Average(kernel_at, span, modes is None), points, weights, modes)
    if modes is not None and len(basis.eigenvalues) < modes:  # There is room for the tails' modes.
        basis = kernel_basis(_Average(kernel_at, span, True), points, weights, modes)
    truncated = len(basis.eigenvalues) == modes and modes < len(points)
    factors = _Factors(kernel_at, basis, points, weights if truncated else None, span, tolerance)
    fit = tabulate(factors, span, tolerance, FINEST_STEP)
    if fit is None:
        raise InputError(
            f"The covariance cannot be interpolated over {span} to {tolerance:g} of its variance. "
            "Raise tolerance, or check that the kernel is continuous in what is unknown."
        )
    error = fit.error
    if truncated:
        error = max(error, factors.worst_error(fit.spline, span))
    if bound_truncation and error > tolerance:
        advice = span.advice(lambda part: factors.worst_error(fit.spline, part) <= tolerance)
        raise InputError(
            f"With {modes} modes the covariance is off by up to {error:.2g} of the variance over "
            f"{span}, and tolerance is {tolerance:g}. {advice} Or keep more modes, or raise "
            "tolerance."
        )
    return Family(basis, TriangularMaps(fit.spline), error)


class _Average(Kernel):
    """The prior's average kernel. With `whole`, its modes span those of the far tails too."""

    def __init__(self, kernel_at: KernelAt, span: Span, whole: bool) -> None:
        mixed, self._shares = span.mixture(16 if whole else 5, tails=whole)
        self._kernels = list(map(kernel_at, mixed))
        self.lengths = kernel_at(span.lattice([0])[0]).lengths

    def definition(self, probe: Floats) -> Definition:
        """Return nothing: the kernels that it averages define it."""
        return {}

    def _evaluate(self, x: Floats, y: Floats) -> Floats:
        terms = [kernel(x, y) for kernel in self._kernels]
        return np.asarray(np.tensordot(self._shares, terms, 1), float)


class _Factors:
    """The packed Cholesky factor of the covariance of a field's coordinates in a basis.

    With `weights`, the basis holds only part of the field: its least-squares fit, at landmarks if
    the points are many. `error` then leaves out what is dropped.
    """

    def __init__(
        self,
        kernel_at: KernelAt,
        basis: DenseBasis,
        points: Floats,
        weights: Floats | None,
        span: Span,
        tolerance: float,
    ) -> None:
        self._kernel_at, self._truncated = kernel_at, weights is not None
        self._jitter = min(_JITTER, tolerance / 10)
        scaled = points / kernel_at(span.lattice([0])[0]).lengths
        chosen, root = np.arange(len(points)), np.ones(len(points))
        if weights is not None:
            chosen, shares = _landmarks(scaled, weights, len(basis.eigenvalues))
            root = np.sqrt(np.maximum(shares / shares.mean(), 1e-6))
        # Orthonormal columns times a lower triangle: factoring in the former is well conditioned.
        columns, upper = linalg.qr(root[:, None] * basis.modes[chosen, ::-1], mode="economic")
        signs = np.sign(upper.diagonal())
        self._projection = np.ascontiguousarray((root[:, None] * columns * signs)[:, ::-1])
        self._lower = np.ascontiguousarray((signs[:, None] * upper)[::-1, ::-1])
        self._landmarks = points[chosen]
        probe = _probe(scaled)
        self._probe, self._rows = points[probe], basis.rows(probe)
        self._cached = lru_cache(maxsize=64 if self._truncated else 0)(self._entries)

    def entries(self, values: Floats) -> Floats:
        """See `Tabulated`."""
        return self._cached(tuple(values))

    def error(self, values: Floats, entries: Floats) -> float:
        """See `Tabulated`."""
        if not self._truncated:
            return self._kernel_error(values, entries)
        difference = self._covariance(entries) - self._covariance(self.entries(values))
        return float(
            np.abs(difference).max() / self._kernel_at(values).variances(self._probe).max()
        )

    def worst_error(self, spline: Spline, span: Span) -> float:
        """Return a spline's largest error against the kernel itself, over a range."""
        return max(self._kernel_error(values, spline(values)) for values in span.throughout())

    def _entries(self, values: tuple[float, ...]) -> Floats:
        covariance = self._kernel_at(np.array(values))(self._landmarks, self._landmarks)
        projected = self._projection.T @ covariance @ self._projection
        projected[np.diag_indices_from(projected)] += self._jitter * covariance.diagonal().max()
        try:
            factor = linalg.cholesky(projected, lower=True, overwrite_a=True)
        except linalg.LinAlgError:
            raise InputError(
                f"At {', '.join(f'{value:.3g}' for value in values)} the kernel is not positive "
                "semi-definite on these points, so it is no covariance. Check its formula, and "
                "that it is valid in this many dimensions."
            ) from None
        return TriangularRoot.pack(linalg.solve_triangular(self._lower, factor, lower=True))

    def _covariance(self, entries: Floats) -> Floats:
        factor = linalg.blas.dtrmm(1.0, TriangularRoot(entries).matrix().T, self._rows.T)
        return factor.T @ factor

    def _kernel_error(self, values: Floats, entries: Floats) -> float:
        exact = self._kernel_at(values)(self._probe, self._probe)
        return float(np.abs(self._covariance(entries) - exact).max() / exact.diagonal().max())


def _landmarks(points: Floats, weights: Floats, modes: int) -> tuple[Integers, Floats]:
    """Return well-spread points, each with the weight of all that are nearest to it."""
    from scipy.spatial import KDTree

    if len(points) <= landmark_count(modes):
        return np.arange(len(points)), weights
    chosen = np.unique(spread_out(points, landmark_count(modes)))
    nearest = KDTree(points[chosen]).query(points)[1]
    return chosen, np.asarray(np.bincount(nearest, weights, len(chosen)), float)


def _probe(points: Floats) -> Integers:
    """Return all points if they are few; else outlying ones, others, and their neighbours."""
    from scipy.spatial import KDTree

    if len(points) <= _MOST_PROBED:
        return np.arange(len(points))
    others = (scatter(_MOST_PROBED // 4, 1)[:, 0] * len(points)).astype(int)
    chosen = np.union1d(spread_out(points, _MOST_PROBED // 4), others)
    return np.union1d(chosen, KDTree(points).query(points[chosen], 2)[1])
