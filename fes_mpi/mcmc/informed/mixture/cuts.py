"""Where a region might be cut in two."""

import numpy as np

from fes_mpi.core.arrays import Floats
from fes_mpi.mcmc.informed.mixture.regression import LinearModel
from fes_mpi.mcmc.informed.mixture.samples import Calls, States, effective_size, moments

_LEADING_MODES = 12  # in which clusters of a field are sought
_CURVED_OUTPUTS = 6


def two_means(values: Floats, weights: Floats, fewest: int) -> tuple[Floats, Floats]:
    """Divide each column of `values`, (n, columns), into two clusters of at least `fewest` points.

    Returns
    -------
    thresholds : (columns,)
    gains : (columns,)
        What two normal laws gain over one, in nats a point, less what chance may give.
    """
    order = np.argsort(values, axis=0)
    values = np.take_along_axis(values, order, axis=0)
    size, weights = effective_size(weights), weights[order] / weights.sum()
    centred = values - np.vecdot(weights.T, values.T)
    sums = np.array([weights, weights * centred, weights * centred**2])
    lower = sums.cumsum(axis=1)[:, fewest - 1 : -fewest]
    upper = sums[:, ::-1].cumsum(axis=1)[:, ::-1][:, fewest : len(values) + 1 - fewest]
    between = lower[1] ** 2 / np.maximum(lower[0] * upper[0], 1e-12)
    cut, column = between.argmax(axis=0), np.arange(values.shape[1])

    variance = np.maximum(sums[2].sum(axis=0), 1e-100)
    gains = np.full(len(column), -4 / size)
    for share, first, second in (lower[:, cut, column], upper[:, cut, column]):
        share = np.maximum(share, 1e-12)
        within = (second / share - (first / share) ** 2) / variance
        gains += share * (np.log(share) - np.log(np.maximum(within, 1e-4)) / 2)
    return (values[cut + fewest - 1, column] + values[cut + fewest, column]) / 2, gains


def field_directions(states: States, calls: Calls, model: LinearModel, scalars: int) -> Floats:
    """Return unit vectors, (n, width), along which the leading modes may fall into clusters."""
    width = states.x.shape[1]
    leading = slice(scalars, min(scalars + _LEADING_MODES, width))
    modes = np.eye(width)[leading]
    if len(modes) == 0:
        return modes
    principal = np.linalg.eigh(moments(states.x[:, leading], states.weights)[1])[1].T
    found = [np.eye(len(modes)), principal]
    if calls.residuals.size:
        found.append(_curved_directions(calls.x[:, leading], model.errors(calls)))
    return np.vstack(found) @ modes


def _curved_directions(x: Floats, errors: Floats) -> Floats:
    """Return the principal Hessian direction (Li, 1992) of each output that is fitted worst."""
    mean, covariance = moments(x, np.ones(len(x)))
    variances, axes = np.linalg.eigh(covariance)
    whitening = axes / np.sqrt(np.maximum(variances, 1e-12))
    white = (x - mean) @ whitening
    worst = errors[:, np.argsort(errors.var(axis=0))[-_CURVED_OUTPUTS:]]
    curvatures, bends = np.linalg.eigh((white.T * (worst - worst.mean(axis=0)).T[:, None]) @ white)
    strongest = bends[np.arange(len(bends)), :, np.abs(curvatures).argmax(axis=1)] @ whitening.T
    return strongest / np.linalg.norm(strongest, axis=1, keepdims=True)
