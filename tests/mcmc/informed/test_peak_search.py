"""The search for modes that hold less than one walker's share."""

import itertools

import numpy as np
import pytest
from scipy import stats

import fes_mpi as fes
from fes_mpi.mcmc.informed import climbing, peak_search
from fes_mpi.mcmc.informed.climbing import Climbers
from fes_mpi.mcmc.informed.mixture.density import Gaussian, Mixture
from fes_mpi.mcmc.informed.mixture.peaks import Peak, cover
from fes_mpi.mcmc.informed.mixture.shear import Shear
from support import informed, toy
from support.informed import sample

FIELD_MEAN, SD = 2.0, 0.05


def lopsided(likelihood=None, forward=np.square):
    """The square of one value. Its negative root has a mass of 0.4%, a sixth of a walker."""
    return fes.Problem(
        {"u": informed.field(FIELD_MEAN)},
        lambda p: forward(p["u"][:, 12:13]),
        likelihood or fes.GaussianNoise([1.9], sd=SD),
        vectorized=True,
    )


def lopsided_error(run):
    x = np.linspace(-2, 2, 8001)
    prior = stats.norm(FIELD_MEAN, np.sqrt(informed.COVARIANCE[12, 12]))
    exact = informed.moments_on(x[:, None], prior.logpdf(x) + stats.norm(x**2, SD).logpdf(1.9))
    return toy.worst_error(run.draws("u")[..., 12:13], *exact)


def searches(run):
    return [note for note in run.summary().notes if "search" in note]


@pytest.mark.parametrize("seed", informed.SEEDS)
@pytest.mark.slow
def test_a_mode_too_small_for_a_walker_gets_its_mass(tmp_path, seed):
    run = sample(tmp_path, lopsided(), walkers=40, seed=seed)
    assert lopsided_error(run) < toy.LIMIT
    assert not searches(run)


@pytest.mark.slow
def test_the_summary_counts_the_modes_found(tmp_path):
    noise = fes.GaussianNoise([1.9, 1.9], sd=SD)
    priors = {"u": informed.field(FIELD_MEAN), "v": informed.field(FIELD_MEAN)}
    problem = fes.Problem(priors, lambda p: [p["u"][12] ** 2, p["v"][12] ** 2], noise)
    summary = sample(tmp_path, problem, iterations=10).summary()
    assert summary.informed.small_modes > 0
    assert " found" in str(summary.informed)


@pytest.mark.slow
def test_without_the_search_small_modes_are_lost(tmp_path, monkeypatch):
    monkeypatch.setattr(peak_search, "_VALLEY", np.inf)
    runs = (sample(tmp_path / str(seed), lopsided(), walkers=40, seed=seed) for seed in (1, 2, 3))
    assert max(map(lopsided_error, runs)) > toy.LIMIT


def test_climbers_survive_a_solver_that_fails_between_the_modes(tmp_path):
    def fragile(u):
        return np.where((np.abs(u) < 0.2) | (u > 4), np.nan, u**2)

    run = sample(tmp_path, lopsided(forward=fragile), walkers=40)
    assert run.failures["non-finite"] > 0
    assert lopsided_error(run) < toy.LIMIT


@pytest.mark.slow
def test_a_warm_up_of_a_set_length_has_the_search_and_keeps_its_length(tmp_path):
    run = sample(tmp_path, lopsided(), walkers=40, warmup=300)
    assert run.stored.progress.warmup_iterations == 300
    assert lopsided_error(run) < toy.LIMIT


def test_a_linear_problem_pays_for_no_search(tmp_path):
    run = sample(tmp_path, informed.pointwise(), iterations=10)
    assert run.summary().informed.small_modes == 0
    assert "scout_rounds" not in run.stored.tuning()


def test_a_search_that_cannot_be_made_is_reported(tmp_path):
    problem = lopsided(lambda squares, p: stats.norm(squares[:, 0], SD).logpdf(1.9))
    (note,) = searches(sample(tmp_path, problem, iterations=10))
    assert "needs GaussianNoise" in note


