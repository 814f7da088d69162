"""Any likelihood of predictions as least squares, which is what a linear model can use."""

import numpy as np

from fes_mpi.core.arrays import Floats, Parameters
from fes_mpi.model.batch import Batch
from fes_mpi.model.likelihoods import Likelihood
from fes_mpi.model.problem import Problem

_CALLS_PER_OUTPUT = 6
_SECANT = 0.3  # times the noise, to either side
_NEAR = 0.01  # nats below the peak, within which a datum has its usual weight


def outputs_of(problem: Problem, z: Floats, predictions: Floats) -> Floats:
    """Return what warm-up keeps of solver calls, (n, outputs).

    That is residuals r with a log-likelihood of about -|r|² / 2, if there is a noise model. If not,
    it is the predictions themselves, for `regressed`.
    """
    noise = problem.likelihood
    if not isinstance(noise, Likelihood):
        return predictions
    scalars = {name: problem.space.values_of(name, z) for name in noise.scalar_names}
    with np.errstate(all="ignore"):
        return noise.root_deviances(predictions, scalars)


def misfits_of(problem: Problem, calls: Batch) -> Floats:
    """Return each call's root mean square residual, (n,), in units of the noise."""
    return np.sqrt(np.square(outputs_of(problem, calls.z, calls.predictions)).mean(axis=1))


class Reweighting:
    """Iteratively reweighted least squares, for a noise model that is not plain, at some scalars.

    The squares have the likelihood's own gradient, so steps end where that balances the prior's.
    And they always pull toward its peak, so steps cannot run away where it is not concave.

    Attributes
    ----------
    peak : (n, observed)
        The deviations at its top, by a secant step from the data.
    """

    @np.errstate(all="ignore")
    def __init__(self, noise: Likelihood, scalars: Parameters) -> None:
        self._noise, self._scalars = noise, scalars
        rows = max(map(len, scalars.values()), default=1)
        self._scales = np.broadcast_to(noise.scales(scalars), (rows, len(noise.sides)))
        self.peak, self._usual = np.zeros(self._scales.shape), np.ones(1)
        if not noise.is_correlated:
            below, above = (self._slopes(s * _SECANT * self._scales) for s in (-1, 1))
            self._usual = np.where(below > above, (below - above) / (2 * _SECANT), 1)
            peak = self._scales * (below + above) / (2 * self._usual)
            is_higher = noise.continued(peak, scalars) > noise.continued(self.peak, scalars)
            self.peak[is_higher] = peak[is_higher]

    @np.errstate(all="ignore")
    def weights(self, deviations: Floats) -> Floats:
        """Return those of the squares of ``over_noise(deviations - peak)``, (n, observed)."""
        away, noise = deviations - self.peak, self._noise
        products = -away * noise.slopes(deviations, self._scalars)[1]
        squares = np.square(noise.over_noise(away, self._scalars))
        if noise.is_correlated:
            products, squares = (each.sum(axis=-1, keepdims=True) for each in (products, squares))
        weights = (products + _NEAR) / (squares + _NEAR / self._usual)
        weights = np.where((weights > 0) & (weights < np.inf), weights, self._usual)
        return weights * (deviations * noise.sides >= 0)

    def _slopes(self, deviations: Floats) -> Floats:
        return self._noise.slopes(deviations, self._scalars)[1] * self._scales


def regressed(predictions: Floats, log_likelihood: Floats) -> Floats:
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
