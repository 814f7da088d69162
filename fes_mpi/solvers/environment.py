"""The environment of a rank's child, in which it can be an MPI job of its own."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path

#: What a launcher tells a rank. A child that sees it tries to join the sampler's job.
_LAUNCHER_PREFIXES = (
    *("OMPI_", "ORTE_", "PRTE_", "PMIX_", "PMI_", "SLURM_", "SRUN_", "PALS_", "HYDRA_", "HYDI_"),
    *("MPI_LOCAL", "MPIR_CVAR_CH3_INTERFACE_HOSTNAME", "I_MPI_INFO_", "I_MPI_PIN_INFO"),
    *("FLUX_JOB_ID", "FLUX_JOB_SIZE", "FLUX_JOB_NNODES", "FLUX_TASK_", "FLUX_PMI_LIBRARY_PATH"),
)
#: By these a nested mpiexec finds the job's other nodes, where the call's folder is not: under PBS,
#: LSF, Grid Engine, Cobalt and LoadLeveler.
_ALLOCATION = (
    *("PBS_NODEFILE", "PBS_ENVIRONMENT"),
    *("LSB_JOBID", "LSB_HOSTS", "LSB_MCPU_HOSTS", "LSB_DJOB_HOSTFILE", "LSB_DJOB_RANKFILE"),
    *("LSB_AFFINITY_HOSTFILE", "PE_HOSTFILE", "COBALT_NODEFILE", "LOADL_HOSTFILE", "LOADL_STEP_ID"),
)
#: Among those, the choices of the user or the site, which say nothing of this job.
_SITE_PREFIXES = (
    *("OMPI_ALLOW_RUN_AS_ROOT", "OMPI_MCA_pml", "OMPI_MCA_btl", "OMPI_MCA_mtl", "OMPI_MCA_osc"),
    *("OMPI_MCA_coll", "OMPI_MCA_mpi_yield_when_idle", "OMPI_MCA_rmaps_base_oversubscribe"),
    *("PRTE_MCA_rmaps_default_mapping_policy", "SLURM_CONF", "SLURM_MPI_TYPE", "SLURM_TMPDIR"),
)
_MPI_LAUNCHERS = ("mpirun", "mpiexec", "orterun", "prterun")


def inherited_environment() -> dict[str, str]:
    """Return this process's environment without the launcher's variables."""
    return {name: value for name, value in os.environ.items() if not _from_launcher(name)}


def nested_launch_settings(words: Sequence[str], scratch: Path) -> Mapping[str, str]:
    """Return the variables that let a launcher among a command's words work inside a rank."""
    settings = {
        # Otherwise every rank's mpirun binds its processes to the node's first cores.
        "OMPI_MCA_hwloc_base_binding_policy": "none",
        "PRTE_MCA_hwloc_default_binding_policy": "none",
        # Open MPI jobs that start together race to create and remove one session folder.
        "OMPI_MCA_orte_tmpdir_base": str(scratch),
        "PRTE_MCA_prte_tmpdir_base": str(scratch),
    }
    # The job's number is all that srun needs, but it may send mpirun looking for the rest.
    uses_mpirun = any(Path(word).name.startswith(_MPI_LAUNCHERS) for word in words)
    if "SLURM_JOB_ID" in os.environ and not uses_mpirun:
        # The sampler's own step holds the job's cores: without overlap, srun waits for ever.
        settings |= {"SLURM_JOB_ID": os.environ["SLURM_JOB_ID"], "SLURM_OVERLAP": "1"}
    return settings


def on_this_node(command: list[str]) -> list[str]:
    """Keep an srun step on the node that has the call's folder.

    srun lets a later option win, so a command that names its own nodes gets those.
    """
    node = os.environ.get("SLURMD_NODENAME")
    if node is None or Path(command[0]).name != "srun":
        return command
    return [command[0], "--nodes=1", f"--nodelist={node}", *command[1:]]


def _from_launcher(name: str) -> bool:
    if name in _ALLOCATION:
        return True
    return name.startswith(_LAUNCHER_PREFIXES) and not name.startswith(_SITE_PREFIXES)
