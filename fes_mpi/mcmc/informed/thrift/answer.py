"""Draws of the widened surrogate, and how far off they are."""

import math
from collections.abc import Iterator

import numpy as np

from fes_mpi.core.arrays import Floats, Integers
from fes_mpi.mcmc.approximation import Answer
from fes_mpi.mcmc.informed.surrogate import learning_curve
from fes_mpi.mcmc.informed.surrogate.hamiltonian import Dynamics
from fes_mpi.mcmc.informed.surrogate.landscape import Landscape
from fes_mpi.mcmc.informed.surrogate.particles import Particles
from fes_mpi.mcmc.informed.surrogate.smooth_noise import SmoothNoise
from fes_mpi.mcmc.informed.thrift.widening import Gauged, outputs_at, placed, widened_particles
from fes_mpi.model.batch import Batch
from fes_mpi.model.likelihoods import Likelihood
from fes_mpi.model.problem import Problem

FEWEST_PARTICLES = 64
# There are so many draws that their Monte Carlo error is this share of the model's, within bounds.
_NOISE_SHARE, _FEWEST_DRAWS, _MOST_DRAWS = 0.15, 1000, 8000
_DRAWS_EACH = 2  # for an independent one; see `Particles.lengthen`
_SD_PER_MEAN = 0.5  # the ratio of their errors, as the benchmark finds it
_AMPLE_ESS = 1000  # from which exact draws are preferred in any case
_SHIFTS, _VALUES_AT_ONCE = 400, 1 << 22


def answer_of(
    gauged: Gauged, problem: Problem, leading: Integers, walkers: int, rng: np.random.Generator
) -> Answer:
    """Return the answer that a surrogate gives."""
    noise, learned = SmoothNoise.of(problem), gauged.learned
    count = walkers * math.ceil(FEWEST_PARTICLES / walkers)
    particles = widened_particles(gauged, noise, count, 1.0, rng)
    particles.lengthen()
    mixes = particles.mix()
    x = placed(particles, rng.standard_normal((count, len(leading))))
    narrow = Particles(learned.model, noise, x, 1.0, learned.dynamics.step, rng, None)
    shift = _hidden_shift(problem, leading, narrow.dynamics, particles, rng)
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
    landscape = Landscape(learned.model, noise, particles.dynamics.axes)
    batches = _batches(problem, leading, landscape, particles, walkers, rng)
    first = (batch for _, batch in zip(range(draws), batches, strict=False))
    needed = max(math.ceil(needed), 1)
    return Answer("surrogate", mean_error, sd_error, gauged.checks, draws, needed, first)


def _hidden_shift(
    problem: Problem, leading: Integers, narrow: Dynamics, wide: Particles, rng: np.random.Generator
) -> float:
    """Return how far the true posterior's mean is expected to lie from the widened one's.

    Widening adds the variance of that unknown shift to the posterior's own. Both follow from the
    curvatures, and their ratio is averaged over the values of all parameters.
    """
    axes, at = narrow.axes, leading[: len(narrow.axes)]
    variances, turn = 1 / (1 + narrow.curvatures), axes.T @ wide.dynamics.axes
    added = (turn / (1 + wide.dynamics.curvatures)) @ turn.T - np.diag(variances)
    sizes, directions = np.linalg.eigh(added)
    root = (directions * np.sqrt(np.maximum(sizes, 0))).T @ axes.T
    centre, size = turn @ wide.a.mean(axis=0), problem.space.size
    rows, totals = min(max(_VALUES_AT_ONCE // size, 2), _SHIFTS), np.zeros((2, 1))
    for _ in range(_SHIFTS // rows):
        z = rng.standard_normal((rows, size))
        a = z[:, at] @ axes
        z[:, at] += (centre + a * np.sqrt(variances) - a) @ axes.T
        before = _values(problem, z)
        z[:, at] += rng.standard_normal(a.shape) @ root
        shifts = np.square(_values(problem, z) - before).mean(axis=0)
        totals = totals + np.array([shifts, np.var(before - before[0], axis=0, ddof=1)])
    shifts, own = totals[:, totals[1] > 0]
    return float(np.sqrt(np.mean(shifts / own)))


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
