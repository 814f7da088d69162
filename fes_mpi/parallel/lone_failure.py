"""Ending the job when one rank fails outside `sample`, where the others would wait for ever."""

import contextlib
import os
import stat
import sys
import time
from types import TracebackType
from typing import Any

import psutil

from fes_mpi.parallel.launcher import find_launcher

#: A launcher that is told to abort may drop output that it has not yet forwarded.
FORWARDING_SECONDS = 0.2


def end_job_on_uncaught_exception() -> None:
    """Under a launcher, have an exception that ends this process end the other ranks too."""
    launcher = find_launcher()
    if launcher is None or launcher.processes < 2:
        return
    show = sys.excepthook

    def hook(kind: type[BaseException], error: BaseException, trace: TracebackType | None) -> None:
        show(kind, error, trace)
        if getattr(error, "on_all_ranks", False) or sys.flags.inspect:
            return
        if (mpi := _started_mpi()) is None:
            abort_before_mpi(1)
        elif not mpi.Is_finalized() and mpi.COMM_WORLD.Get_size() > 1:
            _flush()
            mpi.COMM_WORLD.Abort(1)

    sys.excepthook = hook


def abort_before_mpi(code: int, message: str = "") -> None:
    """Tell MPICH's launcher that this rank will not join; the other launchers notice by themselves.

    Starting MPI only to abort would wait for ranks that may never start it, so this is the one
    line of the PMI-1 protocol that ``MPI_Abort`` would send.
    """
    if _started_mpi() is None and (connection := _hydra_connection()) is not None:
        with contextlib.suppress(OSError):
            if message:
                print(message, file=sys.stderr)
            _flush()
            os.write(connection, b"cmd=abort exitcode=%d\n" % code)


def _started_mpi() -> Any:
    mpi = sys.modules.get("mpi4py.MPI")
    return mpi if mpi is not None and mpi.Is_initialized() else None


def _hydra_connection() -> int | None:
    # A program that a rank starts inherits the variable too, but must not end the job.
    with contextlib.suppress(KeyError, ValueError, OSError, psutil.Error):
        connection = int(os.environ["PMI_FD"])
        by_hydra = psutil.Process(os.getppid()).name().startswith("hydra")
        if by_hydra and stat.S_ISSOCK(os.fstat(connection).st_mode):
            return connection
    return None


def _flush() -> None:
    with contextlib.suppress(OSError, ValueError):
        sys.stdout.flush()
        sys.stderr.flush()
    time.sleep(FORWARDING_SECONDS)
