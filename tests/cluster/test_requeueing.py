"""The shipped batch scripts under a real SLURM with two nodes."""

import os
import shutil
import sys

import pytest

import fes_mpi as fes
from fes_mpi.cluster.batch_scripts import SCRIPTS
from support.jobs import IN_SAMPLING, IN_WARMUP, STOPPED, Project, assert_same_chain
from support.launch import is_open_mpi
from support.programs import shell_script
from support.waiting import wait_for

pytestmark = [pytest.mark.slow, pytest.mark.hosts]


@pytest.fixture
def slurm(slurm_on_hosts):
    yield slurm_on_hosts
    slurm_on_hosts.cancel_all_jobs()


def wait_until_requeued(slurm, job):
    def settled():
        facts = slurm.show(job)
        return facts["Restarts"] == "1" or facts["JobState"] in ("FAILED", "COMPLETED")

    wait_for(settled, explain=lambda: slurm.log(job))
    assert slurm.show(job)["Restarts"] == "1", slurm.log(job)


@pytest.mark.each_mpi
def test_srun_requeues_whatever_its_exit_code_and_finishes_the_chain(slurm, tmp_path, unbroken):
    project = Project(tmp_path, "command")
    job = project.submit_held(slurm, SCRIPTS / "srun.sbatch", IN_SAMPLING, "--nodes=2", "-n3")
    slurm.run("scancel", "--batch", "--signal=USR1", job)
    wait_until_requeued(slurm, job)
    assert 0 < fes.open_run(project.output).iterations < 30
    project.release()
    assert slurm.wait(job) == 0, slurm.log(job)
    assert_same_chain(project.output, unbroken)


STARTING = """
import os
from fes_mpi.parallel.library import mpi
print("ranks", mpi().COMM_WORLD.allreduce(1), os.environ.get("MPICH_CH4_NETMOD"))
"""


@pytest.mark.each_mpi
def test_under_srun_the_mpich_wheel_avoids_the_transport_that_overruns_slurms_lines(slurm):
    command = ("srun", "--kill-on-bad-exit", "--time=2", "-N2", "-n3", sys.executable, "-c")
    printed = slurm.run(*command, STARTING, MPIR_CVAR_DEBUG_SUMMARY="1").stdout
    assert printed.count("ranks 3 None") == 3
    assert ("libfabric provider" in printed) != is_open_mpi()


@pytest.mark.each_mpi
def test_the_warning_gets_past_an_mpirun_that_is_a_shell_script(slurm, tmp_path):
    project = Project(tmp_path)
    (tmp_path / "bin").mkdir()
    real = shutil.which("mpirun", path=slurm.env["PATH"])
    shell_script(tmp_path / "bin" / "mpirun", f'{real} "$@" | cat')
    path = os.pathsep.join([str(tmp_path / "bin"), slurm.env["PATH"]])
    job = project.submit_held(slurm, SCRIPTS / "mpirun.sbatch", IN_WARMUP, "--nodes=2", PATH=path)
    slurm.run("scancel", "--batch", "--signal=USR1", job)
    wait_until_requeued(slurm, job)
    assert "stopped on a signal" in slurm.log(job)


@pytest.mark.each_mpi
def test_a_job_that_is_preempted_with_a_grace_time_comes_back(slurm, tmp_path):
    project = Project(tmp_path)
    job = project.submit_held(slurm, SCRIPTS / "mpirun.sbatch", IN_WARMUP, "--nodes=2")
    urgent = shell_script(tmp_path / "urgent.sh", "true")[0]
    slurm.submit(urgent, "--partition=urgent", "--nodes=2", "--ntasks=32", cwd=tmp_path)
    wait_until_requeued(slurm, job)
    assert "requeueing" in slurm.log(job)


def test_the_task_with_the_arrays_own_id_requeues_only_itself(slurm, tmp_path):
    project = Project(tmp_path)
    # The last task to start keeps the array's id.
    line = f'[ "$SLURM_ARRAY_TASK_ID" = 1 ] || exec bash {SCRIPTS / "srun.sbatch"}'
    script = shell_script(tmp_path / "array.sh", line)[0]
    array = project.submit_held(slurm, script, IN_WARMUP, "--array=1-2", "-n1")
    assert slurm.show(f"{array}_2")["JobId"] == array
    assert slurm.wait(f"{array}_1") == 0
    slurm.run("scancel", "--batch", "--signal=USR1", f"{array}_2")
    wait_until_requeued(slurm, f"{array}_2")
    other = slurm.show(f"{array}_1")
    assert (other["JobState"], other["Restarts"]) == ("COMPLETED", "0")


def test_a_stop_file_binds_the_jobs_that_were_waiting_but_not_a_later_one(slurm, tmp_path):
    project, script = Project(tmp_path), SCRIPTS / "srun.sbatch"
    stop = project.output / "STOP"
    waiting = slurm.submit(script, "-n1", "--dependency=singleton", "--hold", cwd=tmp_path)
    project.output.mkdir()
    stop.touch()
    slurm.run("scontrol", "release", waiting)
    assert slurm.wait(waiting) == STOPPED, slurm.log(waiting)
    assert stop.exists()
    assert slurm.show(waiting)["Restarts"] == "0"

    os.utime(stop, (stop.stat().st_mtime - 1,) * 2)  # SLURM counts in whole seconds.
    later = slurm.submit(script, "-n1", cwd=tmp_path)
    assert slurm.wait(later) == 0, slurm.log(later)
    assert not stop.exists()


def test_a_job_that_runs_out_of_steps_keeps_no_frozen_draws(slurm, tmp_path, unbroken):
    project = Project(tmp_path, "srun")
    job = slurm.submit(SCRIPTS / "srun.sbatch", "--nodes=2", "-n2", cwd=tmp_path, MAX_REQUEUES="0")
    assert slurm.wait(job) == 1, slurm.log(job)
    assert "outage" in slurm.log(job)
    assert "Step limit" in slurm.log(job)
    assert not fes.open_run(project.output).failures

    Project(tmp_path).run(0)
    assert_same_chain(project.output, unbroken)
