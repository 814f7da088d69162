"""Failures that are not the proposals' doing leave no trace, and looking for them costs little."""

import pytest
from scipy import stats

import fes_mpi as fes
from fes_mpi.mcmc import outages
from fes_mpi.mcmc.methods.blocked import BlockedMethod
from support import toy
from support.outages import Unreliable

FOR_EVER = 10**9


@pytest.fixture(autouse=True)
def no_pauses(monkeypatch):
    monkeypatch.setattr(outages, "sleep", lambda seconds: None)


def fragile(p):
    if p["a"] > 1.2:
        raise fes.SolverError("diverged", cause="diverged")
    return toy.forward(p)


def sample(folder, solver, **options):
    return toy.sample(folder, toy.problem(solver, vectorized=False), **options)


@pytest.mark.parametrize(
    ("method", "solver", "checkpoint_every"),
    [
        ("fes", toy.forward, 60),
        ("fes", fragile, 0),
        ("pcn", fragile, 60),
        ("informed", fragile, 60),
    ],
)
def test_a_lasting_outage_stops_the_run_and_the_resumed_chain_is_the_unbroken_one(
    tmp_path, method, solver, checkpoint_every
):
    options = {"method": method, "warmup": 40 if method == "informed" else 12, "iterations": 12}
    whole = sample(tmp_path / "whole", solver, **options)
    after_warmup = whole.solver_calls - whole.warmup_calls
    done = 0
    for goal in (whole.warmup_calls * 2 // 3, whole.warmup_calls + after_warmup // 2):
        unreliable = Unreliable(solver, range(goal - done, FOR_EVER))
        with pytest.raises(fes.RunError, match=r"outage.*no licence"):
            sample(tmp_path / "cut", unreliable, checkpoint_every=checkpoint_every, **options)
        stopped = fes.open_run(tmp_path / "cut")
        assert done < stopped.solver_calls <= goal
        assert "licence" not in stopped.failures
        done = stopped.solver_calls
    assert toy.digest(sample(tmp_path / "cut", solver, **options)) == toy.digest(whole)


def test_an_outage_in_the_very_last_call_is_not_kept(tmp_path):
    whole = Unreliable(fragile)
    expected = sample(tmp_path / "whole", whole, method="pcn", walkers=2)
    for last_calls in (1, 2, 3):
        unreliable = Unreliable(fragile, range(whole.calls - last_calls, FOR_EVER))
        with pytest.raises(fes.RunError, match="outage"):
            sample(tmp_path / str(last_calls), unreliable, method="pcn", walkers=2)
        resumed = sample(tmp_path / str(last_calls), fragile, method="pcn", walkers=2)
        assert toy.digest(resumed) == toy.digest(expected)


@pytest.mark.parametrize("length", [1, 2, 8])
def test_a_run_rides_out_a_short_outage_wherever_it_falls(tmp_path, length):
    options = {"warmup": 3, "iterations": 3}
    whole = sample(tmp_path / "whole", toy.forward, **options)
    for first in range(whole.solver_calls - 40, whole.solver_calls - 33):
        solver = Unreliable(toy.forward, range(first, first + length))
        try:
            run = sample(tmp_path / str(first), solver, **options)
        except fes.RunError:  # It outlasted the tries.
            assert length > 1 + len(outages.PAUSES)
            run = sample(tmp_path / str(first), toy.forward, **options)
        assert toy.digest(run) == toy.digest(whole)


@pytest.mark.parametrize("first", [70, 71, 72, 73, 300, 301, 302, 303])
def test_a_solver_that_often_fails_goes_back_to_before_its_outage(tmp_path, monkeypatch, first):
    options = {"walkers": 4, "modes": 0, "iterations": 60}
    whole = sample(tmp_path / "whole", fragile, **options)
    solver = Unreliable(fragile, range(first, FOR_EVER))
    monkeypatch.setattr(outages, "sleep", solver.mend)
    adapt = BlockedMethod.adapt

    def checked_adapt(self, ensemble, state):
        assert "licence" not in state.failures
        adapt(self, ensemble, state)

    monkeypatch.setattr(BlockedMethod, "adapt", checked_adapt)
    assert toy.digest(sample(tmp_path / "cut", solver, **options)) == toy.digest(whole)
    assert solver.mended


def test_a_solver_that_comes_and_goes_for_ever_does_not_hold_the_run_for_ever(tmp_path):
    class EveryOtherTry:
        def __contains__(self, call):
            return call > 30 and call % 4 != 0

    with pytest.raises(fes.RunError, match="retries"):
        sample(tmp_path, Unreliable(fragile, EveryOtherTry()), method="pcn", walkers=2, warmup=500)


@pytest.mark.parametrize("failing", [0.01, 0.1, 0.5, 0.8])
def test_real_failures_cost_few_further_calls(tmp_path, failing):
    def log_likelihood(p):
        if p["x"] * 1e6 % 1 < failing:
            raise fes.SolverError
        return 0.0

    solver = Unreliable(log_likelihood)
    problem = fes.Problem({"x": stats.norm()}, log_likelihood=solver)
    run = toy.sample(tmp_path, problem, method="pcn", walkers=2, warmup=0, iterations=1500)
    assert run.failures["raised"] > failing * run.solver_calls / 2
    assert run.solver_calls < solver.calls < 1.15 * run.solver_calls
