"""Ensemble Kalman steps, which find the data in a few rounds even from far out in the prior.

Each point is moved by its own residuals, so a poor linear model slows the steps but does not
mislead them, as it would draws of its posterior.
"""

import numpy as np
from scipy import linalg

from fes_mpi.core.arrays import Floats
from fes_mpi.mcmc.informed.surrogate.linear import principal_axes

STEPS = 7
_INFLATION = 4.0  # of the noise's variance in a step, as in ES-MDA (Emerick and Reynolds, 2013)
_RIDGES = 10.0 ** np.arange(-6, 1, 0.5)  # over the design's largest square singular value
_DIAGONAL_SHARE = 0.1
_WILD = 2.0  # times the median, to which longer residuals are cut
_TOUCHED = 1e-9  # a fall in the prior's variance that is more than rounding


def kalman_step(
    x: Floats,
    residuals: Floats,
    moved: np.ndarray,
    decay: Floats,
    gained: Floats,
    rng: np.random.Generator,
) -> tuple[Floats, Floats]:
    """Return where the rows `moved` of some calls go, and the new `gained`.

    Parameters
    ----------
    x, residuals : (n, width), (n, observations)
        The calls that the linear model is fitted to, with residuals in units of the noise.
    decay : (width,)
        See `Layout`.
    gained : (k, width)
        The covariance that earlier steps have left is I - gained.T @ gained.
    """
    lengths = np.linalg.norm(residuals, axis=1, keepdims=True) + 1e-300
    residuals = residuals * np.minimum(_WILD * np.median(lengths) / lengths, 1)
    residuals = residuals @ principal_axes(residuals, 0.0, len(residuals))
    slopes, errors = _linear_fit((x - x.mean(axis=0)) * decay, residuals - residuals.mean(axis=0))
    slopes *= decay[:, np.newaxis]
    misses = errors[moved].T @ errors[moved] / len(moved)
    misses += _DIAGONAL_SHARE * (np.diag(misses.diagonal()) - misses)
    products = slopes - gained.T @ (gained @ slopes)
    total = slopes.T @ products + misses
    # The second term outweighs rounding, where the data are very precise.
    total += np.diag(_INFLATION + 1e-12 * total.diagonal())
    root = linalg.cholesky(total, lower=True)
    gain = linalg.solve_triangular(root, products.T, lower=True)
    surprises = np.sqrt(_INFLATION) * rng.standard_normal(residuals[moved].shape) - residuals[moved]
    places = x[moved] + linalg.solve_triangular(root, surprises.T, lower=True).T @ gain
    _, sizes, axes = np.linalg.svd(np.vstack([gained, gain]), full_matrices=False)
    # Steps stay in the span of the calls, so without fresh draws no new direction would be tried.
    touched, change = axes[sizes**2 > _TOUCHED], rng.standard_normal(places.shape) - places
    return places + change - change @ touched.T @ touched, sizes[:, np.newaxis] * axes


def _linear_fit(design: Floats, targets: Floats) -> tuple[Floats, Floats]:
    """Return the slopes and the leave-one-out errors, with the ridge that makes those least."""
    left, sizes, right = np.linalg.svd(design, full_matrices=False)
    projected = left.T @ targets

    def errors(ridge: float) -> Floats:
        kept = sizes**2 / (sizes**2 + ridge)
        leverages = 1 / len(design) + np.square(left) @ kept
        return (targets - (left * kept) @ projected) / (1 - leverages)[:, np.newaxis]

    ridge = min(_RIDGES * sizes[0] ** 2, key=lambda each: float(np.square(errors(each)).sum()))
    return (right.T * (sizes / (sizes**2 + ridge))) @ projected, errors(ridge)
