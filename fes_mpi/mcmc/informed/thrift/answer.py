"""Draws of the widened surrogate, and how far off they are."""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from fes_mpi.core.arrays import Floats, Integers
from fes_mpi.mcmc.approximation import Answer
from fes_mpi.mcmc.informed.surrogate import learning_curve
from fes_mpi.mcmc.informed.surrogate.gauged import Gauged
from fes_mpi.mcmc.informed.surrogate.landscape import Landscape
from fes_mpi.mcmc.informed.surrogate.move import SurrogateMove
from fes_mpi.mcmc.informed.surrogate.particles import FEWEST_PARTICLES, Particles
from fes_mpi.mcmc.informed.surrogate.smooth_noise import SmoothNoise
from fes_mpi.mcmc.informed.thrift import accuracy
from fes_mpi.mcmc.informed.thrift.balancing import Balancer
from fes_mpi.mcmc.informed.thrift.widening import outputs_at, widened_particles
from fes_mpi.mcmc.randomness import Randomness
from fes_mpi.model.batch import Batch
from fes_mpi.model.likelihoods import Likelihood
from fes_mpi.model.problem import Problem

# The draws are so many that 1 / sqrt(draws) is this share of the sds' error, within bounds.
_NOISE_SHARE, _FEWEST_DRAWS, _MOST_DRAWS = 0.3, 1000, 8000
_TRAJECTORIES = 2  # between draws; each leaves a correlation of about a third
# Times the usual while to mix. A particle far out on a curved ridge takes long to come back.
_SLOWNESSES = (1, 2, 4, 8)
_AMPLE_ESS = 1000  # from which exact draws are preferred in any case


def answer_of(
    gauged: Gauged, problem: Problem, leading: Integers, walkers: int, rng: np.random.Generator
) -> Answer:
    """Return the answer that a surrogate gives."""
    noise, learned = SmoothNoise.of(problem), gauged.learned
    count = walkers * math.ceil(FEWEST_PARTICLES / walkers)
    particles = widened_particles(gauged, noise, count, 1.0, rng)
    particles.lengthen()
    slowness = next(filter(particles.mix, _SLOWNESSES), math.inf)
    landscape = Landscape(learned.model, noise, particles.dynamics.axes)
    of_means, of_sds = accuracy.errors_of(gauged, problem, leading, landscape, particles, rng)
    # Particles that never mix may weigh peaks wrongly.
    if slowness == math.inf or math.isnan(of_means):
        of_means = of_sds = math.inf
    wanted = 1 / max(_NOISE_SHARE * of_sds, 1e-9) ** 2
    draws = math.ceil(min(max(wanted, _FEWEST_DRAWS), _MOST_DRAWS) / walkers)
    sampling = math.sqrt(slowness / (draws * walkers))
    mean_error = math.hypot(of_means, sampling)
    sd_error = math.hypot(of_sds, sampling / math.sqrt(2))
    # An error of this size in the outputs spreads the log-likelihood by about its length.
    spread = min(math.sqrt(np.trace(gauged.covariance)), learning_curve.USABLE_SPREAD)
    needed = min(mean_error**-2, _AMPLE_ESS) * learning_curve.calls_per_draw(spread) / walkers
    places = _draws(particles, leading, problem.space.size, int(rng.integers(2**63)))
    first = itertools.islice(_batches(problem, leading, landscape, places, walkers), draws)
    needed = max(math.ceil(needed), 1)
    errors = mean_error, sd_error, mean_error
    return Answer("surrogate", *errors, len(gauged.checks), draws, needed, first)


def _draws(particles: Particles, leading: Integers, size: int, seed: int) -> Iterator[Floats]:
    """Yield draws of the particles' posterior without end, (n, size), by balanced moves."""
    ids, dynamics = np.arange(len(particles.a)), particles.dynamics
    random = Randomness(seed, range(len(ids)))
    move = SurrogateMove(particles.landscape, dynamics, leading[: len(dynamics.axes)], ids)
    balancer = Balancer(random, len(ids), ids, leading)
    z = move.placed(random.normals("start", 0, size), particles.a)
    for iteration in itertools.count():
        numbers = move.numbers(random, iteration, size, trajectories=_TRAJECTORIES)
        numbers = balancer.balanced(move, numbers, iteration)
        yield (z := move.propose(z, move.log_likelihood(z), 1.0, *numbers).proposal.z)


def _batches(
    problem: Problem, leading: Integers, landscape: Landscape, draws: Iterator[Floats], walkers: int
) -> Iterator[Batch]:
    """Yield the draws with the model's own log-likelihood and predictions."""
    for z in draws:
        a = z.take(leading[: len(landscape.axes)], axis=1) @ landscape.axes
        residuals = outputs_at(landscape, a) @ landscape.model.frame.basis.T
        parts = z, landscape(a)[0], _predictions(problem, landscape.noise, residuals)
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
