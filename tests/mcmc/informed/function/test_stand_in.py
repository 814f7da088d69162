"""What is derived from the user's function, against what its formula says."""

import math

import numpy as np
import pytest
from scipy import special, stats

import fes_mpi as fes
from fes_mpi.mcmc.informed.function import stand_in
from fes_mpi.mcmc.informed.function.likelihood import OwnLikelihood
from fes_mpi.mcmc.informed.function.stand_in import NoStandInError, StandIn, stand_in_for
from fes_mpi.mcmc.stored import from_arrays, to_arrays
from fes_mpi.model.evaluation import Evaluator

DATA, SDS = np.array([2.0, 1e-3, 5e4, 0.5]), np.array([0.1, 1e-6, 300, 4])
COUNTS = np.array([0, 1, 7, 900])
COVARIANCE = np.outer(SDS, SDS) * 0.9 ** np.abs(np.subtract.outer(range(4), range(4)))
PRECISION = np.linalg.inv(COVARIANCE)
PRIORS = {"u": stats.norm(np.zeros(4), 1), "s": stats.lognorm(0.5), "b": stats.norm()}


def squares(x):
    return np.square((x - DATA) / SDS).sum(axis=-1) / 2


def in_place(x, _):
    x -= DATA
    x /= SDS
    return -np.vecdot(x, x) / 2


def counts(x, _):
    return sum(k * math.log(mean) - mean for k, mean in zip(COUNTS, x, strict=True))  # It raises.


def derived(function, scale=DATA, **options):
    priors = PRIORS | {"twice": fes.Tied("s", factor=2), "known": 3.0}
    problem = fes.Problem(priors, lambda p: scale * np.exp(p["u"]), function, **options)
    calls = Evaluator(problem)(np.random.default_rng(1).standard_normal((20, problem.space.size)))
    return problem, stand_in_for(problem, calls)


@pytest.mark.parametrize("vectorized", [False, True])
def test_independent_gaussian_noise_is_its_own_stand_in(vectorized):
    _, found = derived(in_place, vectorized=vectorized)
    np.testing.assert_allclose((found.centre - DATA) / SDS, 0, atol=0.05)
    np.testing.assert_allclose(found.widths, SDS, rtol=0.02)
    assert found.covariance is None and not len(found.reads)


def test_so_is_correlated_noise_and_it_can_be_stored():
    _, found = derived(lambda x, _: -(x - DATA) @ PRECISION @ (x - DATA) / 2)
    np.testing.assert_allclose((found.centre - DATA) / SDS, 0, atol=0.05)
    np.testing.assert_allclose(found.covariance, COVARIANCE, rtol=1e-3)
    assert from_arrays(StandIn, to_arrays(found)) == found != derived(in_place)[1]


@pytest.mark.slow
def test_a_long_series_with_smooth_noise_is_too():
    times = np.linspace(0, 10, 120)
    covariance = np.exp(-(np.subtract.outer(times, times) ** 2) / 2) + 1e-3 * np.eye(120)
    white = np.linalg.inv(np.linalg.cholesky(1e-4 * covariance))
    problem = fes.Problem(
        PRIORS,
        lambda p: np.polyval(p["u"], times / 10),
        lambda x, _: -np.square(white @ (x - np.sin(times))).sum() / 2,
    )
    found = stand_in_for(problem, Evaluator(problem)(np.random.default_rng(1).normal(size=(20, 6))))
    assert np.linalg.norm(white @ (found.centre - np.sin(times))) < 0.1
    np.testing.assert_allclose(white @ found.covariance @ white.T, np.eye(120), atol=0.01)


def test_a_large_term_does_not_hide_how_the_others_are_tied():
    def function(x, _):
        return -1e12 * (x[0] - 2) ** 2 - (x - DATA)[1:] @ PRECISION[1:, 1:] @ (x - DATA)[1:] / 2

    found = derived(function)[1].covariance[1:, 1:]
    np.testing.assert_allclose(found, np.linalg.inv(PRECISION[1:, 1:]), rtol=0.01)


def test_single_precision_and_a_large_constant_do_no_harm():
    for function in (lambda x, _: -np.float32(squares(x) + 100), lambda x, _: 1e9 - squares(x)):
        found = derived(function)[1]
        np.testing.assert_allclose(
            [found.centre / SDS, found.widths / SDS], [DATA / SDS, [1] * 4], atol=0.1
        )
        assert found.covariance is None


def test_a_constraint_on_a_sum_keeps_the_centre_feasible():
    found = derived(lambda x, _: -np.square(x - 3).sum() if x.sum() < 9 else -np.inf, 0.5)[1]
    assert 8.9 < found.centre.sum() < 9 and found.observed.all()


