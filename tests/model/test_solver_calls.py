"""What the sampler hands a Python solver, and what it makes of the answers."""

import numpy as np
import pytest
from scipy import stats

import fes_mpi as fes
from support import toy


def test_calls_are_counted_and_get_floats_and_arrays(tmp_path):
    calls = []
    problem = toy.problem(lambda p: calls.append(p) or toy.forward(p), vectorized=False)
    run = toy.sample(tmp_path, problem)
    assert run.solver_calls == len(calls) - 1  # The first call is repeated.
    assert run.solver_calls - run.warmup_calls == 2 * 14 * 30
    assert list(calls[0]) == ["u", "a", "v"]
    assert type(calls[0]["a"]) is float
    assert calls[0]["u"].shape == (6,)


def test_stored_predictions_and_likelihoods_belong_to_the_draws(tmp_path):
    run = toy.sample(tmp_path)
    predictions = toy.forward({name: run.draws(name) for name in run.names})
    np.testing.assert_array_equal(run.predictions(), predictions)
    expected = stats.norm(predictions, toy.SD).logpdf(toy.DATA).sum(axis=2)
    np.testing.assert_allclose(run.log_likelihood(), expected)


def test_every_way_to_give_the_model_gives_one_chain(tmp_path):
    buffer = np.empty(4)

    def careless(p):
        buffer[:] = toy.forward(p)
        p["u"][:] = 0
        return buffer

    def likelihood(predictions, p):
        predictions -= toy.DATA
        return -0.5 * np.square(predictions / toy.SD).sum(axis=-1)

    problems = [
        toy.problem(careless, vectorized=False),
        fes.Problem(toy.priors(), toy.forward, likelihood),
        fes.Problem(toy.priors(), toy.forward, likelihood, vectorized=True),
        fes.Problem(toy.priors(), log_likelihood=lambda p: likelihood(toy.forward(p), p)),
    ]
    expected = toy.sample(tmp_path / "reference")
    runs = [toy.sample(tmp_path / str(n), problem) for n, problem in enumerate(problems)]
    for run in runs:
        np.testing.assert_array_equal(toy.joined(run), toy.joined(expected))
    for run in runs[:3]:
        np.testing.assert_array_equal(run.predictions(), expected.predictions())
    with pytest.raises(fes.InputError, match="no predictions"):
        runs[3].predictions()


def test_a_failure_in_a_batch_rejects_only_its_own_row(tmp_path):
    def fragile(p):
        if np.any(p["a"] > 1.2):
            raise fes.SolverError("diverged", cause="diverged")
        return toy.forward(p)

    one, many = (
        toy.sample(tmp_path / str(v), toy.problem(fragile, vectorized=v)) for v in (False, True)
    )
    assert toy.digest(one) == toy.digest(many)
    assert list(one.failures) == ["diverged"]
    assert one.draws("a").max() <= 1.2


def test_a_batch_that_was_changed_in_place_is_not_tried_again(tmp_path):
    def doubling(p):
        p["u"] *= 2
        if np.any(p["a"] > 1.2):
            raise fes.SolverError
        return toy.forward(p)

    run = toy.sample(tmp_path, toy.problem(doubling))
    draws = {"a": run.draws("a"), "u": 2 * run.draws("u"), "v": run.draws("v")}
    np.testing.assert_array_equal(run.predictions(), toy.forward(draws))


@pytest.mark.parametrize("vectorized", [False, True])
def test_a_likelihood_may_have_no_answer_too(tmp_path, vectorized):
    def likelihood(predictions, p):
        if np.any(p["a"] > 1.2):
            raise fes.SolverError(cause=np.int32(3))
        return -np.square(predictions).sum(axis=-1)

    run = toy.sample(
        tmp_path, fes.Problem(toy.priors(), toy.forward, likelihood, vectorized=vectorized)
    )
    assert list(run.failures) == ["3"]
    assert run.draws("a").max() <= 1.2


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_log_likelihood_of_nan_or_infinity_is_never_accepted(tmp_path, bad):
    problem = fes.Problem({"x": stats.norm()}, log_likelihood=lambda p: bad if p["x"] > 0 else 0.0)
    run = toy.sample(tmp_path, problem)
    assert run.draws("x").max() <= 0
    assert (run.log_likelihood() == 0).all()
    assert run.failures["non-finite"] > 0


@pytest.mark.parametrize("good_calls", [0, 500])
@pytest.mark.slow
def test_a_solver_that_keeps_failing_ends_the_run_with_its_message(tmp_path, good_calls):
    calls = []

    def licensed(p):
        calls.append(p)
        if len(calls) > good_calls:
            raise fes.SolverError("no licence left")
        return toy.forward(p)

    with pytest.raises(fes.RunError, match="no licence left"):
        toy.sample(tmp_path, toy.problem(licensed, vectorized=False), iterations=1000)
    assert len(calls) < good_calls + 500
    assert toy.digest(toy.sample(tmp_path)) == toy.digest(toy.sample(tmp_path / "unbroken"))


def test_any_other_exception_is_a_bug_and_passes_through(tmp_path):
    with pytest.raises(ZeroDivisionError):
        toy.sample(tmp_path, toy.problem(lambda p: 1 / 0))


@pytest.mark.parametrize(
    ("result", "message"),
    [
        (np.zeros(3), r"\(3,\), where \(4,\)"),
        (1.0, r"\(4,\)"),
        (None, "None"),
        ({"head": 1}, "a dict"),
    ],
)
def test_output_of_the_wrong_shape_is_named(tmp_path, result, message):
    with pytest.raises(fes.InputError, match=message):
        toy.sample(tmp_path, toy.problem(lambda p: result, vectorized=False))


def test_a_run_that_never_started_does_not_block_the_corrected_one(tmp_path):
    with pytest.raises(fes.InputError):
        toy.sample(tmp_path, toy.problem(data=toy.DATA[:3]))
    assert toy.sample(tmp_path).finished


def test_an_object_is_set_up_once_and_closed(tmp_path):
    events = []

    class Model:
        def setup(self, context):
            events.append(("setup", context.worker, context.workers, context.comm.Get_size()))

        def __call__(self, p):
            return toy.forward(p)

        def close(self):
            events.append("close")

    toy.sample(tmp_path, toy.problem(Model()))
    assert events == [("setup", 0, 1, 1), "close"]
