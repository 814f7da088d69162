"""The anisotropy of a covariance that was given as a matrix, and so names no lengths."""

from collections.abc import Callable

import numpy as np
from scipy import linalg

from fes_mpi.core.arrays import Floats, Integers
from fes_mpi.priors.kernels import FunctionKernel, Kernel, probe_indices

# Weaker correlations may be the noise of an ensemble, or of a truncation.
_WEAKEST = 0.3
_DEGREE = 4
_FEWEST_PAIRS, _MOST_PAIRS = 30, 20_000
# The share of the squared distances that the correlations may leave unexplained.
_MISFIT = 0.5
# A ratio of lengths that the fit cannot tell from 1.
_ISOTROPIC = 1.2


def fitted_metric(
    points: Floats | None, variances: Floats, rows: Callable[[Integers], Floats]
) -> Kernel | None:
    """Return a kernel with the ellipses of a covariance's contours, or None for circles or none.

    Parameters
    ----------
    points, variances
        Shapes (n, d) and (n,).
    rows
        From k indices to those rows of the covariance, shape (k, n).
    """
    if points is None or np.count_nonzero(varies := np.ptp(points, axis=0) > 0) < 2:
        return None
    sides, probe = np.ptp(points, axis=0)[varies], probe_indices(len(points))
    with np.errstate(all="ignore"):
        correlations = rows(probe) / np.sqrt(np.outer(variances[probe], variances))
    pairs = np.argwhere((correlations > _WEAKEST) & (correlations < 1 - 1e-12))
    if len(pairs) < _FEWEST_PAIRS:
        return None
    first, second = pairs[:: 1 + len(pairs) // _MOST_PAIRS].T
    lags = (points[probe[first]] - points[second])[:, varies] / sides
    form = _quadratic_form(lags, np.sqrt(-np.log(correlations[first, second])))
    if form is None:
        return None
    scaling = np.zeros((len(sides), len(varies)))
    scaling[:, varies] = linalg.cholesky(form / form.trace()) / sides
    if np.linalg.cond(scaling[:, varies]) < _ISOTROPIC:
        return None

    def exponential(x: Floats, y: Floats) -> Floats:
        return np.exp(-np.linalg.norm((x[:, np.newaxis] - y) @ scaling.T, axis=2))

    kernel = FunctionKernel(exponential, len(varies), 1.0)
    kernel.lengths[varies] = 1 / np.linalg.norm(scaling[:, varies], axis=0)
    return kernel


def _quadratic_form(lags: Floats, decays: Floats) -> Floats | None:
    """Return the form (d, d) of lags (k, d) that comes nearest a polynomial in `decays` (k,)."""
    dimension = lags.shape[1]
    i, j = np.triu_indices(dimension)
    products, sizes, mixing = linalg.svd(lags[:, i] * lags[:, j], full_matrices=False)
    if sizes[-1] <= 1e-12 * sizes[0]:
        return None
    curves = linalg.orth(np.vander(decays / decays.max(), _DEGREE + 1))
    _, misfits, combinations = linalg.svd(
        products - curves @ (curves.T @ products), full_matrices=False
    )
    form = np.zeros((dimension, dimension))
    form[i, j] = (combinations[-1] / sizes) @ mixing
    form = (form + form.T) * np.sign(form.trace())
    return form if misfits[-1] < _MISFIT and linalg.eigvalsh(form)[0] > 0 else None
