"""The benchmark's own solvers are right, and its script measures, reports and resumes."""

import json
import sys
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from scipy.interpolate import RegularGridInterpolator

import fes_mpi as fes
from fes_mpi.examples import tomography
from support import toy
from support.launch import TESTS, environment, need, run_python

SCRIPTS = TESTS.parent / "scripts"
BENCHMARK = ["-m", "benchmarks", "informed"]
sys.path.append(str(SCRIPTS))

from benchmarks import counts  # noqa: E402
from benchmarks.informed import (  # noqa: E402
    busy,
    cases,
    gradient_chain,
    measure,
    membrane,
    runs,
    seismic,
)


def test_the_membrane_equals_an_assembly_element_by_element():
    log_stiffness = np.random.default_rng(0).normal(size=(8, 8))
    stiffness, mass = np.array([[1, -1], [-1, 1]]), np.array([[2, 1], [1, 2]]) / 6
    element = np.kron(stiffness, mass) + np.kron(mass, stiffness)
    nodes, matrix = np.arange(33**2).reshape(33, 33), np.zeros((33**2, 33**2))
    for i, j in np.ndindex(32, 32):
        corners = nodes[i : i + 2, j : j + 2].ravel()
        matrix[np.ix_(corners, corners)] += np.exp(log_stiffness[i // 4, j // 4]) * element
    inner, u = nodes[1:-1, 1:-1].ravel(), np.zeros(33**2)
    u[inner] = np.linalg.solve(matrix[np.ix_(inner, inner)], np.full(31**2, 10 / 32**2))
    expected = RegularGridInterpolator([np.linspace(0, 1, 33)] * 2, u.reshape(33, 33))(
        [(i / 14, j / 14) for i in range(1, 14) for j in range(1, 14)]
    )
    found = membrane.deflections({"log_stiffness": log_stiffness.ravel()})
    np.testing.assert_allclose(found, expected, rtol=1e-10)


def test_the_membranes_prior_and_measures():
    z = np.random.default_rng(0).normal(size=(3, 64))
    values = membrane.problem(np.zeros(169)).space.to_physical(z)["log_stiffness"]
    np.testing.assert_allclose(values, 4 + 2 * z)
    stiffness = np.full((2, 1, 64), 2.0)
    stiffness[0, 0, membrane.HEAVY_TAILED] = 4
    found = membrane.accuracy(np.log(stiffness), np.full(64, 2.0))
    assert found == pytest.approx({"error": 0.5 * np.sqrt(10), "tails": 1.5})


def test_the_membranes_log_posterior_is_the_problems_and_has_its_gradient():
    rng = np.random.default_rng(0)
    x, y, direction = rng.normal(size=(3, 64))
    data = membrane.deflections({"log_stiffness": rng.normal(size=64)})

    def plain(x):
        fit = stats.norm(membrane.deflections({"log_stiffness": x}), 0.05).logpdf(data)
        return fit.sum() + stats.norm(4, 2).logpdf(x).sum()

    value, gradient = membrane.log_posterior(x, data)
    assert value - membrane.log_posterior(y, data)[0] == pytest.approx(plain(x) - plain(y))
    slope = (plain(x + 1e-5 * direction) - plain(x - 1e-5 * direction)) / 2e-5
    assert gradient @ direction == pytest.approx(slope, rel=1e-6)


@pytest.mark.parametrize("power", [1.0, 0.7])
def test_the_gradient_chain_samples_a_skewed_law_unless_that_is_tempered(power):
    shapes = np.array([1.0, 3.0, 50.0])

    def density(x):
        return power * np.sum(shapes * x - np.exp(x)), power * (shapes - np.exp(x))

    draws = gradient_chain.draws(density, np.zeros(3), 10_000, np.random.default_rng(0))
    worst = toy.worst_error(draws[:, np.newaxis], *stats.loggamma(shapes).stats())
    assert worst < toy.LIMIT if power == 1 else worst > toy.LIMIT


def test_the_counts_function_is_their_noise_model_and_a_central_strip_counts_the_exposure():
    own, built_in = (counts.problem_of(kind, 40, 1) for kind in ("function", "poisson"))
    means = own.solver({"log_activity": np.zeros((24, 24))})
    assert means[5] == pytest.approx(40)
    assert own.likelihood(means, {}) == pytest.approx(built_in.likelihood(means[None], {})[0])


def test_the_seismic_response_of_one_layer_on_a_half_space():
    upper, lower = np.array([2.2, 2.8]) * (1 - 0.5j / seismic.QUALITY)
    found = seismic.response({"log_speed": np.log(np.repeat([2.2, 2.8], [60, 180]))})
    echo = (upper - lower) / (upper + lower) * np.exp(4j * np.pi * seismic.FREQUENCIES / 4 / upper)
    expected = seismic.SPEED / upper * (1 + echo) / (1 - echo)
    # The elements' error grows as the square of the phase across one of them.
    phase = 2 * np.pi * seismic.FREQUENCIES * seismic.THICKNESS / 2.2
    assert (np.abs(found[:60] + 1j * found[60:] - expected) < phase**2).all()


@pytest.mark.slow
def test_tomographys_checks_pass_exact_draws_and_fail_narrow_ones():
    case, rng = cases.CASES["tomography-100"](None), np.random.default_rng(0)
    checks = case.checks()
    mean, covariance = tomography.exact_posterior().coefficients
    offsets = rng.standard_normal((1000, len(mean))) @ np.linalg.cholesky(covariance).T

    def errors(z):
        field = case.problem.space.to_physical(z)["slowness"].reshape(len(z), -1)
        values = np.array([each.function(field if each.of_field else z) for each in checks])
        return np.abs(values.mean(axis=1) - [each.exact for each in checks]) / stats.sem(values, 1)

    assert len(checks) == 80
    assert errors(mean + offsets).max() < 4.5
    assert errors(mean + 0.7 * offsets)[1::2].min() > 4.5


def test_seeds_are_listed_after_one_flag():
    words = ["pumping", "--seeds", "7", "8", "9", "--walkers", "50", "darcy"]
    read = measure.main.make_context("informed", words).params
    assert (read["seeds"], read["walkers"], read["cases"]) == ((7, 8, 9), 50, ("pumping", "darcy"))


def test_each_set_of_options_has_its_own_folder():
    options = [{}, {"walkers": 50}, {"walkers": 500}, {"surrogate": False}]
    names = {measure.variant(each, paper_data=paper) for each in options for paper in (False, True)}
    assert len(names) == 8


@pytest.mark.slow
def test_a_budget_is_used_up_and_kept(tmp_path):
    data = membrane.deflections({"log_stiffness": np.zeros(64)})
    np.savetxt(tmp_path / "data.txt", data)
    np.savetxt(tmp_path / "means.txt", np.ones(64))
    case = replace(cases.CASES["membrane"](tmp_path), budget=7000)
    result = runs.informed(case, [], tmp_path / "run", seed=1, walkers=20, warmup_calls=4000)
    assert 6900 <= result["calls"] <= 7000
    assert set(result["figures"]) == {"error", "tails"}
    assert case.of_run(fes.open_run(tmp_path / "run")).shape == (result["iterations"], 20, 21)


@pytest.mark.slow
def test_the_ranks_time_in_the_solver_is_added_up(monkeypatch):
    need("mpiexec")
    for name, value in environment().items():
        monkeypatch.setenv(name, value)
    monkeypatch.chdir(SCRIPTS)
    options = {"seed": 1, "walkers": 20, "warmup_calls": 4000, "iterations": 5}
    result = busy.job(2, 0.001, timeout=280, **options)
    assert result["solver_seconds"] == pytest.approx(0.001 * result["calls"], rel=0.01)
    assert result["solver_seconds"] < 2 * result["run_seconds"] < 2 * result["job_seconds"]
    assert "2 ranks" in busy.describe(result)


@pytest.mark.slow
def test_one_seed_of_advection(tmp_path):
    command = [*BENCHMARK, "advection", "--seeds", 301, "--output", tmp_path]
    first = run_python(0, *command, timeout=280, cwd=SCRIPTS)
    result = json.loads((tmp_path / "advection" / "default" / "informed-301.json").read_text())
    assert result["reliable"]
    assert result["iat"] < 10
    assert result["calls_to_ess"] == result["warmup_calls"] + 1000 * result["iat"] < 40_000
    assert result["worst_check"] < 4.5
    assert result["cpu_per_call"] > 0
    assert "| advection | 1 |" in first.stdout

    again = run_python(0, *command, cwd=SCRIPTS)
    assert again.stdout == first.stdout
    assert "informed-301" not in again.stderr
