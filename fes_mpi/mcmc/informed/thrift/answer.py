"""Draws of the widened surrogate, and how far off they are."""

import math
from collections.abc import Iterator

import numpy as np

from fes_mpi.core.arrays import Floats, Integers
from fes_mpi.mcmc.approximation import Answer
from fes_mpi.mcmc.informed.surrogate import learning_curve
from fes_mpi.mcmc.informed.surrogate.landscape import Landscape
from fes_mpi.mcmc.informed.surrogate.particles import Particles
from fes_mpi.mcmc.informed.surrogate.smooth_noise import SmoothNoise
from fes_mpi.mcmc.informed.thrift.widening import (
    Gauged,
    outputs_at,
    placed,
    widened,
    widened_particles,
)
from fes_mpi.model.batch import Batch
from fes_mpi.model.likelihoods import Likelihood
from fes_mpi.model.problem import Problem

FEWEST_PARTICLES = 64
# There are so many draws that their Monte Carlo error is this share of the model's, within bounds.
_NOISE_SHARE, _FEWEST_DRAWS, _MOST_DRAWS = 0.15, 1000, 8000
_DRAWS_EACH = 2  # for an independent one; see `Particles.lengthen`
_SD_PER_MEAN = 0.5  # the ratio of their errors, as the benchmark finds it
_AMPLE_ESS = 1000  # from which exact draws are preferred in any case
_LINEARISATIONS = 6
_MOST_ADDED = 0.95  # as a share of the draws' variance; a linear estimate can exceed all of it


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
    wide = Landscape(widened(learned.model, gauged.covariance), noise, landscape.axes)
    shift = _hidden_shift(problem, leading, (landscape, wide), particles, rng)
    # The model knows nothing of failures, and particles that do not mix may weigh peaks wrongly.
    is_known = mixes and gauged.checks > 0 and math.isfinite(shift)
    error = math.sqrt(shift**2 + gauged.failed) if is_known else math.inf
    wanted = _DRAWS_EACH / max(_NOISE_SHARE * error, 1e-9) ** 2
    draws = math.ceil(min(max(wanted, _FEWEST_DRAWS), _MOST_DRAWS) / walkers)
    sampling = math.sqrt(_DRAWS_EACH / (draws * walkers))
    mean_error = math.hypot(error, sampling)
    sd_error = math.hypot(_SD_PER_MEAN * error, sampling / math.sqrt(2))
    # An error of this size in the outputs spreads the log-likelihood by about its length.
    spread = min(math.sqrt(np.trace(gauged.covariance)), learning_curve.USABLE_SPREAD)
    needed = min(mean_error**-2, _AMPLE_ESS) * learning_curve.calls_per_draw(spread) / walkers
    batches = _batches(problem, leading, landscape, particles, walkers, rng)
    first = (batch for _, batch in zip(range(draws), batches, strict=False))
    needed = max(math.ceil(needed), 1)
    return Answer("surrogate", mean_error, sd_error, gauged.checks, draws, needed, first)


def _hidden_shift(
    problem: Problem,
    leading: Integers,
    landscapes: tuple[Landscape, Landscape],
    particles: Particles,
    rng: np.random.Generator,
) -> float:
    """Return how far the true posterior's mean is expected to lie from the widened one's, in sds.

    Widening adds the variance of that unknown shift to the posterior's own. How much it adds
    follows from the curvatures of the plain and the widened `landscapes`, at one point at a time:
    their mean over a curved posterior would overstate what the data pin down.
    """
    a, axes = particles.a, particles.dynamics.axes
    z = rng.standard_normal((len(a), problem.space.size))
    z[:, leading] = placed(particles, z[:, leading])
    before = _values(problem, z)
    for rows in np.array_split(np.arange(len(a)), _LINEARISATIONS):
        narrow, wide = (_covariance(each, a[rows[:1]]) for each in landscapes)
        sizes, directions = np.linalg.eigh(wide - narrow)
        normals = rng.standard_normal(a[rows].shape) * np.sqrt(np.maximum(sizes, 0))
        z[np.ix_(rows, leading[: len(axes)])] += normals @ directions.T @ axes.T
    shifts = np.square(_values(problem, z) - before).mean(axis=0)
    variances = np.var(before - before[0], axis=0, ddof=1)
    share = min(float(np.mean(shifts[variances > 0] / variances[variances > 0])), _MOST_ADDED)
    return math.sqrt(share / (1 - share))


def _covariance(landscape: Landscape, a: Floats) -> Floats:
    """Return that of the posterior, (k, k), if the model were linear about a place (1, k)."""
    information = landscape.information(a)
    if landscape.centring:
        (centred,), _ = landscape.centred(a)
        for _ in range(2):
            information = (centred.transposed(information) @ landscape.axes).T
    return np.linalg.inv(np.eye(len(information)) + information)


def _values(problem: Problem, z: Floats) -> Floats:
    values = problem.space.to_physical(z)
    return np.hstack([values[name].reshape(len(z), -1) for name in problem.space.sampled])


def _batches(
    problem: Problem,
    leading: Integers,
    landscape: Landscape,
    particles: Particles,
    walkers: int,
    rng: np.random.Generator,
) -> Iterator[Batch]:
    """Yield draws without end, with the model's own log-likelihood and predictions."""
    while True:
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
