"""The verdict names correlated noise where residuals follow their neighbours, and only there."""

import sys

import numpy as np
import pytest
from scipy import signal, stats

import fes_mpi as fes
from fes_mpi.analysis.noise import Noise
from fes_mpi.analysis.residual_correlation import find_patterns
from support import approximating
from support.launch import TESTS
from support.small_runs import sample

sys.path.append(str(TESTS.parent / "scripts"))

from benchmarks import correlated_residuals

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

DAYS = np.datetime64("2024-01-01") + np.arange(200)
WHITE = np.random.default_rng(1).standard_normal(2000)


def lasting(white, decay=0.8):
    return signal.lfilter([np.sqrt(1 - decay**2)], [1, -decay], white)


def found(residuals, **described):
    noise = fes.GaussianNoise(residuals, 1, **described)
    stored = Noise(noise.definition())
    scores = stored.normal_scores(np.zeros((1, len(residuals))))
    return [(x.group, x.over, x.span) for x in find_patterns(noise.observations, stored, scores)]


def level(noise, **more):
    priors, size = {"h": stats.norm(), **more}, len(noise.data)
    return fes.Problem(priors, lambda p: np.tile(p["h"][:, None], size), noise, vectorized=True)


def verdict_on(folder, noise, **more):
    run = sample(level(noise, **more), folder, walkers=24, warmup=100, iterations=100)
    return run.summary().verdict


@pytest.mark.parametrize("layout", correlated_residuals.LAYOUTS)
def test_alarms_are_rare_without_cause_and_usual_with_it(layout):
    def alarms(correlation, **options):
        each = (correlated_residuals.patterns(layout, correlation, s, **options) for s in range(20))
        return [patterns[0].over for patterns in each if patterns]

    assert len(alarms(0) + alarms(0.8, modelled=True)) <= 1
    assert alarms(0.8).count("space" if layout == "survey" else "time") >= 16


def test_the_warning_names_the_remedy_and_the_remedy_ends_it(tmp_path):
    data = np.r_[lasting(WHITE[:200]), WHITE[200:400]]
    described = {"times": np.tile(DAYS, 2), "groups": ["head"] * 200 + ["flow"] * 200}
    priors = {"s": stats.lognorm(0.5), "ell": stats.lognorm(1, scale=3)}
    ignoring = verdict_on(tmp_path / "a", fes.GaussianNoise(data, "s", **described), **priors)
    (warning,) = ignoring.model_warnings
    assert "residuals of head are correlated in time" in warning and "CorrelatedNoise" in warning

    for length in "ell", 0.3:
        noise = fes.CorrelatedNoise(data, "s", length={"head": length, "flow": 0}, **described)
        verdict = verdict_on(tmp_path / str(length), noise, **priors)
        assert verdict.model_warnings == []
        assert ("are correlated" in " ".join(verdict.advice)) == (length == 0.3)


def test_data_without_times_get_only_advice(tmp_path):
    verdict = verdict_on(tmp_path, fes.GaussianNoise(lasting(WHITE[:200]), 1))
    assert verdict.model_warnings == []
    assert "correlated in the order of the data" in " ".join(verdict.advice)


@pytest.mark.parametrize(("error", "is_sure"), [(0.05, True), (0.6, False)])
def test_rough_draws_may_be_to_blame(tmp_path, error, is_sure):
    problem = level(fes.GaussianNoise(lasting(WHITE[:200]), 1, times=DAYS))
    run = approximating.run_with(problem, tmp_path, "realisations", np.zeros((8, 1)), (error,) * 2)
    verdict = run.summary().verdict
    assert ("CorrelatedNoise" in " ".join(verdict.model_warnings)) == is_sure
    assert ("for want of calls" in " ".join(verdict.advice)) != is_sure


def test_neighbours_are_those_in_time_within_a_well_whatever_the_order():
    order, times = np.random.default_rng(2).permutation(200), np.tile(np.arange(100), 2)
    series, wells = lasting(WHITE[:100]), np.repeat([0, 1], 100)
    described = {"times": times[order], "coordinates": wells[order]}
    assert found(np.r_[series, -series][order], **described) == [("all data", "time", 1)]
    assert found(np.r_[series, -series], **described) == []


def test_short_groups_show_it_together_and_a_weak_lasting_error_in_means():
    described = {"times": np.tile(np.arange(10), 40), "groups": np.repeat(np.arange(40), 10)}
    assert found(lasting(WHITE[:400]), **described) == [("all data", "time", 1)]
    drift = WHITE + 0.45 * np.sin(np.arange(2000) / 50)
    assert found(drift, times=np.arange(2000)) == [("all data", "time", 4)]


def test_errors_that_wells_share_at_each_time_are_found_in_space():
    described = {"times": np.repeat(np.arange(20), 10), "coordinates": np.tile(np.arange(10), 20)}
    assert found(np.repeat(WHITE[:20], 10), **described) == [("all data", "space", 1)]


def test_uneven_noise_tiny_residuals_and_limits_are_no_pattern():
    times, rng = np.arange(400), np.random.default_rng(3)
    bursts = np.exp(3 * np.sin(times / 60)) * rng.standard_t(2, (100, 400))
    assert sum(bool(found(each, times=times)) for each in bursts) <= 1
    assert found(0.03 * np.sin(times / 50), times=times) == []
    assert found(-np.ones(400), times=times, limits=["upper"] * 400) == []
