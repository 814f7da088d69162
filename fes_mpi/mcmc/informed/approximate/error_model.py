"""The surrogate's posterior with its measured error added to the noise.

That is the approximation error approach of Kaipio and Somersalo. Residuals r with the covariance
I + S count as (I + S)^(-1/2) r, so the widened model is a surrogate like any other.
"""

import contextlib
import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from fes_mpi.core.arrays import Floats, Integers
from fes_mpi.mcmc.informed.kernels.smc import FEWEST_PARTICLES, Particles
from fes_mpi.mcmc.informed.learned import Validated
from fes_mpi.mcmc.informed.surrogates.base import ForwardMap, Linearize, PullBack
from fes_mpi.mcmc.informed.surrogates.likelihood import SurrogateLikelihood
from fes_mpi.mcmc.informed.surrogates.noise import SmoothNoise
from fes_mpi.mcmc.informed.surrogates.reading import Reading

# A square error counts as no more than so many times the median, or the noise's variance if more.
_WILD = 4.0
# Calls are placed with this share of the error's variance. With all of it, they spread to where
# the error is larger, and so on.
_PLACING_SHARE = 0.25
_SETTLING_MOVES = 5
_HOT, _HOT_MOVES = 0.05, 3  # the power from which facies are tempered anew, and the moves there
_LOST = 10.0  # times the usual distance of a log density from the median
# Widening may add so many times its variance to the misfit, or is tried again with less.
_STRAYED, _RETRIES, _NARROWING = 2.0, 4, 0.25


def error_covariance(unseen: Floats, seen: Floats) -> Floats:
    """Return the mean square, (k, k), of errors (n, k) at unseen calls, in noise units.

    They are too few to show all its directions, so it takes half its shape from the `seen` ones.
    """
    squares = np.square(unseen).sum(axis=1) + 1e-300
    most = max(_WILD * float(np.median(squares)), 1.0)
    unseen = unseen * np.sqrt(np.minimum(most / squares, 1))[:, np.newaxis]
    measured = unseen.T @ unseen / len(unseen)
    directions = seen / (np.linalg.norm(seen, axis=1, keepdims=True) + 1e-300)
    return (measured + np.trace(measured) * directions.T @ directions / len(seen)) / 2


@dataclass(frozen=True)
class Widened(ForwardMap):
    """A `model` whose outputs are multiplied by a symmetric `factor`, (outputs, outputs)."""

    model: ForwardMap
    factor: Floats

    @classmethod
    def of(cls, model: ForwardMap, covariance: Floats) -> Self:
        """Return the one whose likelihood has this `covariance` added to the noise's."""
        variances, axes = np.linalg.eigh(covariance)
        return cls(model, (axes / np.sqrt(1 + np.maximum(variances, 0))) @ axes.T)

    @property
    def basis(self) -> Floats:
        """See `ForwardMap`."""
        return self.model.basis

    @property
    def width(self) -> int:
        """See `ForwardMap`."""
        return self.model.width

    @property
    def reading(self) -> Reading | None:
        """See `ForwardMap`."""
        return self.model.reading

    def span(self) -> Floats:
        """See `ForwardMap`."""
        return self.model.span()

    def along(self, axes: Floats) -> Linearize:
        """See `ForwardMap`."""
        plain = self.model.along(axes)

        def linearize(a: Floats) -> tuple[Floats, PullBack]:
            outputs, pull_back = plain(a)
            return outputs @ self.factor, lambda weights: pull_back(weights @ self.factor)

        return linearize


def design_points(
    validated: Validated | None,
    noise: SmoothNoise,
    leading: Integers,
    shape: tuple[int, int],
    rng: np.random.Generator,
) -> Floats:
    """Return where to call the solver, (n, size): draws of a surrogate, or else of the prior."""
    z = rng.standard_normal((max(shape[0], FEWEST_PARTICLES), shape[1]))
    if validated:
        with contextlib.suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
            particles = widened_particles(validated, noise, len(z), _PLACING_SHARE, rng)
            z[:, leading] = placed(particles, z[:, leading])
    return z[: shape[0]]


