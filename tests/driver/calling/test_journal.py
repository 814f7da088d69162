"""A stop costs only the calls that were running, and changes no answer."""

import json
import shutil

import numpy as np
import pytest

import fes_mpi as fes
from fes_mpi.driver import control
from fes_mpi.driver.calling.pace import Pace
from fes_mpi.driver.checkpoints import Checkpoints
from fes_mpi.driver.control import Control
from fes_mpi.driver.repeats import REPEATED_CALLS
from fes_mpi.storage import reader
from support import toy
from support.paid import KEPT, SHARED, Paid, sample, unbroken
from support.project import invoke

BUDGET = {"method": "informed", "walkers": 50, "max_calls": 260}


def journal_of(home):
    return home / "out" / "journal"


def broken_at(home, stops, troubles=None, **options):
    """Stop a run in each of these calls, and then let it end. Return it and its solver."""
    for stop_at in stops:
        assert not sample(home, Paid(home, stop_at=stop_at, **troubles or {}), **options).finished
    solver = Paid(home, **troubles or {})
    return sample(home, solver, **options), solver


@pytest.mark.parametrize("method", ["fes", "fes-joint", "pcn", "hybrid"])
def test_a_signal_costs_no_finished_call(tmp_path, method):
    run, solver = broken_at(tmp_path, [6, 45, 80], method=method)
    whole, once = unbroken(tmp_path, method=method)
    assert toy.digest(run) == whole
    assert solver.calls <= once.calls + 1 + 2 * REPEATED_CALLS
    assert not journal_of(tmp_path).exists()


def test_without_the_journal_it_does(tmp_path, monkeypatch):
    monkeypatch.setattr(Pace, "is_worth_recording", lambda *_: False)
    solver = broken_at(tmp_path, [6, 45, 80])[1]
    assert solver.calls > unbroken(tmp_path)[1].calls + 1 + 2 * REPEATED_CALLS


@pytest.mark.parametrize("troubles", [{}, {"fails_above": 1.7}])
def test_a_broken_budget_gives_the_answer_of_an_unbroken_one(tmp_path, troubles):
    run, solver = broken_at(tmp_path, [30, 120, 235], troubles, **BUDGET)
    whole, once = unbroken(tmp_path, troubles, **BUDGET)
    assert run.approximation and toy.digest(run) == whole
    assert bool(run.failures) == bool(troubles)
    # Each job also makes sure that its first failure is no outage.
    assert solver.calls <= once.calls + 1 + 2 * REPEATED_CALLS + 4 * 3 * bool(troubles)
    assert run.calls_made == solver.calls + 3 > BUDGET["max_calls"] > run.solver_calls


def test_a_run_with_a_random_seed_keeps_it_before_its_first_checkpoint(tmp_path):
    run, solver = broken_at(tmp_path, [7], seed=None)
    assert run.finished and solver.calls == run.solver_calls + 2


def test_a_torn_end_loses_only_its_call(tmp_path):
    sample(tmp_path, Paid(tmp_path, stop_at=7))
    (page,) = journal_of(tmp_path).glob("*.calls")
    whole = page.read_bytes()
    for damaged in (whole[:-1], whole[:-90], whole[:-8] + bytes(8), whole[:-3] + b"\xff" * 99):
        page.write_bytes(damaged)
        assert fes.open_run(tmp_path / "out").stored.recent.calls == 5
    solver = Paid(tmp_path)
    whole, once = unbroken(tmp_path)
    assert toy.digest(sample(tmp_path, solver)) == whole
    assert solver.calls == once.calls + 2  # With the check at the resume.


def test_forecasts_and_an_own_likelihoods_predictions_come_back_in_their_shapes(tmp_path):
    def problem(solver):
        def both(p):
            return {"heads": solver(p), "flow": np.outer(p["v"], p["u"][:2])}

        def log_likelihood(predictions, p):
            return -np.square(predictions - toy.DATA).sum()

        return fes.Problem(toy.priors(), both, log_likelihood, forecasts=["flow"])

    toy.sample(tmp_path / "out", problem(Paid(tmp_path, stop_at=14)), iterations=2, warmup=2)
    solver = Paid(tmp_path)
    run = toy.sample(tmp_path / "out", problem(solver), iterations=2, warmup=2)
    assert solver.calls == run.solver_calls + 2
    again = toy.sample(tmp_path / "again", problem(toy.forward), iterations=2, warmup=2)
    assert toy.digest(run) == toy.digest(again)


