"""The shipped batch scripts under a real SLURM."""

import sys

import psutil
import pytest

import fes_mpi as fes
from fes_mpi.cluster.batch_scripts import SCRIPTS, write_batch_script
from support.jobs import IN_SAMPLING, IN_WARMUP, STOPPED, Project, assert_same_chain


def test_the_daemons_listen_on_loopback_only(slurm):
    sockets = [s for daemon in slurm.daemons for s in psutil.Process(daemon.pid).net_connections()]
    assert {s.laddr.ip for s in sockets if s.status == psutil.CONN_LISTEN} == {"127.0.0.1"}


@pytest.mark.slow
def test_slurms_own_warning_stops_a_run_that_goes_on_with_other_tasks(slurm, tmp_path, unbroken):
    jobs = {}
    for name in ("srun", "mpirun"):  # Side by side, since SLURM looks at limits every 30 s.
        project, script = Project(tmp_path / name, "command"), SCRIPTS / f"{name}.sbatch"
        job = project.submit_held(slurm, script, IN_SAMPLING, MAX_REQUEUES="0")
        jobs[job] = project, script
    for job in jobs:
        # This brings the end within the 120 s of the script's --signal.
        slurm.run("scontrol", "update", f"JobId={job}", "TimeLimit=2")
    for job, (project, script) in jobs.items():
        assert slurm.wait(job) == STOPPED, slurm.log(job)
        assert "on a signal" in slurm.log(job)
        assert 0 < fes.open_run(project.output).iterations < 30

        again = slurm.submit(script, "--ntasks=3", cwd=project.folder)
        assert slurm.wait(again) == 0, slurm.log(again)
        assert "on 3 ranks" in slurm.log(again)
        assert not fes.open_run(project.output).failures
        assert_same_chain(project.output, unbroken)


@pytest.mark.slow
def test_a_cancelled_job_checkpoints_and_stays_cancelled(slurm, tmp_path, unbroken):
    project = Project(tmp_path, "command")
    script = SCRIPTS / "parallel-solver.sbatch"
    job = project.submit_held(slurm, script, IN_WARMUP)
    slurm.run("scancel", job)
    slurm.wait(job)
    assert (slurm.show(job)["JobState"], slurm.show(job)["Restarts"]) == ("CANCELLED", "0")
    assert fes.open_run(project.output).stored.progress.warmup_iterations > 0, slurm.log(job)

    again = slurm.submit(write_batch_script(project.config), "--ntasks=1", cwd=tmp_path)
    assert slurm.wait(again) == 0, slurm.log(again)
    assert_same_chain(project.output, unbroken)


@pytest.mark.slow
def test_a_failed_run_keeps_its_exit_code_and_does_not_requeue(slurm, tmp_path):
    Project(tmp_path, walkers=2)
    job = slurm.submit(SCRIPTS / "srun.sbatch", "--ntasks=2", cwd=tmp_path)
    assert slurm.wait(job) == 2, slurm.log(job)
    assert "too few" in slurm.log(job)
    assert slurm.show(job)["Restarts"] == "0"


@pytest.mark.slow
def test_the_wrong_launcher_stops_before_writing(slurm, tmp_path):
    project = Project(tmp_path)
    done = slurm.run("srun", "--mpi=none", "-n2", *project.command(0), check=False)
    # Debian's Open MPI aborts as it starts, with 1; other libraries get as far as our check.
    assert done.returncode == (2 if "Wrong launcher" in done.stderr else 1), done.stderr
    assert "srun --mpi=pmix" in done.stderr
    assert not project.output.exists()


@pytest.mark.slow
def test_doctor_learns_the_launcher_and_the_time_left(slurm, tmp_path):
    doctor = (sys.executable, "-m", "fes_mpi", "doctor")
    report = slurm.run("srun", "-n2", "--time=1-02:30", *doctor, cwd=tmp_path).stdout
    assert "srun, 2 ranks" in report
    assert "has 1 day, 2:" in report
