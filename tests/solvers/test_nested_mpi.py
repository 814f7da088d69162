"""Solvers that are MPI jobs themselves, started by the ranks of another."""

import json
import shlex
import sys

import pytest

from fes_mpi.solvers import CommandSolver
from support.launch import python_on, run_python
from support.programs import python_script, recorded_pids, running, shell_script

CHILD = """
    import os, sys, time
    from mpi4py import MPI
    world, c = MPI.COMM_WORLD, float(open("c.txt").read())
    if c < 0:
        print(os.getpid(), file=open(sys.argv[1], "a"), flush=True)
        time.sleep(300)
    total = world.allreduce(c)
    if world.rank == 0:
        print(world.size, total, file=open("output.txt", "w"))
"""
RANK = """
    import json, pathlib, sys
    from mpi4py import MPI
    from fes_mpi.core.errors import Interrupted
    from fes_mpi.solvers import CommandSolver
    from fes_mpi.solvers.base import SolverContext

    world, pids = MPI.COMM_WORLD, pathlib.Path(sys.argv[1])
    commands = json.loads(sys.argv[2])
    point = {"c": world.rank + 1.0}
    answers = [CommandSolver([*words, pids], timeout=60)(point).tolist() for words in commands]

    world.barrier()
    solver = CommandSolver([*commands[0], pids])
    all_hang = lambda: pids.exists() and len(pids.read_text().split()) == 2 * world.size
    solver.setup(SolverContext(interrupted=all_hang))
    try:
        solver({"c": -1.0})
    except Interrupted:
        solver.close()
    answers = world.gather(answers)
    if world.rank == 0:
        pids.with_name("answers").write_text(json.dumps(answers))
"""


@pytest.fixture
def child(tmp_path):
    return python_script(tmp_path / "child.py", CHILD)


def rank_arguments(folder, *commands):
    script = python_script(folder / "rank.py", RANK)[1]
    return ["-m", "mpi4py", script, str(folder / "pids"), json.dumps(commands)]


def check_results(folder, *sizes):
    answers = json.loads((folder / "answers").read_text())
    assert answers == [[[size, size * c] for size in sizes] for c in (1, 2)]
    assert not running(recorded_pids(folder / "pids", 4))


@pytest.mark.each_mpi
@pytest.mark.slow
def test_a_nested_launcher_and_a_lone_mpi_program_under_mpirun(tmp_path, child):
    run_python(2, *rank_arguments(tmp_path, python_on(2, child[1]), child))
    check_results(tmp_path, 2, 1)


@pytest.mark.slow
def test_nested_srun_and_mpirun_under_srun(tmp_path, child, slurm):
    commands = ["srun", "-n", "2", *child], python_on(2, child[1])
    line = shlex.join(["srun", sys.executable, *rank_arguments(tmp_path, *commands)])
    script = shell_script(tmp_path / "job.sh", line)[0]
    job = slurm.submit(script, "--ntasks=2", "--cpus-per-task=2", "--time=3", cwd=tmp_path)
    assert slurm.wait(job) == 0, slurm.log(job)
    check_results(tmp_path, 2, 2)


def test_the_launchers_variables_go_and_the_users_stay(tmp_path, monkeypatch):
    gone = ["OMPI_COMM_WORLD_SIZE", "OMPI_MCA_ess", "PMIX_RANK", "PMI_FD", "SLURM_NTASKS"]
    gone += ["PBS_NODEFILE", "LSB_MCPU_HOSTS", "PE_HOSTFILE", "FLUX_JOB_ID"]
    kept = ["OMPI_ALLOW_RUN_AS_ROOT", "OMPI_MCA_btl", "LICENSE_SERVER", "SLURM_CONF", "FLUX_URI"]
    for name in gone + kept:
        monkeypatch.setenv(name, "1")
    names = [*gone, *kept, "OMPI_MCA_chosen"]
    line = "echo " + " ".join(f"${{{name}:-0}}" for name in names)
    solver = CommandSolver(line, shell=True, stdout="output.txt", env={"OMPI_MCA_chosen": "2"})
    assert solver({"c": 0.0}).tolist() == [0] * len(gone) + [1] * len(kept) + [2]
