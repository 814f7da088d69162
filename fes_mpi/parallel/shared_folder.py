"""Making sure that a path is one and the same folder on all nodes."""

import contextlib
import os
import socket
import time
import uuid
from pathlib import Path

from fes_mpi.core.errors import InputError
from fes_mpi.parallel.team import Team

# A network file system may take a moment to show a new file on another node.
_PATIENCE_SECONDS = 5.0


def check_shared(team: Team, folder: Path) -> None:
    """Raise `InputError` unless all ranks see what rank 0 puts in `folder`. Collective.

    It leaves nothing behind. A folder that is yet to be made is judged by its nearest parent.
    """
    with contextlib.ExitStack() as stack:
        if mark := team.on_root(lambda: _leave_mark(folder, stack)):
            first_host = team.broadcast(socket.gethostname())
            team.together(lambda: _find(mark, folder, first_host))


def _leave_mark(folder: Path, stack: contextlib.ExitStack) -> Path | None:
    nearest = next(filter(os.path.lexists, [folder, *folder.parents]))
    mark = nearest / f".fes-mpi-{uuid.uuid4().hex}"
    try:
        mark.touch()
    except OSError:
        return None  # A finished run may be read-only, and any other is refused with the reason.
    stack.callback(mark.unlink, missing_ok=True)
    return mark


def _find(mark: Path, folder: Path, first_host: str) -> None:
    deadline = time.monotonic() + _PATIENCE_SECONDS
    while not os.path.lexists(mark):
        if time.monotonic() > deadline:
            raise InputError(
                f"{folder} is not shared: {socket.gethostname()} does not see what {first_host} "
                "writes there. Put the output on a file system that all nodes share. Nothing was "
                "written."
            )
        time.sleep(0.1)
        # Opening the folder makes an NFS client forget that the file was missing.
        with contextlib.suppress(OSError), os.scandir(mark.parent):
            pass
