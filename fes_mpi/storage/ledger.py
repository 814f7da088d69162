"""The count of all solver calls under `max_calls`. It outlasts a kill, which checkpoints do not."""

import os
from pathlib import Path
from typing import Self

from fes_mpi.storage import files

_EARLIER = "earlier"


def calls_made(folder: Path) -> int | None:
    """Return the calls that all jobs have begun, or None if the run keeps no ledger."""
    ledger = folder / files.LEDGER
    if not (ledger / _EARLIER).exists():
        return None
    return sum(map(_count_in, [ledger / _EARLIER, *ledger.glob("worker-*")]))


def begin_ledger(folder: Path, earlier_calls: int) -> None:
    """Keep a ledger from now on, for a run that has made so many calls without one."""
    with files.writing(folder):
        (folder / files.LEDGER).mkdir(exist_ok=True)
        with files.drafting(folder / files.LEDGER / _EARLIER) as draft:
            draft.write_text(f"{earlier_calls}\n")


class LedgerPage:
    """One worker's count, in a file of its own. As a context manager it keeps that open."""

    def __init__(self, folder: Path, worker: int) -> None:
        self._folder, self._path = folder, folder / files.LEDGER / f"worker-{worker}"

    def __enter__(self) -> Self:
        with files.writing(self._folder):
            self._descriptor = os.open(self._path, os.O_WRONLY | os.O_CREAT, 0o666)
        self._count = _count_in(self._path)
        return self

    def __exit__(self, *exception: object) -> None:
        os.close(self._descriptor)

    def add(self, calls: int) -> None:
        """Count calls before they begin."""
        self._count += calls
        with files.writing(self._folder):
            os.pwrite(self._descriptor, b"%015d\n" % self._count, 0)


def _count_in(path: Path) -> int:
    with files.blaming(path):
        return int(path.read_bytes() or 0)
