"""Stop `fes-mpi run` as users and schedulers do; the resumed chain is the unbroken one."""

import contextlib
import os
import signal

import psutil
import pytest

import fes_mpi as fes
from support.jobs import (
    IN_SAMPLING,
    IN_START,
    IN_WARMUP,
    STOPPED,
    Project,
    assert_same_chain,
    finish,
    ranks_of,
)


def progress_of(project):
    return fes.open_run(project.output).stored.progress


def signal_everything(job, number):
    """As SLURM does: the ranks, their solvers and their helpers, but not the launcher."""
    ranks = ranks_of(job)
    helpers = [child for rank in ranks for child in rank.children(recursive=True)]
    for process in [*helpers, *ranks]:  # Solvers first: the harder order.
        with contextlib.suppress(psutil.NoSuchProcess):
            process.send_signal(number)


@pytest.mark.slow
def test_signals_in_the_start_in_warm_up_and_in_sampling_lose_nothing(tmp_path, unbroken):
    project = Project(tmp_path)
    with project.held(0, IN_START) as job:
        job.send_signal(signal.SIGTERM)
        finish(job, STOPPED)

    with project.held(0, IN_WARMUP) as job:
        job.send_signal(signal.SIGINT)
        assert "The same command resumes" in finish(job, STOPPED)
    assert progress_of(project).warmup_iterations > 0
    assert not progress_of(project).warm

    with project.held(2, IN_SAMPLING - IN_WARMUP) as job:
        job.send_signal(signal.SIGUSR1)  # The launcher passes it on.
        finish(job, STOPPED)
    assert 0 < progress_of(project).iterations < 30

    project.run(3)
    assert_same_chain(project.output, unbroken)


@pytest.mark.slow
def test_a_signal_that_kills_the_solver_too_is_no_rejection(tmp_path, unbroken):
    project = Project(tmp_path, "command")
    for number, call in [(signal.SIGTERM, IN_WARMUP), (signal.SIGUSR1, IN_SAMPLING - IN_WARMUP)]:
        with project.held(2, call) as job:
            signal_everything(job, number)
            finish(job, STOPPED)
    project.run(0)
    assert not progress_of(project).failures
    assert_same_chain(project.output, unbroken)


@pytest.mark.slow
def test_a_signal_to_one_rank_stops_them_all(tmp_path, unbroken):
    project = Project(tmp_path)
    with project.held(3, IN_SAMPLING) as job:
        os.kill(max(project.held_ranks()), signal.SIGUSR1)
        project.release()
        finish(job, STOPPED)
    project.run(0)
    assert_same_chain(project.output, unbroken)


@pytest.mark.slow
def test_a_stop_file_holds_through_a_requeue_but_not_against_a_person(
    tmp_path, unbroken, monkeypatch
):
    project = Project(tmp_path)
    with project.held(2, IN_WARMUP, "--iterations=10000000") as job:
        (project.output / "STOP").touch()
        project.release()
        assert "STOP file" in finish(job, STOPPED)

    monkeypatch.setenv("SLURM_RESTART_COUNT", "1")
    assert "Submit a new job" in project.run(0, "--iterations=10000000", status=STOPPED)

    monkeypatch.delenv("SLURM_RESTART_COUNT")
    total = max(progress_of(project).iterations + 1, 30)
    assert "left from before" in project.run(0, f"--iterations={total}")
    assert_same_chain(project.output, unbroken, extended=True)


@pytest.mark.slow
def test_the_wall_time_stops_a_run_and_loses_nothing(tmp_path, unbroken):
    project = Project(tmp_path, iterations=10**7)
    for seconds in (1, 3, 6, 12, 24, 48):  # Starting up uses some, and more on a busy machine.
        assert "wall time" in project.run(2, f"--wall-time=0:{seconds}", status=STOPPED)
        if progress_of(project).iterations >= 30:
            break
    assert_same_chain(project.output, unbroken, extended=True)
