"""Running a launcher in a batch job, and passing the scheduler's warning on to its ranks."""

import contextlib
import signal
import subprocess
from collections.abc import Iterator, Sequence
from pathlib import Path
from types import FrameType

import psutil

from fes_mpi.cluster.stopping import WARNINGS
from fes_mpi.core.errors import InputError

_SHELLS = ("sh", "bash", "dash", "ksh", "zsh", "csh", "tcsh")
_LAUNCHERS = ("mpirun", "mpiexec", "orterun", "prterun", "srun")


class Supervised:
    """A command that outlives this process's signals. Each becomes a USR1, so that the run stops.

    Attributes
    ----------
    warned, terminated
        Whether a warning of the time limit has come, and whether TERM or Ctrl-C has.
    """

    def __init__(self, command: Sequence[str]) -> None:
        self._command = command
        self._process: subprocess.Popen[bytes] | None = None
        self.warned = self.terminated = False

    def run(self) -> int:
        """Return the exit code as a shell gives it. The signal handlers stay in place."""
        for number in (*WARNINGS, signal.SIGTERM, signal.SIGINT):
            signal.signal(number, self._handle)
        try:
            self._process = subprocess.Popen(self._command)
        except OSError as error:
            raise InputError(
                f"Cannot start {self._command[0]}: {error.strerror}. Load its module in the batch "
                "script."
            ) from None
        code = self._process.wait()
        return 128 - code if code < 0 else code

    def _handle(self, number: int, frame: FrameType | None) -> None:
        self.warned |= number in WARNINGS
        self.terminated |= number not in WARNINGS
        if self._process is not None and self._process.returncode is None:
            with contextlib.suppress(psutil.Error):
                command = psutil.Process(self._process.pid)
                for launcher in list(_launchers_in(command)) or [command]:
                    launcher.send_signal(signal.SIGUSR1)


def _launchers_in(process: psutil.Process) -> Iterator[psutil.Process]:
    """Intel MPI's mpirun and many sites' wrappers are scripts, which the signal would only kill."""
    program = Path(next(iter(process.cmdline()), "")).name
    if program in _SHELLS:
        for child in process.children():
            yield from _launchers_in(child)
    elif program.startswith(_LAUNCHERS):
        yield process
