"""Moves across the thresholds of facies are exact. Run as a script, this is the MPI job."""

import itertools
import sys
from dataclasses import replace

import numpy as np
import pytest
from scipy import special, stats

import fes_mpi as fes
from fes_mpi.mcmc.informed.kernels import crossing
from fes_mpi.mcmc.informed.kernels.smc import Particles
from fes_mpi.mcmc.informed.kernels.surrogate_move import SurrogateMove
from fes_mpi.mcmc.informed.layout import Layout
from fes_mpi.mcmc.informed.surrogates.base import Focus
from fes_mpi.mcmc.informed.surrogates.neural_trainer import NeuralTrainer
from fes_mpi.mcmc.informed.surrogates.noise import SmoothNoise
from fes_mpi.mcmc.informed.surrogates.training_set import TrainingSet
from fes_mpi.mcmc.randomness import Randomness
from support import informed, toy
from support.launch import TESTS, run_python

sys.path.append(str(TESTS.parent / "scripts"))
from benchmarks import judging
from benchmarks.facies import aquifers, command

SHARES, VALUES = {"clay": 0.3, "silt": 0.3, "sand": 0.4}, np.array([-1.0, 0.0, 1.5])
MODEL = np.array([[1.0, 0.5, 0], [0, 1, 1], [1, 0, -1]] * 4)
DATA = MODEL @ [1.0, -0.5, 0.5] + np.repeat([0.3, -0.2, 0.1, -0.4], 3)
NOISE, NOISE_PRIOR = 2.0, stats.lognorm(0.3, scale=3)
WALKERS = 256


def problem(sd=NOISE):
    """Three independent cells, so that the posterior is a sum over 27 arrangements."""
    values = dict(zip(SHARES, VALUES, strict=True))
    priors = {
        "u": fes.GaussianField.from_covariance(np.diag([3.0, 2.0, 1.0])),
        "k": fes.Facies("u", proportions=SHARES, values=values),
    }
    priors |= {sd: NOISE_PRIOR} if isinstance(sd, str) else {}
    noise = fes.GaussianNoise(DATA, sd=sd)
    return fes.Problem(priors, lambda p: np.matvec(MODEL, p["k"]), noise, vectorized=True)


def exact_moments(sds):
    """Those of each cell's value, for equally likely noise levels."""
    types = np.array(list(itertools.product(range(3), repeat=3)))
    k, prior = VALUES[types], np.array(list(SHARES.values()))[types].prod(axis=1)
    fits = stats.norm.logpdf(DATA, (k @ MODEL.T)[:, None], np.array(sds)[:, None]).sum(axis=2)
    masses = prior * special.softmax(fits).sum(axis=1)
    mean = np.average(k, axis=0, weights=masses)
    return mean, np.average(np.square(k - mean), axis=0, weights=masses)


def chain_on_the_surrogate(made, iterations=160):
    """The surrogate is perfect, and its ramps are so wide that they would show."""
    space, noise, rng = made.space, SmoothNoise.of(made), np.random.default_rng(1)
    z, layout = rng.standard_normal((WALKERS, space.size)), Layout.of(space)
    rows = np.hstack([z, noise.residuals(made.solver(space.to_physical(z)))], dtype=np.float32)
    calls = TrainingSet({"all": rows}, space.size)
    model = NeuralTrainer(space, layout).fit(calls, Focus(1e-4, 20), None, rng)
    particles = Particles(model, noise, z, 1.0, 0.3, rng, None)
    dynamics = replace(particles.dynamics, ramps=0.6, step=0.4, steps=4)
    ids, random = np.arange(WALKERS), Randomness(2, range(WALKERS))
    move, draws = (
        SurrogateMove(particles.likelihood.with_ramps(0), dynamics, layout.leading, ids),
        [],
    )
    for iteration in range(iterations + 20):
        numbers = move.numbers(random, iteration, space.size, "move")
        z = move.propose(z, move.log_likelihood(z), 1.0, *numbers).z
        draws.append(space.values_of("k", z))
    # The walkers are independent, so they serve as the batches.
    return np.array(draws[20:]).swapaxes(0, 1)


@pytest.mark.slow
@pytest.mark.parametrize("sd", [NOISE, "sd"])
def test_the_move_keeps_the_sharp_posterior(sd):
    sds = NOISE_PRIOR.ppf((np.arange(2000) + 0.5) / 2000) if sd == "sd" else [sd]
    draws = chain_on_the_surrogate(problem(sd))
    assert toy.worst_error(draws, *exact_moments(sds)) < toy.LIMIT


@pytest.mark.slow
def test_without_its_accept_step_it_does_not(monkeypatch):
    monkeypatch.setattr(crossing, "accepted", lambda start, end, *_: (end, None))
    draws = chain_on_the_surrogate(problem())
    assert toy.worst_error(draws, *exact_moments([NOISE])) > toy.LIMIT


def sample(folder, iterations):
    options = {"method": "informed", "walkers": 24, "seed": 3, "warmup": 50, "progress": False}
    return fes.sample(aquifers.two(3, cells=6).problem, folder, iterations=iterations, **options)


@pytest.mark.slow
def test_the_same_chain_resumed_on_two_ranks(tmp_path):
    sample(tmp_path / "two", 5)
    run_python(2, __file__, tmp_path / "two")
    one = sample(tmp_path / "one", 10)
    assert informed.tuning_of(one).mix is None
    assert toy.digest(fes.open_run(tmp_path / "two")) == toy.digest(one)


@pytest.mark.slow
def test_a_small_budget_fits_sand_and_clay(tmp_path):
    case = aquifers.two(4, cells=12)
    run = fes.sample(
        case.problem, tmp_path, method="informed", max_calls=1200, seed=4, progress=False
    )
    found = command.judged(case, judging.Draws.of_run(run))
    assert found["misfit"] < 1.4
    assert found["brier"] < 0.24  # half of the prior's


if __name__ == "__main__":
    sample(sys.argv[1], 10)
