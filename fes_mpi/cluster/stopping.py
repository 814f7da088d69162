"""The ways to ask a run to checkpoint and stop: signals and a STOP file."""

import contextlib
import math
import os
import signal
import threading
import time
from pathlib import Path
from types import FrameType
from typing import Any, Self

from fes_mpi.cluster import scheduler
from fes_mpi.core.errors import Interrupted
from fes_mpi.core.messages import log

STOP_FILE = "STOP"
#: What schedulers send before a time limit: SLURM as our scripts ask it to, and LSF.
WARNINGS = (signal.SIGUSR1, signal.SIGUSR2)
_REASONS: dict[int, str] = {
    signal.SIGUSR1: "signal USR1",
    signal.SIGUSR2: "signal USR2",
    signal.SIGTERM: "signal TERM",
    signal.SIGINT: "Ctrl-C",
}
# One key press can arrive twice: from the terminal, and passed on by the launcher.
_ECHO_SECONDS = 1.0
_LOOK_EVERY_SECONDS = 1.0


class StopSignals:
    """Turns USR1, USR2, TERM and Ctrl-C into a request to stop, if entered on the main thread.

    A second Ctrl-C raises `KeyboardInterrupt`, for a user who will not wait.

    Attributes
    ----------
    reason
        The first signal that arrived, in words, or None.
    raising
        Set this while a solver runs: a signal then also raises `Interrupted`, and resets it.
    """

    def __init__(self) -> None:
        self.reason: str | None = None
        self.raising = False
        self._first_ctrl_c = math.inf
        self._previous: dict[int, Any] = {}

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():
            self._previous = {number: signal.signal(number, self._handle) for number in _REASONS}
        return self

    def __exit__(self, *exception: object) -> None:
        self.raising = False
        for number, handler in self._previous.items():
            # None stands for a handler that C code set, which Python cannot put back.
            signal.signal(number, signal.SIG_DFL if handler is None else handler)

    def _handle(self, number: int, frame: FrameType | None) -> None:
        self.reason = self.reason or _REASONS[number]
        if number == signal.SIGINT:
            self._first_ctrl_c = min(self._first_ctrl_c, time.monotonic())
            if time.monotonic() - self._first_ctrl_c > _ECHO_SECONDS:
                raise KeyboardInterrupt
        if self.raising:
            self.raising = False
            raise Interrupted(self.reason)


class StopFile:
    """A file named STOP in the run folder, which stops the run until a person starts it again.

    The file stays after it is obeyed. That tells a batch script not to requeue.
    """

    def __init__(self, folder: os.PathLike[str] | str) -> None:
        self._path = Path(folder).absolute() / STOP_FILE
        self._next_look = -math.inf
        self._seen = False

    def clear(self) -> None:
        """Remove a STOP file from before, saying so. Call it once, on getting the claim.

        A job that was requeued, or was already waiting when the file was made, keeps the file and
        obeys it: nobody has asked to carry on since.
        """
        if not self._exists():
            return
        with contextlib.suppress(OSError):  # What cannot be removed is obeyed.
            if scheduler.requeues() or scheduler.submitted_by(self._path.lstat().st_mtime):
                log.warning(
                    f"This job was requeued or already waiting, so it obeys {self._path}. Submit a "
                    "new job to carry on."
                )
                return
            self._path.unlink()
            log.info(f"Removed {self._path}, which was left from before; carrying on.")

    def requested(self) -> bool:
        """Whether the file has appeared. The file system is asked once a second at most."""
        if not self._seen and (now := time.monotonic()) >= self._next_look:
            self._next_look = now + _LOOK_EVERY_SECONDS
            self._seen = self._exists()
        return self._seen

    def _exists(self) -> bool:
        return os.path.lexists(self._path)
