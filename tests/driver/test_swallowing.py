"""A sampled noise level that has swallowed the signal gets no small error."""

import math

import numpy as np
import pytest
from scipy import stats

import fes_mpi as fes
from fes_mpi.driver.swallowing import swallowing_levels
from support.approximating import run_with, solved_at

TIMES = np.linspace(0, 1, 200)
WAVE = np.cos(75 * TIMES)
PRIORS = {"A": stats.uniform(0, 3), "w": stats.uniform(0, 400), "s": stats.loguniform(1e-2, 3)}


def noise(seed):
    return np.random.default_rng(seed).standard_normal(len(TIMES))


def waves(likelihood, times=TIMES):
    return fes.Problem(PRIORS, lambda p: p["A"] * np.cos(p["w"] * times), likelihood)


def lost(problem, level):
    """Points that have found no wave."""
    values = {"A": np.full(30, 0.05), "w": np.linspace(100, 390, 30), "s": np.full(30, level)}
    return problem.space.to_coordinates(values)


def levels(problem, level=0.7, from_prior=None):
    return swallowing_levels(problem, solved_at(problem, lost(problem, level)), from_prior)


@pytest.mark.parametrize("source", ["realisations", "surrogate", "walkers"])
@pytest.mark.parametrize("has_signal", [True, False])
def test_the_errors_are_unknown_unless_the_data_are_noise(tmp_path, source, has_signal):
    problem = waves(
        fes.GaussianNoise(WAVE + 0.05 * noise(1) if has_signal else 0.7 * noise(1), "s")
    )
    run = run_with(problem, tmp_path, source, lost(problem, 0.7))
    facts, warnings = run.approximation, run.summary().verdict.warnings
    errors = facts.mean_error, facts.sd_error, facts.output_error
    assert errors == ((math.inf,) * 3 if has_signal else (0.05, 0.04, 0.05))
    assert facts.swallowing == ["s"] * has_signal
    assert any("level s seems to have swallowed" in each for each in warnings) == has_signal


def test_heavy_tailed_noise_is_no_pattern():
    from_prior = np.cos(np.linspace(0, 400, 100)[:, None] * TIMES)
    for seed in range(10):
        data = np.random.default_rng(seed).standard_t(2, len(TIMES))
        assert not levels(waves(fes.StudentTNoise(data, "s", dof=2)), 2.9, from_prior)


def test_correlated_noise_is_no_pattern_if_it_is_stated():
    data = 0.7 * np.linalg.cholesky(np.exp(-np.abs(TIMES[:, None] - TIMES) / 0.02)) @ noise(1)
    assert levels(waves(fes.GaussianNoise(data, "s")))
    assert not levels(waves(fes.CorrelatedNoise(data, "s", length=0.02, times=TIMES)))


def test_a_small_level_has_swallowed_nothing():
    assert not levels(waves(fes.GaussianNoise(WAVE, "s")), level=0.3)


def test_shuffled_data_show_it_by_their_times_or_by_a_call_of_the_prior():
    times = np.random.default_rng(0).permutation(TIMES)
    data = np.cos(75 * times)
    assert levels(waves(fes.GaussianNoise(data, "s", times=times), times)) == ["s"]
    problem = waves(fes.GaussianNoise(data, "s"), times)
    assert not levels(problem)
    assert levels(problem, from_prior=np.cos(np.array([[20], [74]]) * times)) == ["s"]


@pytest.mark.parametrize(("group", "expected"), [("wave", ["s"]), ("hiss", [])])
def test_a_level_is_judged_by_its_own_group(group, expected):
    data, groups = np.r_[WAVE[:100], 0.7 * noise(2)[:100]], ["wave"] * 100 + ["hiss"] * 100
    sd = {"wave": 1.0, "hiss": 1.0} | {group: "s"}
    assert levels(waves(fes.GaussianNoise(data, sd, groups=groups))) == expected
