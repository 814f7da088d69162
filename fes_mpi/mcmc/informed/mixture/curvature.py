"""The quadratic part of a linear model's error, as a shear that cancels it."""

from dataclasses import replace

import numpy as np

from fes_mpi.core.arrays import Floats
from fes_mpi.mcmc.informed.mixture.regression import LinearModel, cross_validated_ridge, regress
from fes_mpi.mcmc.informed.mixture.samples import Calls, moments
from fes_mpi.mcmc.informed.mixture.shear import Shear

_MOST_OUTPUTS, _MOST_INPUTS = 8, 36
_FEWEST_COLUMNS = 64  # a coordinate may bend the outputs and yet have no slope
_CALLS_PER_TERM = 12
_LEAST_ERROR = 0.05  # a variance, over the noise's


def model_behind(shear: Shear, calls: Calls, decay: Floats) -> LinearModel:
    """Return the model of the straightened calls, with the error that it has without the shear.

    Calls that follow a curved ridge closely show no slope across it until they are straightened.
    """
    blind = LinearModel.blind(calls.residuals.shape[1], len(decay))
    model = regress(replace(calls, x=shear.apply(calls.x)), blind, decay)
    mean, covariance = moments(model.errors(calls), np.ones(len(calls)))
    return replace(model, offset=model.offset + mean, error_covariance=covariance)


def fit_shear(model: LinearModel, calls: Calls, anchored: int, decay: Floats) -> Shear | None:
    """Return the shear that best cancels the model's largest errors, if any can.

    It leaves the first `anchored` coordinates where they are.
    """
    variances, axes = np.linalg.eigh(model.error_covariance)
    axes = axes[:, variances > _LEAST_ERROR][:, -_MOST_OUTPUTS:]
    free = model.jacobian * (np.arange(len(decay)) >= anchored)
    columns = min(max(model.columns, _FEWEST_COLUMNS), len(decay))
    shifted, unshifted = _span_and_complement(_responses(free, axes), columns)
    count = min(_MOST_INPUTS, len(unshifted), int(np.sqrt(2 * len(calls) / _CALLS_PER_TERM)))
    if not len(shifted) or not count:
        return None

    inputs = _largest_changes(calls.x, unshifted, decay, count)
    place = calls.x @ inputs.T
    centre = place.mean(axis=0)
    first, second = np.triu_indices(count)
    terms = (place - centre)[:, first] * (place - centre)[:, second]
    # In the posterior the shifted coordinates follow the error, which flattened their slopes.
    linear = calls.x @ shifted.T
    scales = terms.std(axis=0).max() / np.maximum(linear.std(axis=0), 1e-12)
    design, errors = np.hstack([terms, linear * scales]), model.errors(calls) @ axes
    fit, _ = cross_validated_ridge(
        design - design.mean(axis=0), errors - errors.mean(axis=0), calls
    )
    curvatures, slopes = np.vsplit(fit, [len(first)])

    forms = np.zeros((axes.shape[1], count, count))
    forms[:, first, second] = curvatures.T
    outputs = _responses(free + axes @ (slopes.T * scales) @ shifted, axes) @ shifted.T @ shifted
    return Shear(inputs, centre, forms, terms.mean(axis=0) @ curvatures, outputs)


def _responses(jacobian: Floats, axes: Floats) -> Floats:
    """Return how far a unit error along each axis moves the posterior's mean, (axes, width)."""
    return axes.T @ np.linalg.solve(np.eye(len(jacobian)) + jacobian @ jacobian.T, jacobian)


def _span_and_complement(rows: Floats, columns: int) -> tuple[Floats, Floats]:
    """Return orthonormal bases of the rows' span and of the rest of the leading `columns`."""
    basis = np.zeros((columns, rows.shape[1]))
    _, sizes, basis[:, :columns] = np.linalg.svd(rows[:, :columns])
    rank = int((sizes > 1e-10 * sizes.max(initial=0)).sum())
    return basis[:rank], basis[rank:]


def _largest_changes(x: Floats, basis: Floats, decay: Floats, count: int) -> Floats:
    """Return the rows, in the span of `basis`, that measure the parameters' largest changes."""
    scaled = decay[:, np.newaxis] * basis.T @ basis
    covariance = scaled @ moments(x, np.ones(len(x)))[1] @ scaled.T
    return np.linalg.eigh(covariance)[1][:, -count:].T @ scaled
