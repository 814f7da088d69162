"""How a run's latest job ended, as the run itself tells it.

A launcher's exit code does not: it may be that of a rank which the launcher has killed.
"""

import contextlib
import enum
import uuid
from pathlib import Path

_FILE = ".ending"


class Ending(enum.StrEnum):
    """The ways to end with a checkpoint. A crash records nothing."""

    FINISHED = enum.auto()
    STOPPED = enum.auto()
    #: `max_calls` allows no more, so the same command would get no further.
    SPENT = enum.auto()
    #: The solver had a lasting outage, after the job had made progress, or before.
    OUTAGE = enum.auto()
    FAILED = enum.auto()


def record_ending(folder: Path, ending: Ending) -> None:
    """Record it, in words that no other job has used. A full disk costs only the record."""
    with contextlib.suppress(OSError):
        (folder / _FILE).write_text(f"{ending} {uuid.uuid4().hex}\n")


class EndingWatch:
    """Tells the ending that is recorded after it was made, and no earlier one."""

    def __init__(self, folder: Path) -> None:
        self._path = folder / _FILE
        self._before = self._read()

    def ending(self) -> Ending | None:
        """Return the new ending, if there is one."""
        record = self._read()
        if record == self._before:
            return None
        return next((each for each in Ending if record.startswith(f"{each} ".encode())), None)

    def _read(self) -> bytes:
        try:
            return self._path.read_bytes()
        except OSError:
            return b""
