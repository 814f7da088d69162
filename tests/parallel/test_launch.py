"""Runs the tests in on_ranks.py under a real launcher, and jobs in which a rank fails."""

from pathlib import Path

import pytest

from support.launch import python_on, run_python, started

pytestmark = pytest.mark.each_mpi

ON_RANKS = Path(__file__).with_name("on_ranks.py")


@pytest.mark.slow
@pytest.mark.parametrize("chosen", ["either_writer", "not either_writer"])  # About half each.
def test_on_four_ranks(tmp_path, chosen):
    # Through mpi4py, a failure on one rank aborts the others, which would hang otherwise.
    pytest_mpi = ["-m", "mpi4py", "-m", "pytest", "-xq", "--with-mpi", "-p", "no:cacheprovider"]
    tests = [ON_RANKS, "-k", chosen]
    result = run_python(4, *pytest_mpi, *tests, timeout=280, SHARED_FOLDER=str(tmp_path))
    assert result.stdout.count(" passed") == 4
    assert "skipped" not in result.stdout


FAILING = """
import sys, time
from mpi4py import MPI
from support import toy

calls = 0

def solver(p):
    global calls
    calls += 1
    if calls == 50 and MPI.COMM_WORLD.rank == 1:
        {failure}
    if calls > 50:
        time.sleep(600)
    return toy.forward(p)

solver.close = MPI.COMM_WORLD.Barrier
toy.sample(sys.argv[1], toy.problem(solver))
"""


@pytest.mark.parametrize(
    ("failure", "shown"),
    [("raise KeyError('mesh file')", "KeyError: 'mesh file'"), ("sys.exit(0)", "SystemExit")],
)
@pytest.mark.slow
def test_an_exception_on_one_rank_ends_the_job_with_its_traceback(tmp_path, failure, shown):
    result = run_python(3, "-c", FAILING.format(failure=failure), tmp_path, check=False, timeout=90)
    assert result.returncode != 0
    assert "Error on rank 1" in result.stderr
    assert "in solver" in result.stderr
    assert shown in result.stderr


BEFORE_SAMPLING = """
import os, sys
import fes_mpi
from support import toy
{start}
if "1" in (os.environ.get("PMI_RANK"), os.environ.get("OMPI_COMM_WORLD_RANK")):
    raise KeyError("mesh file")
toy.sample(sys.argv[1])
"""


@pytest.mark.parametrize("start", ["", "from mpi4py import MPI"], ids=["before MPI", "in MPI"])
@pytest.mark.slow
def test_an_exception_on_one_rank_before_sampling_ends_the_job(tmp_path, start):
    script = BEFORE_SAMPLING.format(start=start)
    result = run_python(2, "-c", script, tmp_path, check=False, timeout=90)
    assert result.returncode != 0
    assert "KeyError: 'mesh file'" in result.stderr


@pytest.mark.slow
def test_a_mistake_on_one_rank_before_mpi_starts_ends_the_command(tmp_path):
    good = python_on(1, "-m", "fes_mpi", "doctor", "--output", tmp_path)
    with started([*good, ":", *good[1:], "--no-such-flag"]) as job:
        printed = "".join(job.communicate(timeout=90))
    assert job.returncode == 2, printed


WITHOUT_WINDOWS = """
import numpy as np
from fes_mpi.parallel import world
from fes_mpi.parallel.window import node_shared

team = world()
with node_shared(team, {"basis": np.arange(1e6)} if team.is_root else {}) as shared:
    print(shared["basis"][-1], flush=True)
"""


def test_a_large_array_is_copied_where_mpi_has_no_shared_windows():
    # Of Open MPI's components only "sm" has them. MPICH ignores the variable.
    result = run_python(2, "-c", WITHOUT_WINDOWS, OMPI_MCA_osc="ucx")
    assert result.stdout.count("999999.0") == 2
