"""Under `overlap`, no plan waits for all calls."""

import numpy as np
import pytest

import fes_mpi as fes
from fes_mpi.driver.calling.dispatcher import Dispatcher
from fes_mpi.mcmc.informed.context import Context
from fes_mpi.mcmc.informed.phases.train_surrogate import TrainSurrogate
from support import informed, toy, wide
from support.informed import SEEN


@pytest.fixture
def waits(monkeypatch):
    """For each wait, the phase and how many calls go on running."""
    seen, call = [], Context.call

    def watched(run, state, count):
        seen.append((state.tuning.phase, len(state.tuning.queue) - count))
        return call(run, state, count)

    monkeypatch.setattr(Context, "call", watched)
    return seen


def linear():
    rows = wide.matrix()[: wide.DATA]
    return wide.problem(rows, fes.GaussianNoise(wide.data_of(rows), sd=1.0))


@pytest.mark.parametrize("overlap", [0, 20])
def test_only_a_budgets_last_calls_are_waited_for(tmp_path, waits, overlap):
    run = wide.sample(tmp_path, linear(), 300, overlap=overlap)
    assert run.approximation.source == "realisations" and run.calls_made == 300
    running = [count for _, count in waits]
    assert (min(running[:-3]) >= 20) == bool(overlap) and running[-1] == 0


def test_the_first_walkers_go_ahead_of_the_calls_that_may_wait(tmp_path, monkeypatch):
    posted = []
    monkeypatch.setattr(Dispatcher, "expect", lambda _, z, first: posted.append((len(z), first)))
    wide.sample(tmp_path, linear(), 100, overlap=20)
    assert posted[:2] == [(50, None), (20, 100)]


def test_rounds_overlap_again_when_a_spent_budget_is_raised(tmp_path, waits):
    wide.sample(tmp_path, linear(), 300, overlap=20)
    waits.clear()
    run = wide.sample(tmp_path, linear(), 700, overlap=20)
    assert [count for _, count in waits[:2]] == [20, 20]
    assert run.solver_calls <= 700


def test_calls_run_while_the_surrogate_trains_and_the_chain_is_exact(tmp_path, waits):
    problem, exact = informed.bent()
    single = fes.Problem(
        {"u": informed.field()}, lambda p: np.exp(p["u"][SEEN]), problem.likelihood
    )
    run = informed.sample(tmp_path, single, overlap=40, iterations=200)
    training = [n for phase, n in waits if isinstance(phase, TrainSurrogate) and not phase.is_trial]
    assert len(training) > 2 and set(training) == {40}
    assert informed.tuning_of(run).mix is None
    assert informed.seen_error(run, exact) < toy.LIMIT
    assert informed.seen_error(run, (exact[0], 1.3 * exact[1])) > toy.LIMIT