def test_a_search_that_the_budget_cuts_short_is_reported(tmp_path, monkeypatch):
    monkeypatch.setattr(climbing, "_CLOSE_ENOUGH", -1)
    monkeypatch.setattr(climbing, "_MOST_JACOBIANS", 10**6)
    run = sample(tmp_path, lopsided(), iterations=10, warmup_calls=30_000)
    assert run.warmup_calls <= 30_000
    (note,) = searches(run)
    assert "warm-up ran out" in note


def test_the_summary_says_when_there_was_no_time_to_look(tmp_path):
    summary = sample(tmp_path, lopsided(), warmup=10, iterations=10).summary()
    assert summary.informed.small_modes is None
    assert "no time to look for small peaks" in str(summary.informed)


def climbed(starts, measure):
    climbers = Climbers.start(starts, measure)
    for call in itertools.count():
        if not climbers.active.any():
            return climbers
        climbers = climbers.advanced(call, measure)


def test_climbers_reach_the_peak_of_a_linear_model_and_know_its_precision():
    rng = np.random.default_rng(0)
    matrix, data, tilt = 30 * rng.standard_normal((3, 5)), rng.standard_normal(3), np.arange(5.0)

    def measure(places):
        return np.column_stack([np.matvec(matrix, places) - data, np.vecdot(places, tilt)])

    starts = rng.standard_normal((7, 5))
    climbers = climbed(starts, measure)
    precision = np.eye(5) + matrix.T @ matrix
    offsets = climbers.place - np.linalg.solve(precision, matrix.T @ data + tilt)
    assert np.vecdot(offsets, offsets @ precision).max() / 2 <= 0.1
    np.testing.assert_allclose(climbers.precision, [precision] * 7, rtol=1e-6)
    np.testing.assert_array_equal(climbed(starts[2:3], measure).place, climbers.place[2:3])


def test_a_peak_behind_a_shear_is_covered_once():
    shear = Shear(np.eye(2)[1:], np.zeros(1), np.full((1, 1, 1), 0.5), np.zeros(1), np.eye(2)[:1])
    mixture = Mixture.of([Gaussian.standard(2)], np.ones(1), shear)
    peak = Peak(np.array([1.0, -2.0]), np.diag([1e6, 1e4]), log_likelihood=10.0)
    covered, added = cover(mixture, [peak, peak], np.eye(2), usual=0.0)
    assert added == 1
    # One standard deviation along either axis is as far for the mixture as for the peak.
    points = peak.place + np.array([[0, 0], [1e-3, 0], [0, 1e-2]])
    log_density = covered.weigh(points)[0] - np.vecdot(points, points) / 2
    drops = log_density[0] - log_density[1:]
    assert 0.3 < drops.min() <= drops.max() < 0.5
    assert drops[0] == pytest.approx(drops[1], rel=0.05)


@pytest.mark.parametrize("width", [1, 6])
def test_a_peak_is_covered_whichever_of_mixture_and_subspace_is_wider(width):
    known = Gaussian(np.array([2.0, 0.5, 0.5]), np.eye(3)[:1], np.array([0.01]))
    peak = Peak(-2 * np.eye(width)[0], np.diag([1e4, *[1] * (width - 1)]), log_likelihood=10.0)
    covered, added = cover(Mixture.of([known], np.ones(1)), [peak], np.eye(width), usual=0.0)
    assert (added, covered.means[-1, 0]) == (1, -2)


@pytest.mark.parametrize(("ripples", "new"), [(0.0, 1), (8.0, 0)])
def test_the_top_of_a_ripple_is_no_new_peak(ripples, new):
    mixture = Mixture.of([Gaussian.standard(1)], np.ones(1))
    peak = Peak(np.zeros(1), np.full((1, 1), 100.0), log_likelihood=5.0)
    assert cover(mixture, [peak], np.eye(1), 0.0, ripples)[1] == new


@pytest.mark.slow
def test_ripples_do_not_hide_a_small_peak(tmp_path):
    def with_a_second_sheet(p):
        return informed.roughened(p) * (1 - p["u"][..., :1] / 3)

    fit = (
        sample(tmp_path, informed.rough_ridge(with_a_second_sheet), iterations=2).summary().informed
    )
    assert fit.surrogate_share < 1 and fit.components + fit.small_modes > 1
