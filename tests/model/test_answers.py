"""No result of a user's function is coerced in silence."""

import sys
from decimal import Decimal

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import stats

import fes_mpi as fes
from fes_mpi.model.evaluation import Evaluator
from support import toy

PRIORS = {"x": stats.norm()}
TWO_POINTS = np.array([[-1.0], [1.0]])


class Metres(np.ndarray):
    unit = "m"


def evaluated(result, data=(0.0, 0.0), vectorized=False):
    noise = fes.GaussianNoise(data, sd=1)
    evaluator = Evaluator(fes.Problem(PRIORS, lambda p: result, noise, vectorized=vectorized))
    return evaluator(TWO_POINTS), evaluator


@pytest.mark.parametrize(
    "result",
    [
        (1, 2),
        np.array([[1], [2]], dtype=np.uint8),
        [np.array([1.0, 2.0], dtype=np.float32)],
        [Decimal(1), np.array(2.0)],
        np.array([1, 2.0], dtype=object),
        np.array([1 + 1e-16j, 2]),
        np.ma.masked_invalid([1.0, 2.0]),
    ],
)
def test_a_clear_result_is_converted_without_a_word(result):
    batch, evaluator = evaluated(result)
    assert batch.predictions.tolist() == [[1, 2]] * 2
    assert evaluator.remarks == []


@pytest.mark.parametrize(
    ("result", "expected", "remark"),
    [
        (["1", "2.5"], [1, 2.5], "text"),
        (np.array([True, False]), [1, 0], "True or False"),
        ([True, 2.0], [1, 2], "True or False"),
        (np.ones(2).view(Metres), [1, 1], "a unit"),
        ([[1, 2, 3], [4, 5, 6]], [1, 2, 3, 4, 5, 6], "table of shape (2, 3)"),
    ],
)
@pytest.mark.parametrize("vectorized", [False, True])
def test_a_likely_result_is_converted_with_one_remark(result, expected, remark, vectorized, caplog):
    result = [result, result] if vectorized else result
    batch, evaluator = evaluated(result, np.zeros(len(expected)), vectorized)
    assert batch.predictions.tolist() == [expected] * 2
    assert len(evaluator.remarks) == caplog.text.count(remark) == 1


@pytest.mark.parametrize(
    ("result", "message"),
    [
        (np.array([1, 2 + 1e-6j]), "complex number"),
        ([1.0, (-1.0) ** 0.5], "complex number"),
        (np.array([1, 2], dtype="timedelta64[s]"), "timedelta64"),
        (np.zeros(2, dtype=[("head", float)]), "head"),
        (["1", "dry"], "no array of numbers"),
        ({1.0, 2.0}, "a set"),
        (([1.0, 2.0], "converged"), "a tuple"),
    ],
)
def test_any_other_result_is_refused_by_cause(result, message):
    with pytest.raises(fes.InputError, match=message):
        evaluated(result)


def test_a_transposed_batch_is_refused():
    with pytest.raises(fes.InputError, match=r"\(3, 2\), where \(2, 3\).*first axis"):
        evaluated(np.zeros((3, 2)), np.zeros(3), vectorized=True)


HIDDEN = np.ma.array([1.0, 2.0], mask=[False, True])
GAPS = [HIDDEN, HIDDEN.astype(int), [1.0, np.ma.masked], [1.0, None], [1.0, np.nan], [1, np.inf]]


@pytest.mark.parametrize("result", GAPS)
@pytest.mark.parametrize("vectorized", [False, True])
def test_a_gap_is_a_failure_unless_its_observation_is_left_out(result, vectorized):
    result = [result, result] if vectorized else result
    batch, evaluator = evaluated(result, vectorized=vectorized)
    assert_array_equal(batch.log_likelihood, -np.inf)
    assert evaluator.failures == {"non-finite": 2}
    batch, evaluator = evaluated(result, [0.0, np.nan], vectorized)
    np.testing.assert_allclose(batch.log_likelihood, stats.norm.logpdf(1))
    assert_array_equal(batch.predictions, [[1, np.nan]] * 2)
    assert not evaluator.failures


def scoring(function, role, vectorized):
    if role == "log_likelihood":
        return Evaluator(fes.Problem(PRIORS, log_likelihood=function, vectorized=vectorized))
    parts = (lambda p: p["x"], lambda predictions, p: function(p))
    return Evaluator(fes.Problem(PRIORS, *parts, vectorized=vectorized))


@pytest.mark.parametrize("role", ["likelihood", "log_likelihood"])
@pytest.mark.parametrize("vectorized", [False, True])
def test_a_log_likelihood_is_held_to_the_same(role, vectorized):
    evaluator = scoring(lambda p: np.ma.masked_greater(p["x"], 0), role, vectorized)
    assert evaluator(TWO_POINTS).log_likelihood.tolist() == [-1, -np.inf]
    assert evaluator.failures == {"non-finite": 1}
    for function, message in [
        (lambda p: None, "None"),
        (lambda p: p["x"] > 0, "True or False"),
        (lambda p: np.emath.log(p["x"]), "complex"),
        (lambda p: np.multiply.outer(p["x"], [1, 1]), "summed over the data"),
    ]:
        with pytest.raises(fes.InputError, match=message):
            scoring(function, role, vectorized)(TWO_POINTS)
    with pytest.raises(RuntimeError, match=r"called sys\.exit\(0\)"):
        scoring(lambda p: sys.exit(0), role, vectorized)(TWO_POINTS)


@pytest.mark.parametrize("method", ["fes", "informed"])
def test_nan_for_a_missing_observation_leaves_the_chain_alone(tmp_path, method):
    def patchy(p):
        predictions = toy.forward(p)
        predictions[p["a"] > 1, 1] = np.nan
        return predictions

    data = toy.DATA * [1, np.nan, 1, 1]
    whole = toy.sample(tmp_path / "whole", toy.problem(data=data), method=method)
    for iterations in (10, 30):
        run = toy.sample(
            tmp_path / "run", toy.problem(patchy, data=data), method=method, iterations=iterations
        )
    assert_array_equal(toy.joined(run), toy.joined(whole))
    assert_array_equal(np.isnan(run.predictions()[..., 1]), run.draws("a") > 1)
    assert run.summary().to_dict()


@pytest.mark.parametrize("from_call", [0, 500])
def test_the_run_keeps_a_remark(tmp_path, from_call):
    calls = []

    def solver(p):
        calls.append(p)
        return toy.forward(p).reshape((2, 2) if len(calls) > from_call else 4)

    notes = toy.sample(tmp_path, toy.problem(solver, vectorized=False)).summary().notes
    assert sum("table of shape (2, 2)" in note for note in notes) == 1
