"""Moves on a surrogate whose facies have their true thresholds, by way of smoothed ones.

A kernel that is reversible for the smoothed surrogate proposes, and the sharp one accepts or
rejects. That is a further stage of delayed acceptance, and costs no solver call.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeAlias

import numpy as np
from scipy import special

from fes_mpi.core.arrays import Floats
from fes_mpi.mcmc.informed.kernels.split_hmc import Dynamics, Points, accepted
from fes_mpi.mcmc.informed.surrogates.likelihood import SurrogateLikelihood
from fes_mpi.mcmc.informed.surrogates.smoothing import WIDTH

#: Maps a likelihood, its dynamics, a power, points and random numbers to the next points.
Kernel: TypeAlias = Callable[..., Points]

_WIDTHS = WIDTH * 0.7 ** np.arange(12)
_MOST_SPREAD = 1.2  # of the log of sharp / smoothed likelihood, at which about half are accepted
# Beside a threshold that the data forbid to cross, a ramp keeps points away. Narrower ones let
# them come and go.
_NARROW, _NARROW_STEPS = 0.3, 10
_STEP_PER_WIDTH = 2.2  # as a multiple of that at the usual width


def ramps_for(likelihood: SurrogateLikelihood, a: Floats) -> float:
    """Return the widest ramps that leave the likelihood nearly as it is at places (n, k)."""
    sharp = Points.at(likelihood.with_ramps(0), a).log_likelihood
    for width in _WIDTHS.tolist():
        errors = sharp - Points.at(likelihood.with_ramps(width), a).log_likelihood
        if np.ptp(np.quantile(errors, [0.16, 0.84])) / 2 <= _MOST_SPREAD:
            break
    return width


class Crossing:
    """Makes kernels reversible for prior x the `sharp` likelihood^power."""

    def __init__(self, sharp: SurrogateLikelihood, dynamics: Dynamics) -> None:
        self._sharp, self._dynamics = sharp, dynamics

    @np.errstate(all="ignore")
    def __call__(
        self,
        kernel: Kernel,
        power: float,
        start: Points,
        normals: Floats,
        *numbers: Floats,
        is_narrow: bool,
    ) -> Points:
        """Return the points after a kernel with its `numbers`. The `normals`, (...), accept it."""
        usual = self._dynamics
        assert usual.ramps is not None
        width = usual.ramps * (_NARROW if is_narrow else 1)
        step = usual.step * min(_STEP_PER_WIDTH * width / WIDTH, 1)
        steps = min(usual.steps, _NARROW_STEPS) if is_narrow else usual.steps
        dynamics = replace(usual, step=step, steps=steps)
        smoothed = self._sharp.with_ramps(width)
        before = Points.at(smoothed, start.a)
        after = kernel(smoothed, dynamics, power, before, *numbers)
        end = Points.at(self._sharp, after.a)
        gains = (end.log_likelihood - after.log_likelihood) - (
            start.log_likelihood - before.log_likelihood
        )
        return accepted(start, end, power * gains, special.ndtr(normals))[0]