def test_a_vectorized_solver_keeps_its_finished_batches(tmp_path):
    def problem(paid):
        def solver(p):
            return np.array([paid({n: v[i] for n, v in p.items()}) for i in range(len(p["a"]))])

        return toy.problem(solver)

    options = {"iterations": 2, "warmup": 2}
    toy.sample(tmp_path / "out", problem(Paid(tmp_path, stop_at=14 + 2 + 22)), **options)
    run = toy.sample(tmp_path / "out", problem(solver := Paid(tmp_path)), **options)
    assert solver.calls <= run.solver_calls + 2 + REPEATED_CALLS + 14 // 2
    assert toy.digest(run) == toy.digest(toy.sample(tmp_path / "again", **options))


def test_a_coarse_solvers_calls_are_kept_too(tmp_path):
    def run(home, **troubles):
        home.mkdir(exist_ok=True)
        rough, noise = Paid(home, factor=1.05, **troubles), fes.GaussianNoise(toy.DATA, sd=0.3)
        problem = fes.Problem(toy.priors(), toy.forward, noise, coarse=rough)
        return toy.sample(home / "out", problem, walkers=8, modes=1, warmup=8, iterations=2), rough

    assert not run(tmp_path / "broken", stop_at=30)[0].finished
    (broken, paid), (whole, once) = run(tmp_path / "broken"), run(tmp_path / "whole")
    assert toy.digest(broken) == toy.digest(whole) and broken.coarse_calls == whole.coarse_calls
    assert paid.calls <= once.calls


def test_a_quick_solver_leaves_no_journal(tmp_path):
    pace = Pace(workers=4)
    assert pace.is_worth_recording(10)
    pace.note(1, 2.0)  # It compiles.
    for _ in range(30):
        pace.note(50, 50 * 5e-6)
    assert not (pace.is_worth_recording(10) or pace.is_worth_sharing)
    pace.note(50, 50 * 600.0)
    assert pace.is_worth_recording(10**6) and pace.is_worth_sharing


def test_checkpoints_keep_the_journal_small_and_its_files_few(tmp_path):
    for stop_at in range(30, 170, 20):
        sample(tmp_path, Paid(tmp_path, stop_at=stop_at), checkpoint_every=0, iterations=20)
        assert len(list(journal_of(tmp_path).iterdir())) <= 3
        assert sum(path.stat().st_size for path in journal_of(tmp_path).iterdir()) < 50 * 400


@pytest.mark.slow
@pytest.mark.parametrize("troubles", [{}, {"fails_above": 1.5}])
def test_jobs_that_fit_one_call_finish_the_run_and_seldom_check(tmp_path, monkeypatch, troubles):
    options = {"walkers": 4, "modes": 0, "warmup": 0, "iterations": 2}
    whole, once = unbroken(tmp_path, troubles, **options)
    solver, jobs, begun_at = Paid(tmp_path, SHARED, **troubles), 0, [0]
    monkeypatch.setattr(
        Control, "seconds_left", lambda _: SHARED * (solver.calls == begun_at[0]) - 1e-9
    )
    while not (run := sample(tmp_path, solver, **options)).finished:
        jobs, begun_at[0] = jobs + 1, solver.calls
        assert jobs < 3 * once.calls
    assert toy.digest(run) == whole and solver.calls <= jobs + 1
    assert solver.calls <= once.calls + 2 + jobs / 10 + sum(run.failures.values())


