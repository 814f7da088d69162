"""Any likelihood of predictions as least squares, which is what a linear model can use."""

import numpy as np

from fes_mpi.core.arrays import Floats
from fes_mpi.model.batch import Batch
from fes_mpi.model.likelihoods import Likelihood
from fes_mpi.model.problem import Problem
from fes_mpi.model.space import Space

_CALLS_PER_OUTPUT = 6


def outputs_of(problem: Problem, z: Floats, predictions: Floats) -> Floats:
    """Return what warm-up keeps of solver calls, (n, outputs).

    That is residuals r with a log-likelihood of about -|r|² / 2, if there is a noise model. If not,
    it is the predictions themselves, for `stand_in`.
    """
    noise = problem.likelihood
    if not isinstance(noise, Likelihood):
        return predictions
    with np.errstate(all="ignore"):
        scalars = _noise_scalars(noise, problem.space, z)
        residuals = noise.whiten(noise.deviations(predictions), scalars)
        # Signed roots of the deviance, so that an outlier pulls no harder than it should.
        each = (residuals / np.sqrt(noise.law.information))[..., np.newaxis]
        return np.sign(residuals) * np.sqrt(2 * noise.law.misfit(each))


def misfits_of(problem: Problem, calls: Batch) -> Floats:
    """Return each call's root mean square residual, (n,), in units of the noise."""
    return np.sqrt(np.square(outputs_of(problem, calls.z, calls.predictions)).mean(axis=1))


def stand_in(predictions: Floats, log_likelihood: Floats) -> Floats:
    """Return the residuals, (n, outputs), of the independent Gaussian noise that fits best.

    There are none if the calls are too few, or if no such noise explains the log-likelihood.
    """
    spread = predictions.std(axis=0)
    if len(predictions) < _CALLS_PER_OUTPUT * (len(spread) + 1) or not spread.any():
        return predictions[:, :0]
    scaled = (predictions - predictions.mean(axis=0))[:, spread > 0] / spread[spread > 0]
    design = np.column_stack([np.ones(len(scaled)), scaled, -(scaled**2) / 2])
    fit = np.linalg.lstsq(design, log_likelihood, rcond=1e-8)[0]
    if (log_likelihood - design @ fit).var() > log_likelihood.var() / 2:
        return predictions[:, :0]
    slopes, curvatures = np.split(fit[1:], 2)
    peaked = curvatures > 1e-3 * np.abs(slopes)
    roots = np.sqrt(curvatures[peaked])
    return scaled[:, peaked] * roots - slopes[peaked] / roots


def _noise_scalars(noise: Likelihood, space: Space, z: Floats) -> dict[str, Floats]:
    return {n: space.priors[n].to_physical(z[:, space.slices[n]]) for n in noise.scalar_names}
