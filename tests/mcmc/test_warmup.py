import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import fes_mpi as fes
from fes_mpi.mcmc.warmup import hull, tempering
from support import toy


def observed_modes(informed, sd, size=40):
    """A field whose first `informed` KL coefficients are each observed to be 1."""
    field = fes.GaussianField.from_eigenpairs(0.9 ** np.arange(size), np.eye(size))
    scale = 0.9 ** (np.arange(informed) / 2)
    noise = fes.GaussianNoise(np.ones(informed), sd=sd)
    return fes.Problem({"u": field}, lambda p: p["u"][:, :informed] / scale, noise, vectorized=True)


@pytest.mark.parametrize("method", ["fes", "fes-joint", "hybrid"])
@pytest.mark.slow
def test_from_the_prior_all_walkers_reach_a_very_narrow_posterior(tmp_path, method):
    problem = observed_modes(4, sd=1e-5)
    options = {"walkers": 40, "modes": 4, "warmup": 1000, "iterations": 4000}
    run = toy.sample(tmp_path, problem, method=method, field_thin=1000, **options)
    standardized = (run.coefficients("u")[..., :4] - 1) / 1e-5
    assert np.abs(standardized[0]).max() < 5
    assert toy.worst_error(standardized, 0, 1) < toy.LIMIT
    assert not run.stored.progress.notes


def test_no_walker_is_left_in_a_false_mode(tmp_path):
    def two_wells(p):
        return np.logaddexp(
            -0.5 * ((p["x"] - 1) / 0.01) ** 2, -40 - 0.5 * ((p["x"] + 1) / 0.01) ** 2
        )

    problem = fes.Problem({"x": stats.norm()}, log_likelihood=two_wells, vectorized=True)
    run = toy.sample(tmp_path, problem, walkers=50, warmup=300, iterations=1)
    assert np.abs(run.draws("x") - 1).max() < 0.05


def test_a_rushed_warmup_says_so_and_leaves_the_hull_whole(tmp_path, capsys):
    run = toy.sample(tmp_path, observed_modes(4, sd=1e-3), walkers=12, modes=4, warmup=2)
    assert "longer warmup" in run.stored.progress.notes[0]
    assert "longer warmup" in capsys.readouterr().err
    assert hull.spans(run.coefficients("u")[0, :, :4])


def test_omega_is_tuned_to_the_target_and_then_frozen(tmp_path):
    options = {"walkers": 64, "modes": 2, "warmup": 600, "field_thin": 100}
    early = toy.sample(tmp_path, observed_modes(8, sd=0.1), iterations=0, **options)
    late = toy.sample(tmp_path, observed_modes(8, sd=0.1), iterations=400, **options)
    assert late.omega == early.omega < 0.5
    assert late.acceptance["pcn"] == pytest.approx(0.2, abs=0.02)


def test_a_given_omega_and_walk_stay(tmp_path):
    run = toy.sample(tmp_path, method="pcn", omega=0.3, walk_covariance=[[0.25]])
    assert run.omega == 0.3
    assert run.stored.tuning()["walk_factor"] == 0.5


@pytest.mark.parametrize("informed", [3, 12])
def test_auto_takes_the_modes_that_the_data_pin_down(tmp_path, informed):
    # With one of them left to pCN, a step of 0.5 is accepted about 5% of the time.
    problem = observed_modes(informed, sd=0.02)
    run = toy.sample(tmp_path, problem, walkers=64, modes="auto", warmup=800, iterations=1)
    assert run.modes == informed


def test_auto_says_when_twenty_modes_are_not_enough(tmp_path):
    problem = observed_modes(25, sd=0.05)
    run = toy.sample(tmp_path, problem, walkers=64, modes="auto", warmup=400, iterations=1)
    assert run.modes == 20
    assert any("20 modes are not enough" in note for note in run.stored.progress.notes)


def test_a_ball_starts_near_its_center(tmp_path):
    start = fes.Ball({"a": 1.7, "u": toy.U_MEAN + 1}, radius=1e-3)
    run = toy.sample(tmp_path, start=start, warmup=0, iterations=1)
    assert run.draws("a") == pytest.approx(1.7, abs=0.01)


def given_walkers():
    rng = np.random.default_rng(0)
    return {
        "a": rng.uniform(0.6, 1.9, 14),
        "u": rng.normal(size=(14, 6)),
        "v": rng.normal(size=(14, 3)),
    }


def test_given_walkers_are_the_first_calls(tmp_path):
    calls, start = [], given_walkers()
    problem = toy.problem(lambda p: calls.append(p) or toy.forward(p))
    toy.sample(tmp_path, problem, start=start, warmup=0, iterations=0)
    for name, values in start.items():
        np.testing.assert_allclose(calls[0][name], values, atol=1e-12)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"a": np.ones(14)}, "do not span"),
        ({"a": np.ones(3)}, r"needs \(14,\)"),
        ({"a": np.full(14, np.nan)}, "NaN"),
        ({"a": np.linspace(1, 5, 14)}, "between 0.5 and 2"),
        ({"uu": 0}, "Did you mean 'u'"),
    ],
)
def test_bad_starts_are_refused_before_anything_is_written(tmp_path, change, message):
    with pytest.raises(fes.InputError, match=message):
        toy.sample(tmp_path / "run", start=given_walkers() | change)
    assert not (tmp_path / "run").exists()


def test_starts_without_a_finite_likelihood_are_redrawn(tmp_path):
    def rarely_possible(p):
        return np.where(p["x"] > 2, 0.0, -np.inf)

    problem = fes.Problem({"x": stats.norm()}, log_likelihood=rarely_possible, vectorized=True)
    run = toy.sample(tmp_path, problem, warmup=0, iterations=5)
    assert run.draws("x").min() > 2
    assert run.failures == {}


def test_a_likelihood_that_is_never_finite_ends_the_run(tmp_path):
    problem = fes.Problem({"x": stats.norm()}, log_likelihood=lambda p: -np.inf)
    with pytest.raises(fes.RunError, match="finite likelihood"):
        toy.sample(tmp_path, problem)


@settings(derandomize=True, max_examples=100, deadline=None)
@given(st.lists(st.floats(-50, 50), min_size=1, max_size=30), st.floats(0, 1, exclude_max=True))
def test_resampling_gives_each_walker_its_share_and_leaves_survivors_in_place(logs, uniform):
    parents = tempering.parents_for(np.array(logs), uniform)
    weights = np.exp(np.array(logs) - max(logs))
    copies = np.bincount(parents, minlength=len(logs))
    assert np.abs(copies - len(logs) * weights / weights.sum()).max() <= 1 + 1e-9
    assert (parents[parents] == parents).all()
