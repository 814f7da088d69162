"""How a command ends: an exit code, and for a mistake one message, whatever the rank count."""

import atexit
import contextlib
import os
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import click

from fes_mpi.core.errors import FesError, InputError
from fes_mpi.core.messages import log
from fes_mpi.parallel.lone_failure import abort_before_mpi

FAILED, BAD_INPUT, STOPPED = 1, 2, 75

_PACKAGE = Path(__file__).parents[1]
# The innermost launcher comes first: an mpiexec may itself run under srun.
_RANK_VARIABLES = ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "PMIX_RANK", "SLURM_PROCID")
# A launcher kills all ranks when one fails, so the silent ones leave rank 0 time to speak.
_GRACE_SECONDS = 2.0


@contextlib.contextmanager
def one_message() -> Iterator[None]:
    """Turn a FesError into a message and an exit code, and let only rank 0 show a mistake."""
    try:
        yield
    except click.UsageError as error:
        _leave_unless_first(BAD_INPUT, error.format_message())
        atexit.register(abort_before_mpi, BAD_INPUT)
        raise
    except FesError as error:
        _leave_unless_first(exit_code(error), str(error))
        log.error(f"Error: {error}")
        atexit.register(abort_before_mpi, exit_code(error))
        raise click.exceptions.Exit(exit_code(error)) from None


@contextlib.contextmanager
def plain_warnings() -> Iterator[None]:
    """Show the package's own warnings as one line. Those of the user's code keep their place."""
    usual = warnings.showwarning

    def show(message: Any, category: type[Warning], filename: str, *rest: Any) -> None:
        if category is UserWarning and Path(filename).is_relative_to(_PACKAGE):
            log.warning(f"Warning: {message}")
        else:
            usual(message, category, filename, *rest)

    with warnings.catch_warnings():
        warnings.showwarning = show  # type: ignore[assignment]
        yield


def exit_code(error: FesError) -> int:
    """Return the code that an error ends the command with."""
    return BAD_INPUT if isinstance(error, InputError) else FAILED


def _leave_unless_first(code: int, message: str) -> None:
    """Ask the launcher for the rank, since MPI may not have started, or may be the wrong one."""
    rank = next((os.environ[name] for name in _RANK_VARIABLES if name in os.environ), "0")
    if rank != "0":
        time.sleep(_GRACE_SECONDS)
        abort_before_mpi(code, f"Error on rank {rank}: {message}")
        raise click.exceptions.Exit(code)