class TestAChangedSolver:
    @pytest.fixture(autouse=True)
    def begun(self, tmp_path):
        sample(tmp_path, Paid(tmp_path, stop_at=7))

    def test_begins_anew_if_little_is_lost(self, tmp_path):
        run = sample(tmp_path, Paid(tmp_path, factor=2))
        assert toy.digest(run) == unbroken(tmp_path, {"factor": 2})[0]

    def test_and_so_does_another_run(self, tmp_path):
        assert toy.digest(sample(tmp_path, Paid(tmp_path), seed=2)) == unbroken(tmp_path, seed=2)[0]

    def test_is_refused_if_the_journal_is_worth_keeping(self, tmp_path, monkeypatch):
        monkeypatch.setattr(reader, "_WORTH_KEEPING_SECONDS", KEPT)
        with pytest.raises(fes.InputError, match="seed was 1"):
            sample(tmp_path, Paid(tmp_path), seed=2)
        for _ in range(2):
            with pytest.raises(fes.InputError, match="has changed"):
                sample(tmp_path, Paid(tmp_path, factor=2))
        assert fes.open_run(tmp_path / "out").stored.recent.calls == 6

    def test_that_is_accepted_gets_none_of_the_old_answers(self, tmp_path):
        sample(tmp_path, Paid(tmp_path, stop_at=110))
        shutil.copytree(tmp_path / "out", tmp_path / "plain" / "out")
        shutil.rmtree(journal_of(tmp_path / "plain"))
        runs = [
            sample(home, Paid(home, factor=1.1), accept_changed_solver=True)
            for home in (tmp_path, tmp_path / "plain")
        ]
        assert toy.digest(runs[0]) == toy.digest(runs[1])


def test_an_outage_leaves_its_answers_in_the_journal_but_none_of_its_failures(
    tmp_path, monkeypatch
):
    monkeypatch.setattr("fes_mpi.mcmc.outages.PAUSES", (0,))
    with pytest.raises(fes.RunError, match="outage"):
        sample(tmp_path, Paid(tmp_path, out=0, out_at=100))
    run = sample(tmp_path, solver := Paid(tmp_path))
    whole, once = unbroken(tmp_path)
    assert toy.digest(run) == whole and 0 < solver.calls - once.calls <= REPEATED_CALLS


def test_the_summary_shows_the_first_round_as_it_goes(tmp_path):
    troubles = {"fails_above": 1.7}
    sample(tmp_path, solver := Paid(tmp_path, stop_at=31, **troubles), **BUDGET)
    recent = json.loads(invoke("summary", tmp_path / "out", "--json").stdout)["recent"]
    assert recent["calls"] == solver.calls == 30 and recent["shortest"] >= KEPT

    seen = []
    problem = toy.problem(lambda p: seen.append(p) or toy.forward(p), vectorized=False)
    fes.sample(problem, tmp_path / "same", seed=1, progress=False, **BUDGET | {"max_calls": 100})
    answered = [toy.forward(p) for p in seen[:30] if p["a"] <= 1.7]
    best = np.sqrt(np.square((answered - toy.DATA) / 0.15).mean(axis=1)).min()
    assert recent["best_misfit"] == pytest.approx(best)
    assert recent["failures"] == {"large": 30 - len(answered)}
    text = " ".join(invoke("summary", tmp_path / "out").stdout.split())
    assert "30 calls done" in text and f"{30 - len(answered)} failed (large" in text
    assert f"residuals are {best:.3g} times" in text


def test_a_stop_among_overlapping_rounds_changes_no_answer(tmp_path):
    options = BUDGET | {"overlap": 20}
    run, solver = broken_at(tmp_path, [30, 85, 140, 235], **options)
    whole, once = unbroken(tmp_path, **options)
    assert toy.digest(run) == whole and once.calls == 260
    assert solver.calls <= once.calls + 1 + 3 * REPEATED_CALLS


def test_a_solver_whose_outputs_change_shape_before_a_checkpoint_begins_anew(tmp_path):
    def run(solver, count):
        def log_likelihood(predictions, p):
            return -np.square(predictions).sum()

        problem = fes.Problem(toy.priors(), lambda p: solver(p)[:count], log_likelihood)
        return toy.sample(tmp_path / "out", problem, iterations=2, warmup=2)

    run(Paid(tmp_path, stop_at=7), 4)
    assert run(Paid(tmp_path), 3).predictions().shape == (2, 14, 3)


def test_slow_iterations_are_not_each_a_checkpoint_at_which_all_ranks_wait(tmp_path, monkeypatch):
    saved, save = [], Checkpoints.save

    def watched(self, state, **options):
        saved.append(state.sampled)
        save(self, state, **options)

    monkeypatch.setattr(control, "_CHECKPOINT_SECONDS", 0.0)
    monkeypatch.setattr(Checkpoints, "save", watched)
    sample(tmp_path, Paid(tmp_path), warmup=4, iterations=40)
    # However the times vary, a slow iteration is remembered for so long.
    assert saved.count(0) > 4 and (np.diff(saved[saved.count(0) : -1]) >= 7).all()
    assert saved[-1] == 40
