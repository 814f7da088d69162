"""Cancelling the surrogate's error in the directions that the data pin down, by one more call.

Along those *stiff* axes the posterior is a thin ridge, which the surrogate misplaces a little. A
call at the mode given the other axes shows by how much. Neither that mode nor the shift depends on
where a point lies along the stiff axes, so adding the shift preserves volume, and can be undone.
"""

import numpy as np

from fes_mpi.core.arrays import Flags, Floats
from fes_mpi.mcmc.informed.kernels.split_hmc import Dynamics
from fes_mpi.mcmc.informed.surrogates.likelihood import SurrogateLikelihood

# A curvature. In wider directions a point is too far from the conditional mode to share its error.
_STIFF = 50.0
_STEPS_TO_MODE, _STEPS_TO_SHIFT = 12, 4


def stiff_axes(dynamics: Dynamics) -> Flags:
    """Return which axes are stiff, (k,). None are, if hyperparameters or facies turn them."""
    is_free = np.arange(len(dynamics.curvatures)) >= dynamics.levels
    is_straight = dynamics.laplace is None and dynamics.ramps is None
    return (dynamics.curvatures > _STIFF) & is_free & is_straight


class ConditionalMode:
    """Finds conditional modes and shifts, for places (..., k) along the axes of `dynamics`."""

    def __init__(
        self, likelihood: SurrogateLikelihood, dynamics: Dynamics, is_stiff: Flags
    ) -> None:
        self._likelihood, self._mean = likelihood, dynamics.mean
        self.is_stiff = is_stiff
        self._variances = self.is_stiff / (1 + dynamics.curvatures)

    def beside(self, a: Floats) -> Floats:
        """Return about the likeliest places that differ from `a` along the stiff axes alone."""
        return self._climb(np.where(self.is_stiff, self._mean, a), None, _STEPS_TO_MODE)

    @np.errstate(all="ignore")
    def shift(self, mode: Floats, residuals: Floats) -> Floats:
        """Return how far the solver's mode lies from the model's, (..., stiff).

        The solver has these whitened `residuals` there. Where they are NaN, the shift is zero.
        """
        errors = self._likelihood.errors(mode, residuals)
        # In the difference, what is left of the climb to the conditional mode cancels.
        true, modelled = (self._climb(mode, each, _STEPS_TO_SHIFT) for each in (errors, None))
        answered = np.isfinite(errors).all(axis=-1, keepdims=True)
        return np.where(answered, true - modelled, 0)[..., self.is_stiff]

    @np.errstate(all="ignore")
    def _climb(self, a: Floats, errors: Floats | None, steps: int) -> Floats:
        """Go up the posterior, with the step lengths of Barzilai and Borwein (1988)."""

        def at(a: Floats) -> tuple[Floats, Floats]:
            value, gradient = self._likelihood(a, errors)
            return (value - np.vecdot(a, a) / 2)[..., np.newaxis], gradient - a

        height, slope = at(a)
        rate = np.ones_like(height)
        for _ in range(steps):
            step = rate * self._variances * slope
            new_height, new_slope = at(a + step)
            ratio = (np.vecdot(step, slope) / np.vecdot(step, slope - new_slope))[..., np.newaxis]
            higher = new_height > height
            rate = rate * np.where(ratio > 0, np.minimum(ratio, np.where(higher, 4, 0.5)), 0.5)
            a, slope = np.where(higher, a + step, a), np.where(higher, new_slope, slope)
            height = np.where(higher, new_height, height)
        return a
