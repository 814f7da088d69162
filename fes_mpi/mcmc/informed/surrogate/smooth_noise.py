"""The noise model as the surrogate sees it: a smooth function of whitened residuals."""

from typing import NamedTuple

import numpy as np

from fes_mpi.core.arrays import Floats
from fes_mpi.model.likelihoods import Likelihood, StudentTNoise
from fes_mpi.model.problem import Problem
from fes_mpi.model.space import Space

_GRID = np.linspace(-9, 9, 3601)
_SMALLEST_LEVEL = 1e-12  # of the median, where a prior reaches down to zero


class Slopes(NamedTuple):
    """A log-likelihood, (...), and its gradients in the outputs and in the level's coordinate."""

    value: Floats
    outputs: Floats
    level: Floats


class SmoothNoise:
    """A Gaussian or Student-t likelihood with its derivatives.

    Attributes
    ----------
    coordinate
        The index in z of a sampled noise level, or None. Residuals are whitened with a level of 1.
    """

    def __init__(self, noise: Likelihood, space: Space) -> None:
        self._noise = noise
        self._unit = dict.fromkeys(noise.scalar_names, np.ones(1))
        self._count = int(noise.observed.sum())
        self._dof = float(noise.definition()["dof"]) if isinstance(noise, StudentTNoise) else None
        self._constant = float(noise(np.nan_to_num(noise.data)[np.newaxis], self._unit)[0])
        self.coordinate: int | None = None
        self._log_levels = np.zeros_like(_GRID)
        for name in noise.scalar_names:
            self.coordinate = space.slices[name].start
            levels = space.priors[name].to_physical(_GRID[:, np.newaxis])
            floor = _SMALLEST_LEVEL * np.abs(levels[len(_GRID) // 2]) or _SMALLEST_LEVEL
            self._log_levels = np.log(np.clip(levels, floor, 1e100))
        self._log_slopes = np.gradient(self._log_levels, _GRID)

    @classmethod
    def of(cls, problem: Problem) -> "SmoothNoise":
        """Return that of a problem whose likelihood is a noise model."""
        assert isinstance(problem.likelihood, Likelihood)
        return cls(problem.likelihood, problem.space)

    def residuals(self, predictions: Floats) -> Floats:
        """Whiten predictions (n, data) to (n, observed)."""
        return self._noise.whiten(predictions - self._noise.data, self._unit)

    def levels(self, x: Floats) -> Floats:
        """Return the noise level, (n,), at leading coordinates (n, width)."""
        return np.exp(np.interp(x[:, self.coordinate or 0], _GRID, self._log_levels))

    def level_information(self, x: Floats) -> float:
        """Return the mean curvature of minus the log-likelihood in the level's coordinate."""
        slopes = np.interp(x[:, self.coordinate or 0], _GRID, self._log_slopes)
        share = 1.0 if self._dof is None else self._dof / (self._dof + 3)
        return float(2 * self._count * share * np.square(slopes).mean())

    def slopes(self, outputs: Floats, basis: Floats, place: Floats) -> Slopes:
        """Evaluate residuals ``outputs @ basis.T``, with the level's coordinate at `place`."""
        log_level = slope = np.zeros(())
        if self.coordinate is not None:
            log_level, slope = (
                np.interp(place, _GRID, y) for y in (self._log_levels, self._log_slopes)
            )
        precision = np.exp(-2 * log_level)[..., np.newaxis]
        if (dof := self._dof) is None:
            pull = outputs * precision
            misfit = np.vecdot(outputs, pull) / 2
        else:
            residuals = outputs @ basis.T
            factor = precision * (dof + 3) / (dof + 1) / dof
            ratios = 1 + factor * residuals**2
            pull = ((dof + 1) * factor * residuals / ratios) @ basis
            misfit = (dof + 1) / 2 * np.log(ratios).sum(axis=-1)
        value = self._constant - misfit - self._count * log_level
        return Slopes(value, -pull, (np.vecdot(outputs, pull) - self._count) * slope)
