"""Runs the tests in on_ranks.py under a real launcher, and jobs in which a rank fails."""

from pathlib import Path

import pytest

from support.launch import run_python

ON_RANKS = Path(__file__).with_name("on_ranks.py")


@pytest.mark.slow
def test_on_four_ranks(tmp_path):
    # Through mpi4py, a failure on one rank aborts the others, which would hang otherwise.
    pytest_mpi = ["-m", "mpi4py", "-m", "pytest", "-xq", "--with-mpi", "-p", "no:cacheprovider"]
    result = run_python(4, *pytest_mpi, ON_RANKS, timeout=280, SHARED_FOLDER=str(tmp_path))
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
def test_an_exception_on_one_rank_ends_the_job_with_its_traceback(tmp_path, failure, shown):
    result = run_python(3, "-c", FAILING.format(failure=failure), tmp_path, check=False, timeout=90)
    assert result.returncode != 0
    assert "Error on rank 1" in result.stderr
    assert "in solver" in result.stderr
    assert shown in result.stderr
