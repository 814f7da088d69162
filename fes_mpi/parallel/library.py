"""Loading the MPI library, with advice when there is none."""

import functools
from typing import Any

from fes_mpi.core.errors import InputError
from fes_mpi.parallel.launcher import transport_for_srun, warn_of_bare_srun


@functools.cache
def mpi() -> Any:
    """The module `mpi4py.MPI`. The first call starts MPI."""
    warn_of_bare_srun()
    try:
        with transport_for_srun():
            from mpi4py import MPI
    except (ImportError, RuntimeError, OSError) as error:
        reason = str(error).strip().splitlines()[0]
        raise InputError(
            f"No MPI library could be loaded ({reason}). On a cluster, load the site's MPI module, "
            "such as `module load openmpi`. Elsewhere, run `pip install mpich`, or install the "
            "system's (Debian: `apt install openmpi-bin`)."
        ) from None
    return MPI


@functools.cache
def io_hints() -> Any:
    """Hints for MPI-IO. Data sieving takes file locks, which Lustre and NFS often lack."""
    return mpi().Info.Create({"romio_ds_write": "disable"})


def library_name() -> str:
    """The MPI library's name and version."""
    name, version = mpi().get_vendor()
    return f"{name} {'.'.join(map(str, version))}"
