"""Draws of the widened surrogate, and how far off they are."""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from fes_mpi.core.arrays import Floats, Integers
from fes_mpi.mcmc.approximation import Answer, most_draws
from fes_mpi.mcmc.informed import learning_curve
from fes_mpi.mcmc.informed.approximate.error import errors_of
from fes_mpi.mcmc.informed.approximate.error_model import widened_particles
from fes_mpi.mcmc.informed.approximate.other_outputs import completed
from fes_mpi.mcmc.informed.kernels.balancing import Balancer
from fes_mpi.mcmc.informed.kernels.smc import FEWEST_PARTICLES, Particles
from fes_mpi.mcmc.informed.kernels.surrogate_move import SurrogateMove
from fes_mpi.mcmc.informed.learned import OtherOutputs, Validated, over_sd
from fes_mpi.mcmc.informed.peaks.stragglers import stragglers
from fes_mpi.mcmc.informed.surrogates.likelihood import SurrogateLikelihood
from fes_mpi.mcmc.informed.surrogates.noise import SmoothNoise
from fes_mpi.mcmc.randomness import Randomness
from fes_mpi.model.batch import Batch
from fes_mpi.model.problem import Problem

# The draws are so many that 1 / sqrt(draws) is this share of the sds' error, within bounds.
_NOISE_SHARE, _FEWEST_DRAWS = 0.3, 1000
_TRAJECTORIES = 2  # between draws; each leaves a correlation of about a third
# Times the usual while to mix. A particle far out on a curved ridge takes long to come back.
_SLOWNESSES = (1, 2, 4, 8)
_WATCHED = 32  # leading coordinates
_AMPLE_ESS = 1000  # from which exact draws are preferred in any case


def answer_of(
    validated: Validated,
    problem: Problem,
    leading: Integers,
    walkers: int,
    solved: Batch,
    rng: np.random.Generator,
) -> Answer:
    """Return the answer that a surrogate gives.

    `solved` are calls at draws of its posterior. They are the answer if it cannot predict them.
    """
    noise, surrogate = SmoothNoise.of(problem), validated.surrogate
    count = walkers * math.ceil(FEWEST_PARTICLES / walkers)
    particles = widened_particles(validated, noise, count, 1.0, rng)
    # Else a hollow that has no mass would keep its share of the draws.
    lost = stragglers(particles.a, particles.points.log_likelihood, particles.dynamics.curvatures)
    particles.drop(lost)
    particles.lengthen()
    mixes = any(map(particles.mix, _SLOWNESSES))
    likelihood = SurrogateLikelihood(surrogate.model, noise, particles.dynamics.axes)
    of_means, of_sds = errors_of(validated, problem, leading, likelihood, particles, rng)
    # Particles that never mix may weigh peaks wrongly.
    if not mixes or math.isnan(of_means):
        of_means = of_sds = math.inf
    of_outputs = over_sd(validated.relative_error)
    if not validated.predicts_outputs:
        chance = 1 / math.sqrt(len(solved))
        mean_error, sd_error = math.hypot(of_means, chance), math.hypot(of_sds, chance / 2**0.5)
        errors = mean_error, sd_error, math.hypot(mean_error, of_outputs)
        needed = _iterations_needed(validated, mean_error, walkers)
        return Answer("realisations", *errors, 0, 1, needed, [solved])
    of_outputs = max(of_outputs, over_sd(validated.others_error))
    wanted = 1 / max(_NOISE_SHARE * of_sds, 1e-9) ** 2
    most = most_draws(problem.space, sum(solved.widths))
    draws = max(int(min(max(wanted, _FEWEST_DRAWS) + walkers - 1, most)) // walkers, 1)
    places = _draws(particles, leading, problem.space.size, int(rng.integers(2**63)))
    moves = list(itertools.islice(places, math.ceil(draws * walkers / count)))
    sampling = max(_sampling_error(moves, leading), 1 / math.sqrt(draws * walkers))
    mean_error = math.hypot(of_means, sampling)
    sd_error = math.hypot(of_sds, sampling / math.sqrt(2))
    needed = _iterations_needed(validated, mean_error, walkers)
    first = itertools.islice(
        _batches(leading, likelihood, validated.others, moves, walkers, solved.widths[1]), draws
    )
    errors = mean_error, sd_error, math.hypot(mean_error, of_outputs)
    return Answer("surrogate", *errors, len(validated.checks), draws, needed, first, solved)


def _iterations_needed(validated: Validated, mean_error: float, walkers: int) -> int:
    """Return from how many the exact chain is the better answer."""
    # An error of this size in the outputs spreads the log-likelihood by about its length.
    spread = min(math.sqrt(np.trace(validated.covariance)), learning_curve.USABLE_SPREAD)
    calls = min(mean_error**-2, _AMPLE_ESS) * learning_curve.calls_per_draw(spread)
    return max(math.ceil(calls / walkers), 1)


def _draws(particles: Particles, leading: Integers, size: int, seed: int) -> Iterator[Floats]:
    """Yield draws of the particles' posterior without end, (n, size), by balanced moves."""
    ids, dynamics = np.arange(len(particles.a)), particles.dynamics
    random = Randomness(seed, range(len(ids)))
    move = SurrogateMove(particles.likelihood, dynamics, leading[: len(dynamics.axes)], ids)
    balancer = Balancer(random, len(ids), ids, leading)
    z = move.placed(random.normals("start", 0, size), particles.a)
    for iteration in itertools.count():
        numbers = move.numbers(random, iteration, size, "draws", _TRAJECTORIES)
        numbers = balancer.balanced(move, numbers, iteration)
        yield (z := move.propose(z, move.log_likelihood(z), 1.0, *numbers).z)


def _sampling_error(moves: list[Floats], leading: Integers) -> float:
    """Return that of the slowest coordinates' means, in sds. The particles are independent."""
    x = np.array([z.take(leading[:_WATCHED], axis=1) for z in moves])
    shares = x.mean(axis=0).var(axis=0) / (x.var(axis=(0, 1)) + 1e-300)
    return math.sqrt(np.quantile(shares, 0.9) / x.shape[1])


def _batches(
    leading: Integers,
    likelihood: SurrogateLikelihood,
    others: OtherOutputs | None,
    draws: list[Floats],
    walkers: int,
    forecasts: int,
) -> Iterator[Batch]:
    """Yield the draws with the models' own log-likelihood, predictions and forecasts."""
    noise = likelihood.noise
    for z in draws:
        x = z.take(leading, axis=1)
        a = x[:, : len(likelihood.axes)] @ likelihood.axes
        predictions = noise.predictions(likelihood.outputs(a) @ likelihood.model.basis.T)
        batch = Batch(z, likelihood(a)[0], predictions, np.full((len(z), forecasts), np.nan))
        batch = completed(batch, noise.inputs(x), others) if others else batch
        yield from map(batch.rows, np.split(np.arange(len(z)), len(z) // walkers))