def test_counts_end_at_zero():
    _, found = derived(counts, COUNTS + 1.0)
    np.testing.assert_allclose(found.widths, np.sqrt(COUNTS + 0.5), rtol=0.2)
    np.testing.assert_allclose((found.centre - COUNTS) / found.widths, 0, atol=0.05)
    np.testing.assert_allclose(found.bounds[0], found.centre, rtol=0.02)


def test_a_limit_has_its_centre_at_its_knee_and_what_is_ignored_has_no_width():
    _, found = derived(lambda x, _: -(max(x[0] - 2.5, 0) ** 2) / 0.02 - (x[3] - 1) ** 2)
    assert found.observed.tolist() == [True, False, False, True]
    np.testing.assert_allclose([found.centre[0], found.widths[0]], [2.5, 0.1], atol=0.02)


FUNCTIONS = {
    "counts": (counts, []),
    "kinks": (lambda x, p: -np.abs((x - DATA) / SDS).sum() * p["known"], []),
    "logits": (lambda x, _: special.log_expit((x - DATA) / SDS).sum(), []),
    "level": (lambda x, p: -squares(x) / p["s"] ** 2 - 4 * np.log(p["s"]), [True]),
    "tied level": (lambda x, p: -squares(x) / p["twice"] ** 2, [True]),
    "offset": (lambda x, p: -squares(x + SDS * p["b"]), [False]),
    "gain": (lambda x, p: -squares(x * p["s"]), [False]),
    "shares": (lambda x, _: [3, 1, 7, 40] @ np.log(x / DATA / (x / DATA).sum()), []),
}


@pytest.mark.parametrize(("function", "is_level"), FUNCTIONS.values(), ids=FUNCTIONS)
def test_values_and_slopes_are_the_functions_own(function, is_level):
    problem, found = derived(function)
    assert found.is_level.tolist() == is_level
    noise, rng = OwnLikelihood(problem, found), np.random.default_rng(2)
    batch = problem.space.to_physical(rng.standard_normal((9, problem.space.size)))
    lowest = np.maximum(-3 * found.widths, -0.8 * found.bounds[0])
    deviations = rng.uniform(lowest, 3 * found.widths, (9, 4))

    def exact(rows):
        each = ({name: values[row] for name, values in batch.items()} for row in range(9))
        return np.array(list(map(function, found.centre + rows, each)))

    values, slopes = noise.slopes(deviations, batch)
    np.testing.assert_allclose(values, exact(deviations), atol=0.01)
    steps = 1e-5 * np.diag(found.widths)
    rises = np.array([exact(deviations + step) - exact(deviations - step) for step in steps])
    np.testing.assert_allclose(slopes * found.widths, rises.T / 2e-5, atol=0.03, rtol=0.03)


@pytest.mark.parametrize("reads", [False, True])
def test_outside_its_domain_it_is_continued_downhill(reads):
    problem, found = derived(lambda x, p: counts(x, p) * (p["s"] if reads else 1), COUNTS + 1.0)
    deviations = -found.centre - np.outer([0.1, 1, 10], found.widths)
    values, slopes = OwnLikelihood(problem, found).slopes(deviations, {"s": np.ones(3)})
    assert np.isfinite(values).all() and (np.diff(values) < 0).all() and (slopes > 0).all()


def two_peaks(x, _):
    return np.logaddexp(-squares(x), -squares(x - DATA * [2, 0, 0, 0] + DATA * [0, 0, 0.6, 0]))


REFUSED = {
    "mirrored": (lambda x, _: -squares(np.abs(x)), "several peaks"),
    "two peaks": (two_peaks, "several peaks"),
    "unbounded": (lambda x, _: -x.sum(), "no peak"),
    "flat": (lambda x, p: -(p["b"] ** 2), "no peak"),
    "spike": (lambda x, _: -2 * np.log(1e-3 + squares(x)), "heavy tails"),
    "array": (lambda x, p: -squares(x) - 1e3 * p["u"][0], "reads the array 'u'"),
}


@pytest.mark.parametrize(("function", "cause"), REFUSED.values(), ids=REFUSED)
def test_a_function_that_no_gaussian_resembles_gets_none(function, cause):
    with pytest.raises(NoStandInError, match=cause):
        derived(function)


def test_only_a_table_serves_very_many_predictions(monkeypatch):
    monkeypatch.setattr(stand_in, "_MOST_DIFFERENCED", 3)
    assert derived(in_place)[1].observed.all()
    with pytest.raises(NoStandInError, match="more than 3 predictions"):
        derived(FUNCTIONS["level"][0])
