"""Moving the noise's scalars where trajectories are slow: in a `Funnel`, and along a ridge."""

import numpy as np
from scipy import special

from fes_mpi.core.arrays import Floats
from fes_mpi.mcmc.informed.kernels.conditional_mode import ConditionalMode
from fes_mpi.mcmc.informed.kernels.split_hmc import (
    Dynamics,
    Points,
    accepted,
    jitter,
    log_prior_ratio,
)
from fes_mpi.mcmc.informed.surrogates.likelihood import SurrogateLikelihood
from fes_mpi.mcmc.informed.surrogates.noise import SmoothNoise

# Whether each step stretches the place, in a palindrome. The others serve where the mode is poor.
_STRETCHES = (False, *[True] * 6, False)
_STRIDE = 2.0  # in the levels' spreads, before `jitter`
_SLIDES, _LONGEST_SLIDE, _SHORTEST_SHARE = 2, 2.0, 0.15  # lengths are in prior sds


def normals_needed(noise: SmoothNoise, dynamics: Dynamics) -> int:
    """Return how many `move_scalars` takes for each point."""
    of_funnel = len(_STRETCHES) * (dynamics.levels + 2) if dynamics.levels else 0
    return of_funnel + 2 * _slide_normals(noise)


def move_scalars(
    likelihood: SurrogateLikelihood,
    dynamics: Dynamics,
    beta: float,
    points: Points,
    normals: Floats,
    scales: Floats | float = 1.0,
) -> Points:
    """Make a random walk of the noise's scalars, reversible for prior x surrogate likelihood^beta.

    The `scales`, (...), shorten its steps. Without a funnel or a ridge the points stay.
    """
    count = _slide_normals(likelihood.noise)
    before, after, between = np.split(normals, [count, 2 * count], axis=-1)
    points = _slid(likelihood, beta, points, before, scales)
    points = _rescaled(likelihood, dynamics, beta, points, between, scales)
    return _slid(likelihood, beta, points, after, scales)


def _slide_normals(noise: SmoothNoise) -> int:
    has_ridge = noise.shaping.any() and noise.counts.any()
    return _SLIDES * (len(noise.shaping) + 2) if has_ridge else 0


@np.errstate(all="ignore")
def _slid(
    likelihood: SurrogateLikelihood,
    beta: float,
    points: Points,
    normals: Floats,
    scales: Floats | float,
) -> Points:
    """Move the scalars that shape a correlation, and the levels by as much as their best values.

    Dense data fix little but one combination of an sd and a length. That is a long, bent ridge, in
    whose ends trajectories stick. The shear along it keeps volumes.
    """
    noise, basis = likelihood.noise, likelihood.model.basis
    if not _slide_normals(noise):
        return points
    axes = likelihood.axes[noise.coordinates]
    # These outputs do not depend on the scalars, even if the model does.
    outputs = likelihood.outputs(points.a - likelihood.noise_coordinates(points.a) @ axes)
    best = noise.best_levels(outputs, basis, likelihood.noise_coordinates(points.a))
    for numbers in np.split(normals, _SLIDES, axis=-1):
        lengths, uniforms = np.moveaxis(special.ndtr(numbers[..., -2:]), -1, 0)
        size = scales * _LONGEST_SLIDE * _SHORTEST_SHARE**lengths / noise.shaping.sum() ** 0.5
        steps = size[..., np.newaxis] * numbers[..., :-2] * noise.shaping
        ahead = noise.best_levels(outputs, basis, likelihood.noise_coordinates(points.a) + steps)
        end = Points.at(likelihood, points.a + (steps + ahead - best) @ axes)
        log_ratios = beta * (end.log_likelihood - points.log_likelihood)
        log_ratios += log_prior_ratio(end.a, points.a)
        points, chances = accepted(points, end, log_ratios, uniforms)
        best = np.where((uniforms < chances)[..., np.newaxis], ahead, best)
    return points


@np.errstate(all="ignore")
def _rescaled(
    likelihood: SurrogateLikelihood,
    dynamics: Dynamics,
    beta: float,
    points: Points,
    normals: Floats,
    scales: Floats | float,
) -> Points:
    if not (count := dynamics.levels):
        return points
    neck = _Neck(likelihood, dynamics, beta, points.a)
    widths = (1 + beta * dynamics.curvatures[:count]) ** -0.5
    for stretches, numbers in zip(_STRETCHES, np.split(normals, len(_STRETCHES), -1), strict=True):
        lengths, uniforms = np.moveaxis(special.ndtr(numbers[..., count:]), -1, 0)
        steps = (_STRIDE / count**0.5 * scales * jitter(lengths))[..., np.newaxis] * widths
        a = points.a.copy()
        if stretches:
            a[..., :count] += steps / dynamics.frequencies[:count] * numbers[..., :count]
            a = neck.stretched(points.a, a)
            log_ratios = neck.log_volume(a) - neck.log_volume(points.a)
        else:
            a[..., :count] += steps * numbers[..., :count]
            log_ratios = np.zeros(uniforms.shape)
        end = Points.at(likelihood, a)
        log_ratios += beta * (end.log_likelihood - points.log_likelihood)
        log_ratios += log_prior_ratio(a, points.a)
        points, _ = accepted(points, end, log_ratios, uniforms)
    return points


class _Neck:
    """Moves the pinned axes of places near `a`, (..., k), so that they suit other levels.

    They are measured from the conditional mode, which depends on the other axes alone. Those stay.
    """

    def __init__(
        self, likelihood: SurrogateLikelihood, dynamics: Dynamics, beta: float, a: Floats
    ) -> None:
        assert dynamics.funnel is not None
        self._noise, self._dynamics, self._beta = likelihood.noise, dynamics, beta
        self._funnel, self._widths = dynamics.funnel, (1 + beta * dynamics.curvatures) ** -0.5
        usual = np.where(np.arange(a.shape[-1]) < dynamics.levels, dynamics.mean, a)
        self._bend = (
            ConditionalMode(likelihood, dynamics, self._funnel.is_pinned).beside(usual)
            - dynamics.mean
        )

    def stretched(self, a: Floats, ahead: Floats) -> Floats:
        """Return `a` at the levels of `ahead`, which equals it but for those."""
        funnel = self._funnel
        white = np.where(funnel.is_pinned, (a - self._centres(a)) / self._widths, 0)
        white = funnel.stretched(white, self._precisions(a), -1)
        white = funnel.stretched(white, self._precisions(ahead), 1)
        return np.where(funnel.is_pinned, self._centres(ahead) + self._widths * white, ahead)

    def log_volume(self, a: Floats) -> Floats:
        """Its change is the log of the Jacobian determinant of `stretched`."""
        return np.log(self._funnel.stretches(self._precisions(a))).sum(axis=(-2, -1))

    def _precisions(self, a: Floats) -> Floats:
        return self._noise.precisions(a[..., : self._dynamics.levels])

    def _centres(self, a: Floats) -> Floats:
        return self._dynamics.given_levels(self._noise, self._beta, a)[0] + self._bend
