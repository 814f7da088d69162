"""Running a launcher in a batch job, and passing the scheduler's warning on to its ranks."""

import contextlib
import signal
import subprocess
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from types import FrameType

import psutil

from fes_mpi.cluster.stopping import WARNINGS
from fes_mpi.core.errors import InputError

_SHELLS = ("sh", "bash", "dash", "ksh", "zsh", "csh", "tcsh")
_LAUNCHERS = ("mpirun", "mpiexec", "orterun", "prterun", "srun")
_POLL_SECONDS = 0.05


class Supervised:
    """A command that outlives this process's signals. Each becomes a USR1, so that the run stops.

    Attributes
    ----------
    warned, terminated
        Whether a warning of the time limit has come, and whether TERM or Ctrl-C has.
    """

    def __init__(self, command: Sequence[str]) -> None:
        self._command = command
        self._to_pass_on = False
        self.warned = self.terminated = False

    def run(self) -> int:
        """Return the exit code as a shell gives it. The signal handlers stay in place."""
        for number in (*WARNINGS, signal.SIGTERM, signal.SIGINT):
            signal.signal(number, self._handle)
        try:
            process = subprocess.Popen(self._command)
        except OSError as error:
            raise InputError(
                f"Cannot start {self._command[0]}: {error.strerror}. Load its module in the batch "
                "script."
            ) from None
        # A handler could not pass on a signal that comes while the command is being started.
        while (code := process.poll()) is None:
            if self._to_pass_on:
                self._to_pass_on = False
                _warn(psutil.Process(process.pid))
            time.sleep(_POLL_SECONDS)
        return 128 - code if code < 0 else code

    def _handle(self, number: int, frame: FrameType | None) -> None:
        self.warned |= number in WARNINGS
        self.terminated |= number not in WARNINGS
        self._to_pass_on = True


def _warn(command: psutil.Process) -> None:
    for launcher in list(_launchers_in(command)) or [command]:
        with contextlib.suppress(psutil.Error):
            launcher.send_signal(signal.SIGUSR1)


def _launchers_in(process: psutil.Process) -> Iterator[psutil.Process]:
    """Intel MPI's mpirun and many sites' wrappers are scripts, which the signal would only kill."""
    with contextlib.suppress(psutil.Error):  # A script's other children may end at any moment.
        program = Path(next(iter(process.cmdline()), "")).name
        if program in _SHELLS:
            for child in process.children():
                yield from _launchers_in(child)
        elif program.startswith(_LAUNCHERS):
            yield process
