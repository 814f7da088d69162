"""One running program, whose pipes never block it and never fill memory."""

import contextlib
import os
import select
import signal
import subprocess
import time
from collections.abc import Callable
from pathlib import Path

from fes_mpi.core.errors import SolverError
from fes_mpi.solvers.retrying import Countdown, StopSignalError
from fes_mpi.solvers.watchdog import Watchdog, end_tree

#: Bytes kept of each of stdout and stderr: the last ones.
TAIL_BYTES = 1 << 16
_STOP_SIGNALS = (signal.SIGUSR1, signal.SIGUSR2, signal.SIGTERM, signal.SIGINT, signal.SIGHUP)


class Child:
    """A process that leads its own session.

    Attributes
    ----------
    folder
        Where it runs.
    stdout, stderr
        The end of what it has printed.
    on_stdout
        Called with each piece of stdout.
    """

    def __init__(self, process: subprocess.Popen[bytes], folder: Path, watchdog: Watchdog) -> None:
        self.folder = folder
        self.stdout, self.stderr = bytearray(), bytearray()
        self.on_stdout: Callable[[bytes], None] = lambda piece: None
        self._process, self._watchdog = process, watchdog
        self._poller = select.poll()
        self._unsent = memoryview(b"")
        self._finished = False
        streams = ((process.stdout, self.stdout), (process.stderr, self.stderr))
        self._tails = {pipe.fileno(): tail for pipe, tail in streams if pipe}
        for descriptor in self._tails:
            self._poller.register(descriptor, select.POLLIN)
        watchdog.watch(process.pid)

    @property
    def status(self) -> int | None:
        """The exit status, minus the signal that killed it, or None while it runs."""
        return self._process.poll()

    @property
    def is_listening(self) -> bool:
        """Whether it has taken the whole last message, and was not seen to exit."""
        return not (self._finished or self._unsent)

    def send(self, message: bytes) -> None:
        """Queue a message for stdin. It is written during `wait`, as the child reads it."""
        assert self._process.stdin is not None
        os.set_blocking(self._process.stdin.fileno(), False)
        self._unsent = memoryview(message)
        self._poller.register(self._process.stdin, select.POLLOUT)

    def close_stdin(self) -> None:
        """Let the child see the end of its input."""
        assert self._process.stdin is not None
        with contextlib.suppress(KeyError):
            self._poller.unregister(self._process.stdin)
        self._process.stdin.close()

    def wait(self, countdown: Countdown, until: Callable[[], object] = lambda: False) -> None:
        """Serve the pipes until the child exits or `until` is true."""
        nap = 2e-5
        while not until():
            if self.status is not None:
                self.finish()
                return
            longest = countdown.next_wait()
            if self._tails:
                self._serve_pipes(longest)
            elif not self._serve_pipes(0):  # the pipes close just before the exit shows
                time.sleep(min(nap, longest))
                nap = min(1.2 * nap, 0.01)

    def finish(self) -> None:
        """End whatever still runs, and collect the last output."""
        if self._finished:
            return
        if self.status is None or self._left_processes():
            end_tree(self._watchdog.mark, self._process.pid)
            with contextlib.suppress(subprocess.TimeoutExpired):  # stuck in the kernel
                self._process.wait(1)
        self._watchdog.watch(0)
        self._finished = True
        try:
            for _ in range(64):  # more than a pipe holds
                if not (self._tails and self._serve_pipes(0)):
                    break
        finally:
            for pipe in filter(None, (self._process.stdin, self._process.stdout)):
                pipe.close()
            assert self._process.stderr is not None
            self._process.stderr.close()

    def exit_error(self) -> SolverError:
        """Describe how the child ended."""
        status = self.status or 0
        # Shells and launchers report a child's signal n as status 128 + n.
        number = -status if status < 0 else status - 128
        kind = StopSignalError if number in _STOP_SIGNALS else SolverError
        if status < 0:
            return kind(f"killed by signal {number} ({signal.strsignal(number)})", cause="signal")
        return kind(f"exit status {status}", cause="exit")

    def _left_processes(self) -> bool:
        """Whether something of the exited child is in its group or holds its pipes."""
        try:
            os.killpg(self._process.pid, 0)
        except OSError:
            closed = {pipe for pipe, event in self._poller.poll(0) if event & select.POLLHUP}
            return not closed.issuperset(self._tails)
        return True

    def _serve_pipes(self, seconds: float) -> bool:
        ready = self._poller.poll(1000 * seconds)
        for descriptor, _ in ready:
            if descriptor in self._tails:
                self._read(descriptor)
            else:
                self._write(descriptor)
        return bool(ready)

    def _read(self, descriptor: int) -> None:
        piece, tail = os.read(descriptor, TAIL_BYTES), self._tails[descriptor]
        if not piece:
            self._poller.unregister(descriptor)
            del self._tails[descriptor]
        tail += piece
        del tail[:-TAIL_BYTES]
        if tail is self.stdout:
            self.on_stdout(piece)

    def _write(self, descriptor: int) -> None:
        try:
            self._unsent = self._unsent[os.write(descriptor, self._unsent) :]
        except BlockingIOError:
            return
        except BrokenPipeError:
            self._unsent = memoryview(b"")
        if not self._unsent:
            self._poller.unregister(descriptor)
