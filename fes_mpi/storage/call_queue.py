"""Calls that wait for any worker, as files in the output folder.

A rank inside a Python solver answers no message, so it cannot hand its calls out. Here it need
not: a worker takes one by renaming its file, which only one of several rivals can do.
"""

import contextlib
import enum
import itertools
import shutil
import time
from pathlib import Path

from fes_mpi.storage import files
from fes_mpi.storage.pages import Record, read_records

_WAITING, _DONE = ".waiting", ".done"


class Due(enum.IntEnum):
    """When a call's answer is needed."""

    NOW, SOON, LATER = range(3)


class CallQueue:
    """One worker's end of the queue. A ticket names a call. They sort by `Due`, then by age."""

    def __init__(self, output: Path, job: int, worker: int) -> None:
        self._folder, self._job, self._worker = output / files.QUEUE, job, worker
        self._serials = itertools.count()

    def post(self, request: Record, due: Due = Due.NOW) -> str | None:
        """Return the ticket of a new call; None if the disk has no room for it."""
        ticket = f"{self._job}-{due:d}-{time.time_ns()}-{self._worker}-{next(self._serials)}"
        try:
            self._folder.mkdir(exist_ok=True)
            self._held(ticket).write_bytes(request.encoded())
            self._held(ticket).rename(self._folder / (ticket + _WAITING))
        except OSError:
            return None
        return ticket

    def look(self) -> tuple[list[str], set[str]]:
        """Return the tickets that wait, and those that are done."""
        paths = list(self._folder.glob(f"{self._job}-*"))
        waiting = sorted(path.stem for path in paths if path.suffix == _WAITING)
        return waiting, {path.stem for path in paths if path.suffix == _DONE}

    def take(self, ticket: str) -> Record | None:
        """Return a call's request, unless another worker has it."""
        # NFS can report that a rename failed which did not, so only the new name tells.
        with contextlib.suppress(OSError):
            (self._folder / (ticket + _WAITING)).rename(self._held(ticket))
        return next(read_records(self._held(ticket)), None)

    def drop(self, ticket: str) -> None:
        """Be done with a call that this worker has taken, and for which no other waits."""
        with contextlib.suppress(OSError):
            self._held(ticket).unlink()

    def put_back(self, ticket: str) -> None:
        """Let any worker have a call that this one has taken."""
        self._release(ticket, _WAITING)

    def deliver(self, ticket: str, answer: Record | None) -> None:
        """Answer a call that this worker has taken. None leaves it to the one that posted it."""
        with contextlib.suppress(OSError):  # A torn answer is none.
            self._held(ticket).write_bytes(answer.encoded() if answer else b"")
        self._release(ticket, _DONE)

    def collect(self, ticket: str) -> Record | None:
        """Return what was delivered for a call that is done."""
        path = self._folder / (ticket + _DONE)
        answer = next(read_records(path), None)
        with contextlib.suppress(OSError):
            path.unlink()
        return answer

    def _release(self, ticket: str, state: str) -> None:
        # The queue is gone if the run is over.
        with files.writing(self._folder.parent), contextlib.suppress(FileNotFoundError):
            self._held(ticket).rename(self._folder / (ticket + state))

    def _held(self, ticket: str) -> Path:
        return self._folder / f"{ticket}.{self._worker}"


def clear_queue(output: Path) -> None:
    """Remove the queue, while no worker uses it."""
    shutil.rmtree(output / files.QUEUE, ignore_errors=True)
