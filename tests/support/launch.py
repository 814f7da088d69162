"""Start real MPI jobs from a test, always with a timeout."""

import contextlib
import functools
import os
import shutil
import subprocess
import sys
from pathlib import Path

import psutil
import pytest

TESTS = Path(__file__).parents[1]
MPI_SETTINGS = {
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    "OMPI_MCA_hwloc_base_binding_policy": "none",
    "OMPI_MCA_mpi_yield_when_idle": "1",
    "OMPI_MCA_pml": "ob1",
    "OMPI_MCA_btl": "self,vader",
}


def environment(**extra):
    """The environment for a child: this Python's programs first, and `support` importable."""
    env = {**os.environ, **MPI_SETTINGS}
    env["PATH"] = os.pathsep.join([str(Path(sys.executable).parent), env["PATH"]])
    env["PYTHONPATH"] = os.pathsep.join(filter(None, [env.get("PYTHONPATH"), str(TESTS)]))
    return {**env, **extra}


def need(program):
    """The path of a system tool; skips the test without it."""
    path = shutil.which(program, path=environment()["PATH"])
    if path is None:
        pytest.skip(f"needs {program}, which scripts/test --full installs")
    return path


@functools.cache
def is_open_mpi():
    """Whether this environment's MPI library is Open MPI, and not of the MPICH family."""
    code = "import mpi4py; mpi4py.rc.initialize = False; from mpi4py import MPI; "
    return "Open MPI" in run_python(0, "-c", code + "print(MPI.get_vendor())").stdout


def python_on(ranks, *arguments):
    """The command that runs Python on some ranks; 0 means no launcher."""
    launcher = [need("mpiexec"), "-n", str(ranks)] if ranks else []
    return [*launcher, sys.executable, *map(str, arguments)]


@contextlib.contextmanager
def started(command, cwd=None, **env):
    """A running process, whose whole tree is killed on the way out."""
    process = subprocess.Popen(
        command,
        cwd=cwd,
        env=environment(**env),
        text=True,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
    )
    with process:
        try:
            yield process
        finally:
            if process.poll() is None:
                root = psutil.Process(process.pid)
                for member in [*root.children(recursive=True), root]:
                    with contextlib.suppress(psutil.NoSuchProcess):
                        member.kill()


def run_python(ranks, *arguments, timeout=120, check=True, cwd=None, **env):
    """Run Python on some ranks to its end, and return the CompletedProcess."""
    command = python_on(ranks, *arguments)
    with started(command, cwd, **env) as process:
        stdout, stderr = process.communicate(timeout=timeout)
    if check:
        assert process.returncode == 0, stdout + stderr
    return subprocess.CompletedProcess(command, process.returncode, stdout, stderr)
