"""A run's observation noise: to measure residuals by, and to add to predictions."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from fes_mpi.core.arrays import Definition, Flags, Floats, Parameters
from fes_mpi.model.correlation import INDEPENDENT
from fes_mpi.model.noise_models import NOISES, restored_noise

# Their log-likelihood is a constant less half the sum of the squared normal scores.
_NORMAL = ("gaussian", "correlated", "log-normal")


class Noise:
    """The noise model of a stored likelihood.

    Methods take `predictions` (row, datum), and as `levels` (row, parameter) the draws of
    `self.parameters` that go with them.

    Attributes
    ----------
    data, observed : (datum,)
        The observations, and which of them are present.
    model
        The `Likelihood` of those that are.
    parameters
        The scalar parameters that the noise reads.
    sides : (observed,)
        1 where the observation is an upper limit, -1 where it is a lower one, and else 0.
    """

    def __init__(self, definition: Definition) -> None:
        self.data = np.asarray(definition["data"])
        self.observed = ~np.isnan(self.data)
        self.model = restored_noise(definition)
        self.parameters, self.sides = list(self.model.scalar_names), self.model.sides
        self._definition, self._dof = definition, float(definition.get("dof", np.inf))
        # Seeded, so that the same run gives the same picture and the same file.
        self._rng = np.random.default_rng(0)

    def added_to(self, predictions: Floats, levels: Floats | None = None) -> Floats:
        """Return new data (row, datum), NaN where the observation is missing."""
        data = np.full(predictions.shape, np.nan)
        data[:, self.observed] = self.model.drawn(*self._given(predictions, levels), self._rng)
        return data

    def residuals(self, predictions: Floats, levels: Floats | None = None) -> Floats:
        """Return observed less predicted, (row, observed), each over its own noise's scale."""
        model, (predictions, scalars) = self.model, self._given(predictions, levels)
        if not (model.is_correlated or np.isfinite(self._dof)):
            return model.normal_scores(predictions, scalars)
        residuals = -model.deviations(predictions)
        return np.where(residuals * self.sides > 0, 0.0, residuals) / model.scales(scalars)

    def normal_scores(self, predictions: Floats, levels: Floats | None = None) -> Floats:
        """Return the residuals in a form in which the noise is independent and standard normal."""
        return self.model.normal_scores(*self._given(predictions, levels))

    def log_densities(self, predictions: Floats, levels: Floats | None = None) -> Floats:
        """Return the log-density of each present observation given the others, (row, observed).

        They add up to the log-likelihood unless the noise is correlated.
        """
        return self.model.log_densities(*self._given(predictions, levels))

    def tail(self, residuals: ArrayLike) -> Floats:
        """Return the chance that noise of unit scale exceeds the size of each residual."""
        return special.stdtr(self._dof, -np.abs(residuals))

    def unit_reach(self, chance: float) -> float:
        """Return what noise of unit scale exceeds with this chance."""
        return float(-special.stdtrit(self._dof, chance))

    def misfit_at(self, log_likelihood: Floats) -> Floats | None:
        """Return the root mean square of the normal scores, if the log-likelihood tells it."""
        if self.parameters or self._definition["noise"] not in _NORMAL:
            return None
        best = self.model(self.model.data[np.newaxis], {})[0]
        return np.sqrt(np.maximum(2 * (best - log_likelihood), 0) / len(self.sides))

    def correlated(self) -> Flags:
        """Tell which present observations have noise that is correlated with another's."""
        if (covariance := self._definition.get("covariance")) is not None:
            return np.count_nonzero(covariance, axis=0) > 1
        kernel_of = np.asarray(self._definition.get("kernel_of", INDEPENDENT))
        return np.broadcast_to(kernel_of != INDEPENDENT, len(self.sides))

    def _given(self, predictions: Floats, levels: Floats | None) -> tuple[Floats, Parameters]:
        columns = np.atleast_2d(levels).T if levels is not None and self.parameters else ()
        return predictions[:, self.observed], dict(zip(self.parameters, columns, strict=True))


def noise_of(definition: Definition) -> Noise | None:
    """Return the noise model, or None for a likelihood of the user's own."""
    return Noise(definition) if definition.get("noise") in NOISES else None
