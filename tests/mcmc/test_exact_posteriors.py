"""Every sampler, from the prior, against exact posteriors; and wrong moves that must fail."""

import numpy as np
import pytest
from scipy import stats

import fes_mpi as fes
from fes_mpi.mcmc.methods import fes as fes_method
from fes_mpi.mcmc.methods import random_walk
from fes_mpi.mcmc.moves import stretch
from fes_mpi.mcmc.moves.accept import Proposal
from fes_mpi.mcmc.moves.pcn import pcn
from fes_mpi.mcmc.moves.walk import walk
from support import toy
from support.series import ar1

LONG = {"walkers": 64, "warmup": 400, "iterations": 6000, "thin": 5}
SAMPLERS = {
    "fes": {},
    "fes, no modes": {"modes": 0},
    "fes, all modes": {"modes": 6},
    "fes, chosen modes": {"modes": "auto"},
    "fes, odd walkers": {"walkers": 33},
    "fes, reshuffled": {"walkers": 7, "iterations": 12000},
    "fes, sequential": {"order": "sequential", "walkers": 8, "modes": 1, "iterations": 5000},
    "fes-joint": {"method": "fes-joint"},
    "fes-joint, 8 on 7": {"method": "fes-joint", "walkers": 8, "modes": 3, "iterations": 20000},
    "joint, sequential": {"method": "fes-joint", "order": "sequential", "walkers": 8, "modes": 1},
    "pcn": {"method": "pcn"},
    "pcn, one walker": {"method": "pcn", "walkers": 1, "iterations": 20000},
    "hybrid": {"method": "hybrid"},
}  # fmt: skip


def error_of(folder, **options):
    options = LONG | options
    run = toy.sample(folder, **options)
    # A handful of walkers makes far fewer calls.
    least_ess = 150 if options["walkers"] <= 8 else 1500
    return toy.worst_error(toy.joined(run), *toy.exact_moments(), least_ess)


@pytest.mark.filterwarnings("ignore:.*walkers are few")
@pytest.mark.parametrize(
    "options",
    [
        pytest.param(options, id=name, marks=() if name in ("fes", "pcn") else pytest.mark.slow)
        for name, options in SAMPLERS.items()
    ],
)
def test_sampler_has_the_exact_posterior(tmp_path, options):
    assert error_of(tmp_path, **options) < toy.LIMIT


@pytest.mark.parametrize(("tau", "shift", "outcome"), [(2, 0, -1), (200, 0, 0), (200, 2, 1)])
def test_slow_mixing_is_neither_right_nor_a_negative_control(tau, shift, outcome):
    draws = shift + ar1(np.random.default_rng(0), tau, 4000, 10, 1)
    assert np.sign(toy.worst_error(draws, 0, 1) - toy.LIMIT) == outcome


@pytest.mark.parametrize("method", ["fes", "fes-joint"])
@pytest.mark.parametrize("off_by", [-1, 1])
@pytest.mark.slow
def test_a_wrong_stretch_exponent_fails(tmp_path, monkeypatch, method, off_by):
    monkeypatch.setattr(stretch, "exponent", lambda coordinates: coordinates - 1 + off_by)
    assert error_of(tmp_path, method=method) > toy.LIMIT


def test_a_pcn_step_that_shrinks_the_prior_fails(tmp_path, monkeypatch):
    def shrinking(z, omega, normals, held):
        return pcn(z, omega, 0.9 * normals, held)

    monkeypatch.setattr(fes_method, "pcn", shrinking)
    assert error_of(tmp_path) > toy.LIMIT


def test_a_walk_with_half_the_prior_ratio_fails(tmp_path, monkeypatch):
    def careless(*arguments):
        z, log_ratio, _ = walk(*arguments)
        return Proposal(z, log_ratio / 2)

    monkeypatch.setattr(random_walk, "walk", careless)
    assert error_of(tmp_path, method="hybrid") > toy.LIMIT


@pytest.mark.parametrize("method", ["fes", "fes-joint", "pcn", "hybrid"])
def test_scalars_alone(tmp_path, method):
    # A beta prior with 7 successes in 10 trials, and a gamma prior with a Poisson count of 4.
    def log_likelihood(p):
        return (
            7 * np.log(p["share"]) + 3 * np.log1p(-p["share"]) + 4 * np.log(p["rate"]) - p["rate"]
        )

    priors = {"share": stats.beta(2, 2), "rate": stats.expon()}
    problem = fes.Problem(priors, log_likelihood=log_likelihood, vectorized=True)
    run = toy.sample(tmp_path, problem, method=method, walkers=32, warmup=200, iterations=2000)
    exact = np.array([stats.beta(9, 5).stats(), stats.gamma(5, scale=0.5).stats()]).T
    draws = np.stack([run.draws("share"), run.draws("rate")], axis=2)
    assert toy.worst_error(draws, *exact) < toy.LIMIT


@pytest.mark.parametrize(("method", "modes"), [("fes", 2), ("fes", 0), ("pcn", 0), ("hybrid", 2)])
def test_a_field_alone(tmp_path, method, modes):
    field = fes.GaussianField.from_covariance(toy.U_COV, mean=toy.U_MEAN)
    noise = fes.GaussianNoise([0.5, 3.0], sd=0.5)
    problem = fes.Problem({"u": field}, lambda p: p["u"][:, [0, 4]], noise, vectorized=True)
    run = toy.sample(tmp_path, problem, **{**LONG, "iterations": 3000}, method=method, modes=modes)
    seen = toy.U_COV[[0, 4]]
    gain = np.linalg.solve(seen[:, [0, 4]] + 0.25 * np.eye(2), seen).T
    mean = toy.U_MEAN + gain @ ([0.5, 3.0] - toy.U_MEAN[[0, 4]])
    assert toy.worst_error(run.draws("u"), mean, np.diag(toy.U_COV - gain @ seen)) < toy.LIMIT


@pytest.mark.slow
def test_failures_restrict_the_posterior_to_where_the_solver_works(tmp_path):
    def fragile(p):
        return np.where(p["a"][:, None] > 0.9, np.nan, toy.forward(p))

    run = toy.sample(tmp_path, toy.problem(fragile), **LONG)
    assert run.failures["non-finite"] > 0
    assert toy.worst_error(toy.joined(run), *toy.exact_moments(high=0.9)) < toy.LIMIT
    assert toy.worst_error(toy.joined(run), *toy.exact_moments()) > toy.LIMIT
