"""A run's observation noise: to measure residuals by, and to add to predictions."""

import math
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg, special

from fes_mpi.core.arrays import Definition, Floats
from fes_mpi.model.noise_scales import KNOWN


class Noise:
    """The noise model of a stored likelihood.

    Methods take `predictions` (row, datum), and as `levels` (row, parameter) the draws of
    `self.parameters` that go with them.

    Attributes
    ----------
    data, observed : (datum,)
        The observations, and which of them are present.
    parameters
        The scalar parameters that scale the noise.
    sides : (observed,)
        1 where the observation is an upper limit, -1 where it is a lower one, and else 0.
    """

    def __init__(self, definition: Definition) -> None:
        self.data = np.asarray(definition["data"])
        self.observed = ~np.isnan(self.data)
        self.sides = np.broadcast_to(definition.get("limits", 0.0), int(self.observed.sum()))
        self._dof = float(definition.get("dof", np.inf))
        self._scale = definition.get("sd", definition.get("scale", 1.0))
        self.parameters = str(definition["levels"]).split(", ") if "levels" in definition else []
        self._level_of = np.asarray(definition.get("level_of", [0]))
        if isinstance(self._scale, str):
            self.parameters, self._scale = [self._scale], 1.0
        self._factor = None  # of the correlation
        if (covariance := definition.get("covariance")) is not None:
            self._scale = np.sqrt(np.diagonal(covariance))
            self._factor = np.linalg.cholesky(np.asarray(covariance)) / self._scale[:, np.newaxis]
        # Seeded, so that the same run gives the same picture and the same file.
        self._rng = np.random.default_rng(0)

    def added_to(self, predictions: Floats, levels: Floats | None = None) -> Floats:
        """Return new data (row, datum), NaN where the observation is missing."""
        shape = (len(predictions), int(self.observed.sum()))
        if np.isfinite(self._dof):
            noise = self._rng.standard_t(self._dof, shape)
        else:
            noise = self._rng.standard_normal(shape)
        if self._factor is not None:
            noise = noise @ self._factor.T
        data = np.full(predictions.shape, np.nan)
        data[:, self.observed] = predictions[:, self.observed] + noise * self._size(levels)
        return data

    def residuals(self, predictions: Floats, levels: Floats | None = None) -> Floats:
        """Return observed less predicted, (row, observed), each over its own noise's scale."""
        residuals = (self.data - predictions)[:, self.observed]
        return np.where(residuals * self.sides > 0, 0.0, residuals) / self._size(levels)

    def normal_scores(self, predictions: Floats, levels: Floats | None = None) -> Floats:
        """Return the residuals in a form in which the noise is independent and standard normal."""
        residuals = self.residuals(predictions, levels)
        if self._factor is not None:
            return linalg.solve_triangular(self._factor, residuals.T, lower=True).T
        if np.isfinite(self._dof):
            return np.copysign(special.ndtri(np.maximum(self.tail(residuals), 1e-300)), residuals)
        return residuals

    def log_densities(self, predictions: Floats, levels: Floats | None = None) -> Floats:
        """Return the log-density of each present observation given the others, (row, observed).

        They add up to the log-likelihood unless the noise is correlated.
        """
        residuals, scales = self.residuals(predictions, levels), self._size(levels)
        if self._factor is not None:
            roots = np.sqrt(self._precision.diagonal())
            residuals, scales = residuals @ self._precision / roots, scales / roots
        if np.isfinite(dof := self._dof):
            constant = -0.5 * math.log(dof) - special.betaln(0.5, dof / 2)
            return constant - (dof + 1) / 2 * np.log1p(residuals**2 / dof) - np.log(scales)
        return -(residuals**2) / 2 - np.log(math.sqrt(2 * math.pi) * scales)

    def tail(self, residuals: ArrayLike) -> Floats:
        """Return the chance that noise of unit scale exceeds the size of each residual."""
        return special.stdtr(self._dof, -np.abs(residuals))

    def unit_reach(self, chance: float) -> float:
        """Return what noise of unit scale exceeds with this chance."""
        return float(-special.stdtrit(self._dof, chance))

    def reach(self, chance: float, levels: ArrayLike | None = None) -> Floats:
        """Return what the noise of each present observation exceeds with this chance."""
        return self.unit_reach(chance) * self._size(levels)

    def misfit_at(self, log_likelihood: Floats) -> Floats | None:
        """Return the root mean square of the normal scores, if the log-likelihood tells it."""
        if self.parameters or np.isfinite(self._dof):
            return None
        scales = self._size(None) * (1 if self._factor is None else self._factor.diagonal())
        best = -np.log(math.sqrt(2 * math.pi) * scales).sum()
        return np.sqrt(np.maximum(2 * (best - log_likelihood), 0) / len(scales))

    @cached_property
    def _precision(self) -> Floats:
        """The inverse of the correlation."""
        return linalg.cho_solve((self._factor, True), np.eye(len(self.sides)))

    def _size(self, levels: ArrayLike | None) -> Floats:
        if not self.parameters:
            return np.asarray(self._scale)
        sampled = np.take(np.asarray(levels), self._level_of, axis=-1)
        return np.where(self._level_of == KNOWN, 1.0, sampled) * np.asarray(self._scale)


def noise_of(definition: Definition) -> Noise | None:
    """Return the noise model, or None for a likelihood of the user's own."""
    return Noise(definition) if definition.get("noise") in ("gaussian", "student-t") else None
