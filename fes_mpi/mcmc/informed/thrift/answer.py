"""Draws of the widened surrogate, and how far off they are."""

import math
from collections.abc import Iterator

import numpy as np

from fes_mpi.core.arrays import Floats, Integers
from fes_mpi.mcmc.approximation import Answer
from fes_mpi.mcmc.informed.surrogate import learning_curve
from fes_mpi.mcmc.informed.surrogate.gauged import Gauged
from fes_mpi.mcmc.informed.surrogate.landscape import Landscape
from fes_mpi.mcmc.informed.surrogate.particles import FEWEST_PARTICLES, Particles
from fes_mpi.mcmc.informed.surrogate.smooth_noise import SmoothNoise
from fes_mpi.mcmc.informed.thrift import accuracy
from fes_mpi.mcmc.informed.thrift.widening import (
    outputs_at,
    placed,
    widened_particles,
)
from fes_mpi.model.batch import Batch
from fes_mpi.model.likelihoods import Likelihood
from fes_mpi.model.problem import Problem

# There are so many draws that their Monte Carlo error is this share of the model's, within bounds.
_NOISE_SHARE, _FEWEST_DRAWS, _MOST_DRAWS = 0.15, 1000, 8000
_CORRELATION = 1 / 3  # that a move leaves; see `Particles.lengthen`
_MOST_MOVES = 3  # between two draws, where more draws would be wanted than are kept
_SD_PER_MEAN = 0.5  # the ratio of their errors, as the benchmark finds it
_AMPLE_ESS = 1000  # from which exact draws are preferred in any case


def answer_of(
    gauged: Gauged, problem: Problem, leading: Integers, walkers: int, rng: np.random.Generator
) -> Answer:
    """Return the answer that a surrogate gives."""
    noise, learned = SmoothNoise.of(problem), gauged.learned
    count = walkers * math.ceil(FEWEST_PARTICLES / walkers)
    particles = widened_particles(gauged, noise, count, 1.0, rng)
    particles.lengthen()
    mixes = particles.mix()
    landscape = Landscape(learned.model, noise, particles.dynamics.axes)
    error = accuracy.mean_error(gauged, problem, leading, landscape, particles, rng)
    # Particles that do not mix may weigh peaks wrongly.
    error = error if mixes and not math.isnan(error) else math.inf
    wanted = _draws_each(1) / max(_NOISE_SHARE * error, 1e-9) ** 2
    moves = min(max(math.ceil(wanted / _MOST_DRAWS), 1), _MOST_MOVES)
    draws = math.ceil(min(max(wanted, _FEWEST_DRAWS), _MOST_DRAWS) / walkers)
    sampling = math.sqrt(_draws_each(moves) / (draws * walkers))
    mean_error = math.hypot(error, sampling)
    sd_error = math.hypot(_SD_PER_MEAN * error, sampling / math.sqrt(2))
    # An error of this size in the outputs spreads the log-likelihood by about its length.
    spread = min(math.sqrt(np.trace(gauged.covariance)), learning_curve.USABLE_SPREAD)
    needed = min(mean_error**-2, _AMPLE_ESS) * learning_curve.calls_per_draw(spread) / walkers
    batches = _batches(problem, leading, landscape, particles, walkers, moves, rng)
    first = (batch for _, batch in zip(range(draws), batches, strict=False))
    needed = max(math.ceil(needed), 1)
    return Answer("surrogate", mean_error, sd_error, len(gauged.checks), draws, needed, first)


def _draws_each(moves: int) -> float:
    """Return how many draws, so many moves apart, are worth an independent one."""
    return (1 + _CORRELATION**moves) / (1 - _CORRELATION**moves)


def _batches(
    problem: Problem,
    leading: Integers,
    landscape: Landscape,
    particles: Particles,
    walkers: int,
    moves: int,
    rng: np.random.Generator,
) -> Iterator[Batch]:
    """Yield draws without end, with the model's own log-likelihood and predictions."""
    while True:
        for _ in range(moves):
            particles.move()
        z = rng.standard_normal((len(particles.a), problem.space.size))
        z[:, leading] = placed(particles, z[:, leading])
        residuals = outputs_at(landscape, particles.a) @ landscape.model.frame.basis.T
        predictions = _predictions(problem, landscape.noise, residuals)
        parts = z, landscape(particles.a)[0], predictions
        yield from map(Batch, *(np.split(part, len(z) // walkers) for part in parts))


def _predictions(problem: Problem, noise: SmoothNoise, residuals: Floats) -> Floats:
    """Invert `SmoothNoise.residuals`. What is left out of the likelihood is NaN."""
    likelihood = problem.likelihood
    assert isinstance(likelihood, Likelihood)
    data, covariance = likelihood.data, likelihood.definition().get("covariance")
    if isinstance(covariance, np.ndarray):
        residuals = residuals @ np.linalg.cholesky(covariance).T
    else:
        # Both ways, since a limit has a residual on one side only.
        step = np.where(data == 0, 1, np.abs(data))
        whitened = np.abs(noise.residuals(np.array([data + step, data - step]))).max(axis=0)
        residuals = residuals * step[likelihood.observed] / whitened
    predictions = np.tile(data, (len(residuals), 1))
    predictions[:, likelihood.observed] += residuals
    return predictions
