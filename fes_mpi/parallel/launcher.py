"""Which launcher started this process, and whether it suits the MPI library."""

import contextlib
import os
from collections.abc import Iterator
from dataclasses import dataclass
from importlib import metadata

from fes_mpi.core.errors import InputError
from fes_mpi.core.messages import log

_OTHER_MPI = (
    "Use the mpiexec of the MPI library that mpi4py loads (`fes-mpi doctor` names it), or install "
    "mpi4py for this launcher's MPI."
)
_PMI_PLUGIN = (
    "Use `srun --mpi=pmix` with Open MPI and `srun --mpi=pmi2` with MPICH or Intel MPI "
    "(`srun --mpi=list` shows what the site has, and `fes-mpi doctor` names the library), or "
    "start with that library's own mpiexec."
)


@dataclass(frozen=True)
class Launcher:
    """A launcher, the variable by which it is known, and the processes that it started."""

    name: str
    variable: str
    processes: int
    remedy: str


def find_launcher() -> Launcher | None:
    """Return the innermost launcher: an mpiexec may itself run under srun."""
    # SLURM_NTASKS is no sign, as a plain python in a batch script has it too; nor is a step that
    # is an interactive shell. srun --mpi=pmi2 sets PMI_SIZE as well, and PMI_JOBID with it.
    in_step = "SLURM_STEP_NUM_TASKS" in os.environ and "SLURM_PTY_PORT" not in os.environ
    signs = [("Open MPI's mpirun", "OMPI_COMM_WORLD_SIZE", _OTHER_MPI)]
    if not ("SLURM_STEP_NUM_TASKS" in os.environ and "PMI_JOBID" in os.environ):
        signs.append(("an MPICH-style mpiexec", "PMI_SIZE", _OTHER_MPI))
    if in_step:
        signs.append(("srun", "SLURM_STEP_NUM_TASKS", _PMI_PLUGIN))
    for name, variable, remedy in signs:
        if (processes := os.environ.get(variable, "")).isdecimal():
            return Launcher(name, variable, int(processes), remedy)
    return None


def warn_of_bare_srun() -> None:
    """Before MPI starts, name the remedy for an srun that offers it no way to connect the ranks.

    Some builds of Open MPI abort there, advising a rebuild. It is no error, since the old PMI-1
    works without a trace in the environment.
    """
    launcher = find_launcher()
    if launcher is None or launcher.name != "srun" or os.environ.get("SLURM_PROCID") != "0":
        return
    if not any(name.startswith(("PMI_", "PMIX_")) for name in os.environ):
        log.warning(f"srun offers neither PMIx nor PMI-2, so MPI may fail to start. {_PMI_PLUGIN}")


@contextlib.contextmanager
def transport_for_srun() -> Iterator[None]:
    """While MPI starts under ``srun --mpi=pmi2``, have the MPICH wheel use OFI in place of UCX.

    With UCX it sends its address and some kilobytes of whatever follows that in memory, in lines
    that may or may not fit SLURM's 1,024 bytes. Other builds may lack OFI, and are left alone.
    """
    name, launcher = "MPICH_CH4_NETMOD", find_launcher()  # MPIR_CVAR_CH4_NETMOD overrides it.
    is_pmi2 = launcher is not None and launcher.name == "srun" and "PMI_JOBID" in os.environ
    is_chosen = name in os.environ or "MPI4PY_LIBMPI" in os.environ
    if not is_pmi2 or is_chosen or not any(metadata.distributions(name="mpich")):
        yield
        return
    os.environ[name] = "ofi"
    try:
        yield
    finally:
        del os.environ[name]  # A solver may have an MPICH of its own.


def check_launcher(world_size: int) -> None:
    """Raise `InputError` if several processes were started and each is alone in its MPI world."""
    launcher = find_launcher()
    if world_size == 1 and launcher is not None and launcher.processes > 1:
        raise InputError(
            f"Wrong launcher: {launcher.name} started {launcher.processes} processes "
            f"({launcher.variable}={launcher.processes}), but MPI sees each as rank 0 of 1, so "
            f"each would do the whole run. {launcher.remedy} Nothing was written."
        )
