"""The surrogate's posterior with its measured error added to the noise.

That is the approximation error approach of Kaipio and Somersalo. Residuals r with the covariance
I + S count as (I + S)^(-1/2) r, so the widened model is a surrogate like any other.
"""

import math
from dataclasses import replace

import numpy as np

from fes_mpi.core.arrays import Floats
from fes_mpi.mcmc.informed.surrogate.gauged import Gauged
from fes_mpi.mcmc.informed.surrogate.landscape import Landscape
from fes_mpi.mcmc.informed.surrogate.model import Surrogate
from fes_mpi.mcmc.informed.surrogate.network import Singles
from fes_mpi.mcmc.informed.surrogate.particles import FEWEST_PARTICLES, Particles
from fes_mpi.mcmc.informed.surrogate.smooth_noise import SmoothNoise

# A square error counts as no more than so many times the median, or the noise's variance if more.
_WILD = 4.0
_SETTLING_MOVES = 5
_LOST = 10.0  # times the usual distance of a log density from the median
# Widening may add so many times its variance to the misfit, or is tried again with less.
_STRAYED, _RETRIES, _NARROWING = 2.0, 4, 0.25


def errors_at(model: Surrogate, x: Singles, residuals: Singles) -> Floats:
    """Return what the model lacks of the residuals at its inputs x, (n, observations)."""
    basis, (inputs, targets) = model.frame.basis, model.frame.lessons(x, residuals)
    inside = targets - model.network.outputs(model.network.run(inputs))
    return residuals + (inside - residuals @ basis) @ basis.T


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


def widened(model: Surrogate, covariance: Floats) -> Surrogate:
    """Return the model whose likelihood has this `covariance` added to the noise's."""
    variances, axes = np.linalg.eigh(covariance)
    factor = (axes / np.sqrt(1 + np.maximum(variances, 0))) @ axes.T
    frame, network, single = model.frame, model.network, factor.astype(np.float32)
    texture = frame.texture and replace(frame.texture, spread=frame.texture.spread @ single)
    return Surrogate(
        replace(frame, offset=frame.offset @ factor, linear=frame.linear @ factor, texture=texture),
        replace(network, last=network.last @ single, skip=network.skip @ single),
    )


def widened_particles(
    gauged: Gauged, noise: SmoothNoise, count: int, share: float, rng: np.random.Generator
) -> Particles:
    """Return particles on the posterior that is widened by a `share` of the error's variance.

    That should add as much to their misfit. If it adds far more, the prior has pulled them away
    from where the error was measured, and the share is lowered.
    """
    particles = _settled(gauged, noise, count, share, rng)
    x = particles.a @ particles.dynamics.axes.T
    if gauged.power < 1:  # Tempering is too slow to repeat.
        gauged = replace(gauged, x=x, power=1.0)
    plain = _misfits(gauged, noise, _settled(gauged, noise, FEWEST_PARTICLES, 0.0, rng))
    usual = np.quantile(plain, 0.84)  # An sd to spare, for chance.
    variance = np.trace(gauged.covariance) * noise.usual_level(x) ** 2
    for _ in range(_RETRIES):
        if np.median(_misfits(gauged, noise, particles)) <= usual + _STRAYED * share * variance:
            break
        share *= _NARROWING
        particles = _settled(gauged, noise, count, share, rng)
    return particles


def _settled(
    gauged: Gauged, noise: SmoothNoise, count: int, share: float, rng: np.random.Generator
) -> Particles:
    wide = widened(gauged.learned.model, share * gauged.covariance)
    dynamics = gauged.learned.dynamics
    x = _without_lost(Landscape(wide, noise, dynamics.axes), gauged.x)
    x = x[np.arange(count) % len(x)]
    particles = Particles(wide, noise, x, gauged.power, dynamics.step, rng, None)
    particles.temper(1.0, math.inf)
    for _ in range(_SETTLING_MOVES):
        particles.move()
    return particles


def _misfits(gauged: Gauged, noise: SmoothNoise, particles: Particles) -> Floats:
    """Return the plain model's summed square residuals, (n,)."""
    landscape = Landscape(gauged.learned.model, noise, particles.dynamics.axes)
    return np.square(outputs_at(landscape, particles.a)).sum(axis=1)


def _without_lost(landscape: Landscape, x: Floats) -> Floats:
    """Leave out the places, (n, width), that lie far below the others' posterior density.

    Trajectories diverge there, so such a place would be handed on from round to round for ever.
    """
    a = x[:, : len(landscape.axes)] @ landscape.axes
    densities = np.nan_to_num(landscape(a)[0] - np.vecdot(a, a) / 2, nan=-1e300)
    shortfalls = np.median(densities) - densities
    # A draw of a normal law falls short of the peak by half its dimensions.
    return x[shortfalls <= _LOST * np.median(np.abs(shortfalls)) + a.shape[1]]


def outputs_at(landscape: Landscape, a: Floats) -> Floats:
    """Return the model's outputs, (n, outputs), at places (n, k)."""
    return -landscape.errors(a, np.zeros((len(a), len(landscape.model.frame.basis))))


def placed(particles: Particles, fresh: Floats) -> Floats:
    """Return the particles' leading coordinates, with `fresh` ones (n, width) off their axes."""
    axes, x = particles.dynamics.axes, fresh.copy()
    x[:, : len(axes)] += (particles.a - x[:, : len(axes)] @ axes) @ axes.T
    return x
