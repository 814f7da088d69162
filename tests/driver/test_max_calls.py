"""What counts against `max_calls`. Run as a script, this is the MPI job."""

import os
import signal
import sys
from pathlib import Path

import numpy as np
import pytest

import fes_mpi as fes
from fes_mpi.cluster.ending import Ending, EndingWatch
from fes_mpi.driver.repeats import REPEATED_CALLS
from support import toy
from support.launch import run_python
from support.project import invoke, write_project


class Counting:
    """The toy solver, with a count of its own in a file that all ranks append to."""

    def __init__(self, path, *, fails=False, killed_at=None):
        self.path, self._fails, self._killed_at = Path(path), fails, killed_at
        self.path.touch()

    @property
    def calls(self):
        return self.path.stat().st_size

    def __call__(self, p):
        with self.path.open("ab") as file:
            file.write(b"." * np.size(p["a"]))
        if self._killed_at is not None and self.calls >= self._killed_at:
            os.kill(os.getpid(), signal.SIGKILL)
        if self._fails and np.any(np.asarray(p["a"]) > 1.7):
            raise fes.SolverError("too large")
        return toy.forward(p)


def sample(folder, solver, *, vectorized=False, **options):
    defaults = {"walkers": 20, "modes": 2, "seed": 1, "progress": False}
    if options.get("method") != "informed":
        defaults |= {"warmup": 10}
    problem = toy.problem(solver, vectorized=vectorized, sd=0.15)
    return fes.sample(problem, folder, **defaults | options)


@pytest.fixture
def solver(tmp_path):
    return Counting(tmp_path / "count")


@pytest.mark.parametrize("method", ["fes", "fes-joint", "pcn", "hybrid"])
def test_it_only_stops_the_other_methods(tmp_path, solver, method, caplog):
    watch = EndingWatch(tmp_path / "a")
    first = sample(tmp_path / "a", solver, method=method, max_calls=1000, iterations=100)
    assert 1000 - 40 < solver.calls == first.calls_made <= 1000
    assert not first.finished and first.approximation is None and first.iterations
    assert watch.ending() == Ending.SPENT
    assert "With a larger max_calls, the same command carries on" in caplog.text

    carried_on = sample(tmp_path / "a", solver, method=method, iterations=100)
    assert carried_on.finished and carried_on.calls_made == solver.calls
    unbroken = sample(tmp_path / "b", solver, method=method, iterations=100)
    assert np.array_equal(toy.joined(carried_on), toy.joined(unbroken))


def test_the_calls_that_resumes_repeat_are_written_down_and_cost_no_draws(tmp_path, solver):
    for limit in (100, 100, 60, 190, 250, 333, 334, 700, 700):
        before = solver.calls
        run = sample(tmp_path / "out", solver, max_calls=limit)
        assert run.calls_made == solver.calls
        assert limit > run.solver_calls or solver.calls == before
    assert run.solver_calls + 1 < run.calls_made
    assert toy.digest(run) == toy.digest(sample(tmp_path / "once", solver, max_calls=700))


def test_a_finished_run_makes_no_call_that_it_cannot_count(tmp_path, solver):
    assert sample(tmp_path / "out", solver, max_calls=900, iterations=5).finished
    before = solver.calls
    assert sample(tmp_path / "out", solver, max_calls=900, iterations=5).finished
    assert solver.calls == before


def test_a_limit_on_an_older_run_counts_its_calls(tmp_path, solver):
    made = sample(tmp_path / "out", solver, iterations=5).solver_calls
    run = sample(tmp_path / "out", solver, max_calls=made + 100)
    assert made < run.solver_calls == run.calls_made - REPEATED_CALLS <= made + 100


@pytest.mark.parametrize("vectorized", [False, True])
@pytest.mark.parametrize("method", ["fes", "informed"])
def test_the_calls_that_failures_cause_are_written_down(tmp_path, method, vectorized):
    solver = Counting(tmp_path / "count", fails=True)
    run = sample(tmp_path / "out", solver, vectorized=vectorized, method=method, max_calls=500)
    assert run.solver_calls + 1 < run.calls_made == solver.calls and run.solver_calls < 500
    assert (run.approximation is not None) == (method == "informed")


def test_the_flag_overrides_the_key_and_asks_for_no_further_job(tmp_path):
    config = write_project(tmp_path, sample="max_calls = 100")
    for flags, limit in (((), 100), (("--max-calls", 800), 800)):
        result = invoke("run", config, *flags)
        assert result.exit_code == 0 and "Stopped at max_calls" in result.stdout
        assert limit - 60 < fes.open_run(config.parent / "out").solver_calls < limit


def test_too_few_calls_are_refused_before_any_is_made(tmp_path, solver):
    with pytest.raises(fes.InputError, match="at least 40 calls, or use fewer walkers"):
        sample(tmp_path / "out", solver, max_calls=39)
    assert not solver.calls and not (tmp_path / "out").exists()


def test_a_budget_can_end_while_the_walkers_are_placed(tmp_path, caplog):
    calls = []

    def log_likelihood(p):
        calls.append(p["a"])
        return 0.0 if p["a"] > 1.9 else -np.inf

    problem = fes.Problem(toy.priors(), log_likelihood=log_likelihood)
    run = fes.sample(problem, tmp_path, walkers=20, modes=2, seed=1, max_calls=50)
    assert 50 - 20 < len(calls) == run.calls_made <= 50
    assert "stopped at max_calls, before all walkers had a start" in caplog.text


def test_a_changed_solver_is_still_refused(tmp_path, solver):
    sample(tmp_path / "out", solver, max_calls=200)
    with pytest.raises(fes.InputError, match="has changed"):
        sample(tmp_path / "out", lambda p: 2 * solver(p), max_calls=400)
    assert fes.open_run(tmp_path / "out").calls_made == solver.calls


@pytest.mark.slow
def test_the_calls_of_a_killed_job_are_written_down(tmp_path, solver):
    job = run_python(0, __file__, tmp_path, "out", "fes", 1000, 0, 600, check=False)
    assert job.returncode == -signal.SIGKILL
    run = sample(tmp_path / "out", solver, max_calls=1000)
    assert 1000 - 40 <= run.solver_calls < 1000 and run.calls_made == solver.calls


@pytest.mark.slow
@pytest.mark.parametrize("method", ["fes", "informed"])
def test_the_limit_holds_on_several_ranks_with_failures(tmp_path, solver, method):
    for ranks, limit in ((3, 470), (2, 1230)):
        run_python(ranks, __file__, tmp_path, "out", method, limit, 1, 0)
        run = fes.open_run(tmp_path / "out")
        assert limit - 100 < run.solver_calls < limit and run.calls_made == solver.calls


@pytest.mark.slow
def test_approximate_draws_do_not_depend_on_the_ranks(tmp_path, solver):
    run_python(3, __file__, tmp_path, "three", "informed", 1011, 0, 0)
    assert 1011 - 100 < solver.calls <= 1011
    one = sample(tmp_path / "one", solver, method="informed", max_calls=1011)
    three = fes.open_run(tmp_path / "three")
    assert one.approximation == three.approximation is not None
    assert np.array_equal(toy.joined(one), toy.joined(three))


if __name__ == "__main__":
    home, name, method, limit, fails, killed_at = sys.argv[1:]
    counting = Counting(Path(home, "count"), fails=fails == "1", killed_at=int(killed_at) or None)
    sample(Path(home, name), counting, method=method, max_calls=int(limit))
