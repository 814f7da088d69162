"""The verdict on the model: each fault is named, and its sound twin passes."""

import numpy as np
import pytest
from scipy import special, stats

import fes_mpi as fes
from fes_mpi.analysis.noise import Noise
from fes_mpi.analysis.summary import smallest_ess
from support.small_runs import X, line_field, one_scalar, sample, without_data

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

SCATTER = stats.norm.ppf((np.arange(20) + 0.5) / 20)


def level(folder, prior, noise, **more):
    """A run in which every observation measures `h`."""
    size = len(noise.data)
    problem = fes.Problem(
        {"h": prior, **more}, lambda p: np.tile(p["h"][:, None], size), noise, vectorized=True
    )
    return sample(problem, folder, walkers=24, warmup=150, iterations=800)


def doubts(run):
    return " ".join(run.summary().verdict.model_warnings)


@pytest.mark.parametrize(("datum", "side"), [(9.0, "upper bound (4)"), (-3.0, "lower bound (2)")])
def test_data_beyond_a_bounded_prior(tmp_path, datum, side):
    run = level(tmp_path, stats.uniform(2, 2), fes.GaussianNoise([datum, np.nan, datum], sd=0.25))
    summary = run.summary()
    assert summary.verdict.status == "model in doubt"
    assert summary.verdict.warnings == summary.verdict.model_warnings
    assert summary.fit.misfit == pytest.approx(20, rel=0.01)
    assert sorted(summary.fit.beyond_prior) == [0, 2]
    for part in ("residuals are 20 times", f"h at its prior's {side}", "does not produce such"):
        assert part in doubts(run)
    assert "No sign of trouble" not in str(summary)
    assert smallest_ess(run.stored) > 100, "a longer run would not mend the model"


@pytest.mark.parametrize(
    ("noise", "more", "finding"),
    [
        (fes.GaussianNoise(SCATTER, sd=1), {}, ""),
        (fes.GaussianNoise(3 * SCATTER, sd=1), {}, "does not fit"),
        (fes.GaussianNoise(3 * SCATTER, sd="s"), {"s": stats.loguniform(0.1, 30)}, ""),
        (fes.GaussianNoise(np.r_[SCATTER[1:] / 2, 5], sd=1), {}, "observation number 20 (5,"),
        (fes.StudentTNoise(np.r_[SCATTER[1:], 8], scale=1, dof=3), {}, ""),
        (fes.StudentTNoise(20 * SCATTER, scale=1, dof=3), {}, "does not fit"),
        (fes.GaussianNoise(SCATTER, covariance=0.1 * np.eye(20) + 0.9), {}, "does not fit"),
    ],
)
def test_the_fit_is_held_to_the_stated_noise(tmp_path, noise, more, finding):
    text = doubts(level(tmp_path, stats.norm(0, 3), noise, **more))
    assert finding in text
    assert bool(text) == bool(finding)
    assert "prior does not produce" not in text


def test_overstated_noise_and_a_near_bound_are_only_advice(tmp_path):
    noise = fes.GaussianNoise(0.01 * SCATTER, sd=0.2)
    verdict = level(tmp_path, stats.uniform(0, 1), noise).summary().verdict
    assert verdict.status == "ok"
    assert "h at its prior's lower bound (0)" in " ".join(verdict.advice)
    assert "overstated" in " ".join(verdict.advice)


@pytest.mark.parametrize(("prior", "datum"), [(stats.norm(5, 2), 13), (stats.lognorm(1), np.e**-4)])
def test_a_scalar_far_out_in_its_prior(tmp_path, prior, datum):
    summary = level(tmp_path, prior, fes.GaussianNoise([datum], sd=datum / 200)).summary()
    (conflict,) = summary.prior_conflicts
    assert (conflict.kind, conflict.value) == ("far out", pytest.approx(4, abs=0.05))
    assert "far out in the prior of h (4.0 sd)" in summary.verdict.warnings[0]


@pytest.mark.parametrize(("height", "finding"), [(1, []), (5, ["u mode 1"])])
def test_a_field_far_out_in_its_prior(tmp_path, height, finding):
    noise = fes.GaussianNoise(np.full(len(X), height), sd=1)
    problem = fes.Problem({"u": line_field()}, lambda p: p["u"], noise, vectorized=True)
    summary = sample(problem, tmp_path, warmup=200, iterations=300).summary()
    assert [conflict.label for conflict in summary.prior_conflicts] == finding


def test_many_modes_that_are_each_a_little_far_out(tmp_path):
    field = fes.GaussianField.from_eigenpairs(np.ones(8), np.eye(8))
    noise = fes.GaussianNoise(np.full(8, 2.6), sd=0.2)
    problem = fes.Problem({"u": field}, lambda p: p["u"], noise, vectorized=True)
    run = sample(problem, tmp_path, walkers=24, modes=8, warmup=400, iterations=200)
    assert "far out in the prior of u (" in doubts(run)


@pytest.mark.parametrize(("found_by", "share"), [(0, "all"), (2, "most")])
def test_a_flat_penalty(tmp_path, found_by, share):
    problem = one_scalar(lambda x: np.where(np.abs(x - 3) < 1e-9, -1, -1e9))
    start = {"x": np.r_[np.full(found_by, 3.0), np.linspace(-1, 1, 12 - found_by)]}
    run = sample(problem, tmp_path, method="pcn", start=start, iterations=500)
    assert run.summary().verdict.status == ("not converged" if found_by else "model in doubt")
    assert f"one constant, -1e+09, in {share} draws" in doubts(run)


def test_a_prior_whose_far_quantiles_fail_still_runs(tmp_path):
    class Fragile(stats.rv_continuous):
        def _cdf(self, x):
            return special.ndtr(x)

        def _ppf(self, q):
            if np.min(q) < 1e-6:
                raise ValueError("no convergence")
            return special.ndtri(q)

    run = sample(without_data(x=Fragile()()), tmp_path)
    assert run.summary().prior_conflicts == []


def test_the_misfit_falls_to_the_noise_in_warm_up(tmp_path):
    run = level(tmp_path, stats.norm(0, 100), fes.GaussianNoise(SCATTER, sd=1))
    course, first = run.summary().warmup, run.stored.state("logbook")["prior_predictions"]
    assert (course.iterations[0], course.iterations[-1]) == (0, 150)
    at_first = np.sqrt(((first - SCATTER) ** 2).mean(axis=1))
    assert course.misfit[0] == pytest.approx(np.sqrt(np.median(at_first**2)))
    assert len(np.unique(first[:, 0])) == 24, "they are noted before any resampling"
    assert course.misfit[0] > 20 > 1.1 > course.misfit[-1] > 0.9
    assert "Warm-up  " in str(run.summary())


def test_the_log_likelihood_of_correlated_noise_tells_its_misfit():
    noise = fes.GaussianNoise([1, np.nan, 2, 0], covariance=np.diag([1, 2, 3, 4]) + 0.8)
    predictions, stored = np.arange(8.0).reshape(2, 4), Noise(noise.definition())
    expected = np.sqrt((noise.whiten(noise.data - predictions, {}) ** 2).mean(axis=1))
    np.testing.assert_allclose(stored.misfit_at(noise(predictions, {})), expected)
    np.testing.assert_allclose(np.sqrt((stored.normal_scores(predictions) ** 2).mean(1)), expected)
