"""`predict`: draws of a run, pushed through another solver."""

import os
import signal

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import fes_mpi as fes
from fes_mpi.analysis.spread import spread_draws
from fes_mpi.driver.predicting.calls import HOPELESS_CALLS
from support import toy, wells
from support.launch import run_python
from support.programs import shell_script
from support.project import invoke


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return toy.sample(tmp_path_factory.mktemp("run"), field_thin=3, thin=2)


def scenario(p):
    return {"sum": p["a"] + p["u"].sum(), "twice": 2 * p["v"]}


class Counting:
    """The scenario, with something done before each call."""

    def __init__(self, before=lambda count, p: None):
        self.calls, self._before = 0, before

    def __call__(self, p):
        self.calls += 1
        self._before(self.calls, p)
        return scenario(p)


def at_draws(run, found, name):
    return run.draws(name)[found.draw // (1 if name == "a" else 3), found.walker]


def assert_complete(run, found):
    assert found.finished
    a, u, v = (at_draws(run, found, name) for name in "auv")
    assert_array_equal(found.forecast("sum"), a + u.sum(axis=1), strict=True)
    assert_array_equal(found.forecast("twice"), 2 * v, strict=True)


@pytest.mark.parametrize(("rows", "walkers"), [(1, 5), (7, 3), (64, 8), (1000, 13)])
def test_draws_are_distinct_nested_and_far_apart(rows, walkers):
    every = np.transpose(spread_draws(rows, walkers, rows * walkers))
    assert len(np.unique(every, axis=0)) == rows * walkers
    assert (every.max(axis=0) + 1).tolist() == [rows, walkers]
    turns = min(rows, 6)
    some = np.transpose(spread_draws(rows, walkers, turns * walkers))
    assert_array_equal(some, every[: len(some)])
    by_walker = np.sort(some[:, 0].reshape(turns, walkers), axis=0)
    assert (np.diff(by_walker, axis=0) >= rows // (2 * turns)).all()


def test_each_row_is_the_scenario_at_its_draw(run, tmp_path):
    solver = Counting()
    found = fes.predict(run, solver, tmp_path, draws=20)
    assert (solver.calls, found.forecast_names, found.failures) == (20, ["sum", "twice"], {})
    assert_complete(run, fes.open_prediction(tmp_path))
    table = pd.read_csv(tmp_path / "prediction.csv", dtype=str).map(float)
    assert_array_equal(table[["draw", "twice[2]"]].T, [found.draw, found.forecast("twice")[:, 2]])
    assert "twice[1]" in str(found)
    # A further call is the one that looks for a changed solver.
    assert_complete(run, fes.predict(run.path, solver, tmp_path, draws=30))
    assert len(fes.predict(run, solver, tmp_path).draw) == 30
    assert solver.calls == 20 + 11 + 1


@pytest.mark.parametrize("how", ["signal", "file", "bug"])
def test_no_answer_is_lost(run, tmp_path, how):
    def stop(count, p):
        if count == 8 and how == "signal":
            os.kill(os.getpid(), signal.SIGUSR1)
        elif count == 8 and how == "bug":
            raise ZeroDivisionError

    if how == "bug":
        with pytest.raises(ZeroDivisionError):
            fes.predict(run, Counting(stop), tmp_path, draws=20)
    elif how == "file":
        solver = Counting(lambda count, p: count == 7 and (tmp_path / "STOP").touch())
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr("fes_mpi.cluster.stopping._LOOK_EVERY_SECONDS", 0)
            assert not fes.predict(run, solver, tmp_path, draws=20).finished
    else:
        assert not fes.predict(run, Counting(stop), tmp_path, draws=20).finished
    assert np.isfinite(fes.open_prediction(tmp_path).forecast("sum")).sum() == 7
    assert_complete(run, fes.predict(run, solver := Counting(), tmp_path, accept_changes=True))
    assert solver.calls == 13


def test_failed_calls_are_reported_and_can_be_repeated(run, tmp_path, caplog):
    def fail(count, p):
        if p["a"] > 1.2:
            raise fes.SolverError("too steep", cause="diverged")

    found = fes.predict(run, Counting(fail), tmp_path, draws=40)
    steep = at_draws(run, found, "a") > 1.2
    assert 0 < steep.sum() < 40
    assert_array_equal([found.failed, np.isnan(found.forecast("sum"))], [steep, steep])
    assert found.failures == fes.predict(run, Counting(fail), tmp_path).failures
    assert found.failures == {"diverged": steep.sum()}
    assert "too steep" in str(found)
    assert f"{steep.sum()} of 40 calls failed" in caplog.text
    assert_array_equal(pd.read_csv(tmp_path / "prediction.csv").failure == "diverged", steep)
    mended = fes.predict(run, scenario, tmp_path, retry_failed=True, accept_changes=True)
    assert_complete(run, mended)


def test_a_broken_solver_is_given_up_and_can_be_mended(run, tmp_path):
    with pytest.raises(fes.RunError, match=f"failed in all {HOPELESS_CALLS} calls"):
        fes.predict(run, lambda p: np.nan, tmp_path)
    assert_complete(run, fes.predict(run, scenario, tmp_path))


def test_an_answer_that_is_cut_short_has_failed(run, tmp_path):
    lengths = iter([3, 6, 6, 6])
    found = fes.predict(run, lambda p: p["u"][: next(lengths)], tmp_path, draws=4)
    assert found.failures == {"mismatched output": 1}
    assert_array_equal(found.forecast("output")[1:], at_draws(run, found, "u")[1:])


def test_outputs_may_come_in_any_order(run, tmp_path):
    def shuffled(p):
        return dict(sorted(scenario(p).items(), reverse=p["a"] > 1.2))

    assert_complete(run, fes.predict(run, shuffled, tmp_path, draws=40))


def test_chosen_forecasts_fixed_values_and_a_batch(run, tmp_path):
    def solver(p):
        return {"x": p["a"] * p["u"][:, 0], "unwanted": p["a"]}

    options = {"forecasts": ["x"], "fixed": {"a": 3}, "vectorized": True}
    found = fes.predict(run, solver, tmp_path, draws=5, **options)
    assert found.forecast_names == ["x"]
    assert_array_equal(found.forecast("x"), 3 * at_draws(run, found, "u")[:, 0], strict=True)


@pytest.mark.parametrize("before", ["", "1 2 3 nan"])
def test_forecasts_without_names_stand_alone_or_follow_the_data(run, tmp_path, before):
    script = shell_script(tmp_path / "solver", f"(echo {before}; cat v.txt) > output.txt")
    found = fes.predict(run, fes.CommandSolver(script), tmp_path / "p", draws=3, forecasts={"w": 3})
    assert_array_equal(found.forecast("w"), at_draws(run, found, "v"))


def test_what_would_mix_two_predictions_is_refused(run, tmp_path):
    fes.predict(run, scenario, tmp_path / "p", draws=3)
    other = toy.sample(tmp_path / "other")
    for arguments, options, message in [
        ((run, lambda p: scenario(p) | {"sum": 0.0}), {}, "solver has changed"),
        ((other, scenario), {}, "another run"),
        ((run, scenario), {"fixed": {"a": 1}}, "fixed values"),
        ((run, scenario), {"fixed": {"u": 1}}, "Give that shape"),
        ((run, scenario), {"forecasts": ["sum"]}, "forecasts was 'all outputs'"),
        ((run, scenario), {"draws": 71}, "there are 70"),
        ((run, scenario), {"draws": 0}, "from 1 up"),
    ]:
        with pytest.raises(fes.InputError, match=message):
            fes.predict(*arguments, tmp_path / "p", **options)
    with pytest.raises(fes.InputError, match="its own folder"):
        fes.predict(run, scenario, run.path)


def test_a_random_scenario_resumes_with_a_warning(run, tmp_path, caplog):
    random = np.random.default_rng(0)
    for draws in 3, 6:
        found = fes.predict(run, lambda p: random.random(), tmp_path, draws=draws)
    assert found.forecast("output").shape == (6,)
    assert "not deterministic" in caplog.text


def test_a_run_that_has_grown_keeps_the_draws_of_its_prediction_only_if_told(tmp_path):
    first = fes.predict(wells.sample(tmp_path / "run"), wells.forward, tmp_path / "p", draws=9)
    longer = wells.sample(tmp_path / "run", iterations=60)
    with pytest.raises(fes.InputError, match="has grown to 60 draws"):
        fes.predict(longer, wells.forward, tmp_path / "p")
    found = fes.predict(longer, wells.forward, tmp_path / "p", draws=30, accept_changes=True)
    assert_array_equal(found.draw[:9], first.draw)
    assert_array_equal(found.forecast("later"), longer.forecast("later")[found.draw, found.walker])


MODEL = """
import os
from pathlib import Path

def scenario(p):
    with Path(__file__).with_name("calls").open("a") as file:
        print(os.getpid(), file=file)
    return {"sum": p["a"] + p["u"].sum() + p["extra"], "twice": 2 * p["v"]}

class Together:
    def setup(self, context):
        self.comm = context.comm

    def __call__(self, p):
        return scenario(p | {"extra": self.comm.allreduce(1) - 2})
"""


@pytest.mark.slow
@pytest.mark.parametrize(("function", "per_solver"), [("scenario", 1), ("Together", 2)])
def test_the_command_shares_the_calls_among_ranks_and_resumes(run, tmp_path, function, per_solver):
    (tmp_path / "model.py").write_text(MODEL)
    (config := tmp_path / f"{function}.toml").write_text(
        f'[forward]\nfunction = "model.py:{function}"\n[parameters.extra]\nvalue = 0\n'
        f"[sample]\nranks_per_solver = {per_solver}"
    )
    result = run_python(2, "-m", "fes_mpi", "predict", run.path, config, "--draws", 12)
    assert result.stdout.count("12 calls at draws of") == 1
    callers = (tmp_path / "calls").read_text().split()
    assert [callers.count(each) for each in set(callers)] == [6 * per_solver] * 2
    if per_solver == 1:
        assert invoke("predict", run.path, config, "--draws", 15).exit_code == 0
        assert len((tmp_path / "calls").read_text().split()) == 12 + 1 + 3
    assert_complete(run, fes.open_prediction(run.path / "predictions" / function))
