"""The law of one residual over its noise's scale. Samplers know a noise model's shape by it."""

import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy import special

from fes_mpi.core.arrays import Floats


class NoiseLaw(Protocol):
    """A symmetric density. Residuals have the shape (..., observed)."""

    @property
    def log_peak(self) -> float:
        """The log of the density at 0."""

    @property
    def information(self) -> float:
        """Fisher's about the residual's centre, which is the mean Gauss-Newton weight."""

    @property
    def scale_information(self) -> float:
        """Fisher's about the log of its scale."""

    def misfit(self, residuals: Floats) -> Floats:
        """Return how far the log density lies below its peak, summed over the last axis."""

    def gauss_newton_weights(self, residuals: Floats) -> Floats | float:
        """Return the factors that turn residuals into the gradient of `misfit`."""

    def normal_scores(self, residuals: Floats) -> Floats:
        """Return the standard normal values at the same quantiles."""

    def drawn(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Floats:
        """Return draws of it."""


class Normal:
    """The standard normal law."""

    log_peak, information, scale_information = -0.5 * math.log(2 * math.pi), 1.0, 2.0

    def misfit(self, residuals: Floats) -> Floats:
        """See `NoiseLaw`."""
        return 0.5 * np.vecdot(residuals, residuals)

    def gauss_newton_weights(self, residuals: Floats) -> float:
        """See `NoiseLaw`."""
        return 1.0

    def normal_scores(self, residuals: Floats) -> Floats:
        """See `NoiseLaw`."""
        return residuals

    def drawn(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Floats:
        """See `NoiseLaw`."""
        return rng.standard_normal(shape)


@dataclass(frozen=True)
class StudentT:
    """Student's law, with so many degrees of freedom."""

    dof: float

    @property
    def log_peak(self) -> float:
        """See `NoiseLaw`."""
        return float(-0.5 * math.log(self.dof) - special.betaln(0.5, self.dof / 2))

    @property
    def information(self) -> float:
        """See `NoiseLaw`."""
        return (self.dof + 1) / (self.dof + 3)

    @property
    def scale_information(self) -> float:
        """See `NoiseLaw`."""
        return 2 * self.dof / (self.dof + 3)

    def misfit(self, residuals: Floats) -> Floats:
        """See `NoiseLaw`."""
        return 0.5 * (self.dof + 1) * np.log1p(residuals * residuals / self.dof).sum(axis=-1)

    def gauss_newton_weights(self, residuals: Floats) -> Floats:
        """See `NoiseLaw`."""
        return (self.dof + 1) / (self.dof + residuals * residuals)

    def normal_scores(self, residuals: Floats) -> Floats:
        """See `NoiseLaw`."""
        tails = special.stdtr(self.dof, -np.abs(residuals))
        return np.copysign(special.ndtri(np.maximum(tails, 1e-300)), residuals)

    def drawn(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Floats:
        """See `NoiseLaw`."""
        return rng.standard_t(self.dof, shape)
