"""How a run goes on if another version stored its tuning. As a script, this is the MPI job."""

import shutil
import sys
from pathlib import Path

import numpy as np
import pytest

import fes_mpi as fes
from fes_mpi.analysis.plots import warmup
from fes_mpi.mcmc.migration import calls_in
from fes_mpi.mcmc.registry import METHODS
from fes_mpi.storage.reader import StoredRun
from support import informed, optional_runs, stored_runs, toy
from support.launch import run_python

HERE = Path(__file__).parent


def copy(name, folder):
    return shutil.copytree(HERE / "format-2-optional" / name, folder)


def is_learned_again(run):
    return sum("another version" in note for note in run.stored.progress.notes) == 1


def exact_moments(run):
    """Those of u in the linear runs of `optional_runs`, in the run's own basis."""
    modes, seen = run.stored.field_arrays("u")["modes"], [0, 4]
    prior = modes @ modes.T
    gain = prior[:, seen] @ np.linalg.inv(prior[np.ix_(seen, seen)] + 0.3**2 * np.eye(2))
    return gain @ stored_runs.DATA[::2], np.diag(prior - gain @ prior[seen])


@pytest.mark.parametrize("name", ["format-1/fes", "format-2/fes", "format-2/hybrid"])
def test_the_papers_methods_keep_their_released_tuning(name, tmp_path):
    old = fes.open_run(shutil.copytree(HERE / name, tmp_path / "run"))
    options = stored_runs.OPTIONS[Path(name).name] | {"iterations": 40, "progress": False}
    run = fes.sample(stored_runs.problem("fes"), old.path, **options)
    assert (run.warmup_calls, run.omega, run.modes) == (old.warmup_calls, old.omega, old.modes)
    assert run.stored.progress.notes == old.stored.progress.notes


def test_they_go_on_with_a_warm_up_where_it_stopped(tmp_path):
    run = optional_runs.sample(
        "choosing-modes", copy("choosing-modes", tmp_path / "run"), iterations=2
    )
    assert run.stored.progress.warmup_iterations == 100 and not is_learned_again(run)


@pytest.mark.parametrize("name", ["approximate", "learning", "coarse-learning", "realisations"])
def test_the_stored_calls_are_the_solvers(name):
    run, problem = fes.open_run(HERE / "format-2-optional" / name), optional_runs.problem(name)
    calls = calls_in(run.stored.tuning(archive=True), problem, 0)
    assert calls.made == run.solver_calls
    space = problem.space.with_arrays({"u": run.stored.field_arrays("u")})
    for lot in calls.lots:
        u = space.values_of("u", lot.z.astype(float))
        np.testing.assert_allclose(lot.predictions[:, ::2], u[:, ::4], atol=1e-5)


def test_raw_calls_of_another_version_are_drawn():
    assert "calls" in dict(warmup.figures(StoredRun(HERE / "format-2-optional/realisations")))


@pytest.mark.parametrize("name", ["approximate", "learning"])
def test_they_give_an_answer_with_few_more_and_then_the_exact_chain(name, tmp_path):
    old = fes.open_run(copy(name, tmp_path / "run"))
    run = optional_runs.sample(name, old.path, max_calls=old.calls_made + 40)
    assert informed.tuning_of(run).archive.calls.made > old.solver_calls
    assert is_learned_again(run) and run.approximation.mean_error < 0.2
    mean, variance = exact_moments(run)
    errors = (run.draws("u").mean(axis=(0, 1)) - mean) / np.sqrt(variance)
    assert np.sqrt(np.square(errors).mean()) < 2 * run.approximation.mean_error

    run = optional_runs.sample(name, old.path, iterations=120)
    assert is_learned_again(run) and toy.worst_error(run.draws("u"), mean, variance) < toy.LIMIT


def test_the_same_budget_leaves_the_answer_as_it_is(tmp_path):
    old = fes.open_run(copy("realisations", tmp_path / "run"))
    draws, run = old.draws("u"), optional_runs.sample("realisations", old.path, max_calls=150)
    assert (run.calls_made, run.approximation) == (old.calls_made, old.approximation)
    np.testing.assert_array_equal(run.draws("u"), draws)


def test_a_budget_that_ends_the_new_warm_up_leaves_the_exact_draws_on_show(tmp_path):
    old = fes.open_run(copy("funnel", tmp_path / "run"))
    draws, evidence = old.draws("u"), old.summary().evidence
    run = optional_runs.sample("funnel", old.path, iterations=8, max_calls=old.calls_made + 100)
    assert run.stored.progress.restart and run.approximation is None
    np.testing.assert_array_equal(run.draws("u"), draws)
    assert run.summary().evidence.log_z == evidence.log_z
    assert run.solver_calls - run.warmup_calls == old.solver_calls - old.warmup_calls


def extended(folder, **options):
    return optional_runs.sample("funnel", folder, iterations=8, **options)


def test_a_stop_in_the_new_warm_up_changes_nothing(tmp_path):
    whole, folder = extended(copy("funnel", tmp_path / "whole")), copy("funnel", tmp_path / "cut")
    assert extended(folder, stop_at=60).stored.progress.restart
    while not (run := extended(folder, stop_at=130)).finished:
        assert str(run.summary())
    assert toy.digest(run) == toy.digest(whole) and is_learned_again(run)


@pytest.mark.slow
def test_nor_do_the_ranks(tmp_path):
    names = "funnel", "learning"
    run_python(3, "-m", "mpi4py", __file__, *(copy(name, tmp_path / name) for name in names))
    for name in names:
        alone = optional_runs.sample(name, copy(name, tmp_path / f"{name}-alone"), iterations=8)
        assert toy.digest(alone) == toy.digest(fes.open_run(tmp_path / name))


@pytest.mark.parametrize("method", ["fes", "informed"])
def test_a_later_version_learns_todays_tuning_again(tmp_path, monkeypatch, method):
    options = {"method": method, "warmup": 40, "walkers": 30}
    old = toy.sample(tmp_path, iterations=5, **options)
    draws, summary = toy.joined(old), str(old.summary())
    monkeypatch.setattr(METHODS[method], "tuning_version", METHODS[method].tuning_version + 1)
    assert str(toy.sample(tmp_path, iterations=5, **options).summary()) == summary

    run = toy.sample(tmp_path, iterations=9, **options)
    assert is_learned_again(run) and run.stored.progress.warmup_iterations == 2 * 40
    assert len(toy.joined(run)) == 9 and np.array_equal(toy.joined(run)[:5], draws)


def test_the_summary_needs_only_the_report(tmp_path, monkeypatch):
    run = informed.sample(tmp_path, informed.pointwise(), walkers=16, iterations=10)
    summary, tuning = str(run.summary()), run.stored.tuning()
    kept = {name: tuning[name] for name in tuning if name.startswith(("report.", "version"))}
    monkeypatch.setattr(StoredRun, "tuning", lambda *_, **__: kept)
    assert "the data inform 3 directions" in summary
    assert str(fes.open_run(tmp_path).summary()) == summary


if __name__ == "__main__":
    for folder in map(Path, sys.argv[1:]):
        optional_runs.sample(folder.name, folder, iterations=8)
