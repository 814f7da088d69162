"""Closing a budget in rounds, and stopping then or later. Run as a script, this is the MPI job."""

import os
import signal
import sys
import time
from pathlib import Path

import numpy as np
import pytest

import fes_mpi as fes
from fes_mpi.cluster.ending import Ending, EndingWatch
from fes_mpi.mcmc import outages
from support import approximating, toy
from support.approximating import ROUND, WALKERS, Closing
from support.launch import run_python

#: A start takes one call more than the walkers, and 12 rounds then fit into 100 calls.
ALL_CALLS = WALKERS + 12 * ROUND


class Solver:
    """The toy solver, which does something else first at some calls."""

    def __init__(self, events=None):
        self.calls, self._events = 0, events or {}

    def __call__(self, p):
        self.calls += 1
        self._events.get(self.calls, int)()
        return toy.forward(p)


def sample(folder, solver=None, changes=None, **options):
    problem = toy.problem(solver or Solver(), vectorized=False)
    return approximating.sample(problem, folder, changes, **options)


def terminate():
    os.kill(os.getpid(), signal.SIGTERM)


def fail():
    raise fes.SolverError("out")


def in_round(number):
    """The third call of a round, counted from 1."""
    return WALKERS + 1 + (number - 1) * ROUND + 3


def test_rounds_go_on_while_the_method_wants_them(tmp_path, caplog):
    run = sample(tmp_path, progress=True)
    assert (run.solver_calls, run.calls_made) == (ALL_CALLS, ALL_CALLS + 1)
    assert run.approximation.calls == ALL_CALLS and not run.stored.progress.warmup_iterations
    assert caplog.text.count("closing: 7 of the last") == 12


@pytest.mark.parametrize(("how", "kept"), [("signal", 2), ("file", 3)])
def test_a_stop_loses_at_most_a_round_and_a_resume_goes_on(tmp_path, how, kept):
    def by_file():
        (tmp_path / "STOP").touch()
        time.sleep(1.05)  # The file is looked for once a second.

    watch = EndingWatch(tmp_path)
    run = sample(tmp_path, Solver({in_round(3): terminate if how == "signal" else by_file}))
    assert (run.solver_calls, run.approximation) == (WALKERS + kept * ROUND, None)
    assert watch.ending() == Ending.STOPPED
    run = sample(tmp_path)
    assert run.approximation.calls == ALL_CALLS


def test_a_crash_loses_only_the_round_under_way(tmp_path):
    with pytest.raises(ZeroDivisionError):
        sample(tmp_path, Solver({in_round(4): lambda: 1 / 0}), checkpoint_every=1e-9)
    assert fes.open_run(tmp_path).solver_calls == WALKERS + 3 * ROUND


def test_a_round_with_an_outage_is_dropped(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(outages, "PAUSES", (0, 0, 0))

    def close(self, ensemble, state, left):
        for _ in range(ROUND):
            ensemble.evaluate(state, state.z[:1])
        if solver.calls < in_round(3) and left < 100 - in_round(1):
            ensemble.watch.found = outages.Outage.OVER

    run = sample(tmp_path / "over", solver := Solver(), {"close": close})
    assert run.approximation and run.solver_calls == ALL_CALLS
    assert "had an outage" in caplog.text

    with pytest.raises(fes.RunError, match="outage"):
        sample(tmp_path / "lasting", Solver(dict.fromkeys(range(in_round(3), 100), fail)))
    run = fes.open_run(tmp_path / "lasting")
    assert run.solver_calls == WALKERS + 2 * ROUND and not run.failures


def test_a_round_without_calls_is_the_last(tmp_path):
    assert sample(tmp_path, changes={"close": lambda *_: None}).approximation.calls == WALKERS


def dawdling(ask, stage):
    """Changes by which the answer takes a minute, and a stop is asked for meanwhile."""

    def dawdle():
        ask()
        for _ in range(6000):
            time.sleep(0.01)

    def batches(walkers):
        yield walkers
        dawdle()
        yield walkers

    def answer(self, walkers):
        if stage == "computing":
            dawdle()
        return Closing.answer(self, walkers)._replace(draws=2, batches=batches(walkers))

    return {"answer": answer}


@pytest.mark.parametrize(
    ("how", "stage"),
    [
        ("a signal", "computing"),
        ("a signal", "writing"),
        ("STOP", "writing"),
        ("wall", "computing"),
    ],
)
def test_a_stop_is_heeded_while_the_answer_is_made(tmp_path, caplog, how, stage):
    ask = {"a signal": terminate, "STOP": (tmp_path / "STOP").touch, "wall": int}[how]
    watch, begun = EndingWatch(tmp_path), time.monotonic()
    options = {"wall_time": 3} if how == "wall" else {}
    run = sample(tmp_path, changes=dawdling(ask, stage), **options)
    assert time.monotonic() - begun < 30
    assert run.approximation is None and watch.ending() == Ending.STOPPED
    assert how in caplog.text.partition("The run stopped")[2]
    assert not list(tmp_path.glob("approximate/*"))
    if how != "wall":  # A slow machine reaches that while it still calls the solver.
        assert sample(tmp_path, solver := Solver()).approximation and not solver.calls


@pytest.mark.slow
@pytest.mark.parametrize("stage", ["computing", "writing"])
def test_on_several_ranks_with_a_signal_to_the_last(tmp_path, stage):
    begun = time.monotonic()
    job = run_python(3, __file__, tmp_path, stage)
    assert time.monotonic() - begun < 50
    assert "stopped on a signal, before its approximate draws" in job.stderr
    assert not list(tmp_path.glob("out/approximate/*"))
    # Every rank had its share of every round, down to the last call.
    assert fes.open_run(tmp_path / "out").solver_calls == ALL_CALLS
    run_python(3, __file__, tmp_path, "none")
    run = fes.open_run(tmp_path / "out")
    assert run.calls_made == ALL_CALLS + 1 and np.shape(run.draws("a")) == (1, WALKERS)


if __name__ == "__main__":
    from fes_mpi.parallel import world

    last = world().share(os.getpid())[-1]
    slow = dawdling(lambda: os.kill(last, signal.SIGTERM), sys.argv[2])
    changes = None if sys.argv[2] == "none" else slow
    sample(Path(sys.argv[1], "out"), changes=changes, max_calls=ALL_CALLS + 1)