def widened_particles(
    validated: Validated, noise: SmoothNoise, count: int, share: float, rng: np.random.Generator
) -> Particles:
    """Return particles on the posterior that is widened by a `share` of the error's variance.

    That should add as much to their misfit. If it adds far more, the prior has pulled them away
    from where the error was measured, and the share is lowered.
    """
    if validated.surrogate.model.reading:
        validated = _reheated(validated, noise, rng)
    particles = _settled(validated, noise, count, share, rng)
    x = particles.a @ particles.dynamics.axes.T
    if validated.power < 1:  # Tempering is too slow to repeat.
        validated = replace(validated, x=x, power=1.0)
    plain = _misfits(validated, noise, _settled(validated, noise, FEWEST_PARTICLES, 0.0, rng))
    usual = np.quantile(plain, 0.84)  # An sd to spare, for chance.
    variance = np.trace(validated.covariance) * noise.usual_level(x) ** 2
    for _ in range(_RETRIES):
        if np.median(_misfits(validated, noise, particles)) <= usual + _STRAYED * share * variance:
            break
        share *= _NARROWING
        particles = _settled(validated, noise, count, share, rng)
    return particles


def _reheated(validated: Validated, noise: SmoothNoise, rng: np.random.Generator) -> Validated:
    """Return it with its places at a low power, where bodies of rock can vanish and appear.

    Else they would keep the arrangement that suited an earlier, poorer model.
    """
    model, step = validated.surrogate.model, validated.surrogate.dynamics.step
    wide, power = Widened.of(model, validated.covariance), min(validated.power, _HOT)
    particles = Particles(wide, noise, validated.x, power, step, rng, None)
    for _ in range(_HOT_MOVES):
        particles.move()
    return replace(validated, x=placed(particles, validated.x), power=power)


def _settled(
    validated: Validated, noise: SmoothNoise, count: int, share: float, rng: np.random.Generator
) -> Particles:
    wide = Widened.of(validated.surrogate.model, share * validated.covariance)
    dynamics = validated.surrogate.dynamics
    x = _without_lost(SurrogateLikelihood(wide, noise, dynamics.axes), validated.x)
    x = x[np.arange(count) % len(x)]
    particles = Particles(wide, noise, x, validated.power, dynamics.step, rng, None)
    particles.temper(1.0, math.inf)
    for _ in range(_SETTLING_MOVES):
        particles.move()
    return particles


def _misfits(validated: Validated, noise: SmoothNoise, particles: Particles) -> Floats:
    """Return the plain model's summed square residuals, (n,)."""
    likelihood = SurrogateLikelihood(validated.surrogate.model, noise, particles.dynamics.axes)
    return np.square(likelihood.outputs(particles.a)).sum(axis=1)


def _without_lost(likelihood: SurrogateLikelihood, x: Floats) -> Floats:
    """Leave out the places, (n, width), that lie far below the others' posterior density.

    Trajectories diverge there, so such a place would be handed on from round to round for ever.
    """
    a = x[:, : len(likelihood.axes)] @ likelihood.axes
    densities = np.nan_to_num(likelihood(a)[0] - np.vecdot(a, a) / 2, nan=-1e300)
    shortfalls = np.median(densities) - densities
    # A draw of a normal law falls short of the peak by half its dimensions.
    return x[shortfalls <= _LOST * np.median(np.abs(shortfalls)) + a.shape[1]]


def placed(particles: Particles, fresh: Floats) -> Floats:
    """Return the particles' leading coordinates, with `fresh` ones (n, width) off their axes."""
    axes, x = particles.dynamics.axes, fresh.copy()
    x[:, : len(axes)] += (particles.a - x[:, : len(axes)] @ axes) @ axes.T
    return x
