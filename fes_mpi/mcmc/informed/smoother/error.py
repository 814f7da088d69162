"""How far the realisations are from the posterior."""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from fes_mpi.core.arrays import Floats
from fes_mpi.mcmc.informed.smoother.linearisation import Linearisation
from fes_mpi.mcmc.informed.smoother.noise import Noise
from fes_mpi.mcmc.informed.smoother.update import Perturbations, gauss_newton
from fes_mpi.model.batch import Batch

_FALSE_ALARMS = 0.05  # coordinates that pass for informed by chance
_MOST_BENT = 0.4  # sds, to which the estimate of the bend's effect levels off
_SD_PER_MEAN = 0.25  # the ratio of their errors, as the benchmark finds it


class Errors(NamedTuple):
    """Those that `fes_mpi.storage.approximation` describes."""

    mean: float
    sd: float
    output: float


def errors_of(
    fit: Linearisation, noise: Noise, calls: Batch, drawn: Perturbations, variances: Floats
) -> Errors:
    """Return those of the members' `calls`. `variances` are the coordinates' in the prior.

    A mean is off by what a further, undamped step would change; by the part of its shift that the
    slopes do not account for; by the pull of the data on wrong slopes, and on slopes that differ
    between the members; and by chance.
    """
    z, residuals, kernel = calls.z, noise.residuals(calls.predictions), fit.kernel
    update, count = gauss_newton(fit, noise, z, residuals, drawn, 0.0), len(z)
    spreads = z.var(axis=0, ddof=1) + 1e-300
    settled = np.minimum((z + update.steps).var(axis=0, ddof=1) + 1e-300, spreads)
    unresolved = np.maximum(1 - kernel.slopes * kernel.information, 0)
    force = update.forces.mean(axis=0)
    pull = force @ fit.covariance @ force * np.minimum(settled, 1)
    squares = np.square(update.steps.mean(axis=0)) / settled
    squares += np.square(unresolved * (z.mean(axis=0) - drawn.anchors.mean(axis=0)))
    squares += pull * kernel.slopes * unresolved
    distance = np.mean(np.square(z - fit.design.centre) @ kernel.metric)
    bent = np.average(
        2 * kernel.bend * distance * kernel.metric * pull, weights=variances * spreads
    )

    informed = special.chdtr(count - 1, (count - 1) * settled) < _FALSE_ALARMS / len(spreads)
    overall = float(np.average(squares, weights=variances * spreads))
    square = max(overall, squares[informed].mean() if informed.any() else 0.0)
    square += bent / (1 + bent / _MOST_BENT**2)
    unfitted = _square_shift(residuals, residuals + update.changes @ fit.basis.T)
    return Errors(
        math.sqrt(square + 1 / count),
        math.sqrt(_SD_PER_MEAN**2 * square + 1 / (2 * count)),
        math.sqrt(overall + unfitted + 1 / count),
    )


def _square_shift(residuals: Floats, targets: Floats) -> float:
    """Return the mean square distance of their means, in the sds of the targets that vary."""
    widths = targets.std(axis=0)
    varies = widths > 1e-6 * widths.max()
    shifts = (targets - residuals).mean(axis=0)[varies] / widths[varies]
    return float(np.square(shifts).sum() / max(len(shifts), 1))
