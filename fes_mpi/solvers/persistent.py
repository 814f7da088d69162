"""A program that starts once and answers many requests over its standard streams."""

import contextlib
import re
import subprocess
from pathlib import Path

from fes_mpi.core import checks
from fes_mpi.core.arrays import Floats, Parameters
from fes_mpi.core.errors import InputError, SolverError
from fes_mpi.formats.numbers import parse_numbers
from fes_mpi.solvers import parameter_values
from fes_mpi.solvers.base import SolverContext
from fes_mpi.solvers.child import TAIL_BYTES, Child
from fes_mpi.solvers.declaration import declares_options
from fes_mpi.solvers.plain_files import MAX_TEXT_BYTES
from fes_mpi.solvers.program import ProgramSolver
from fes_mpi.solvers.retrying import Countdown, stop_signal_lag
from fes_mpi.solvers.selecting import SelectingSolver

_REPLY = re.compile(rb"^[ \t]*(result|fail)[ \t]+([-+.\d]\S*)(.*)", re.MULTILINE)
_UNBUFFERED = {"PYTHONUNBUFFERED": "1", "GFORTRAN_UNBUFFERED_PRECONNECTED": "y"}
_SECONDS_TO_LEAVE = 1.0
_KEPT_REQUEST = "request.txt"


@declares_options
class PersistentSolver(ProgramSolver, SelectingSolver):
    """Keep one program running on each rank, for codes that are slow to start.

    A request is one line on stdin: a request number, then the parameters' values. The reply is
    one flushed line on stdout, ``result NUMBER y1 y2 ...`` or ``fail NUMBER reason``; other lines
    are ignored. The program is started again if it dies or hangs, and should exit when stdin ends.

    Parameters
    ----------
    startup_timeout
        Seconds added to `timeout` for the first request after a start.
    """

    startup_timeout: float = 60.0

    def __post_init__(self) -> None:
        super().__post_init__()
        self._startup_timeout = checks.seconds(self.startup_timeout, "startup_timeout")
        self._settings = _UNBUFFERED | self._settings
        self._stdin = _KEPT_REQUEST
        self._requests = 0
        self._request = b""
        self._in_step = False

    def close(self) -> None:
        """Let the program finish, end what is left of it, and remove the scratch folder."""
        try:
            if self._child is not None and self._in_step:
                self._child.close_stdin()
                with contextlib.suppress(SolverError):
                    self._child.wait(Countdown(_SECONDS_TO_LEAVE, SolverContext()))
        finally:
            super().close()

    def _attempt(self, parameters: Parameters) -> Floats:
        numbers = parameter_values.joined(self._selected(parameters))
        self._requests += 1
        self._request = b"%d %b\n" % (self._requests, parameter_values.as_text(numbers, b" "))
        if self._child is not None:
            if reply := self._ask(self._child, self._timeout):
                return self._answer(reply)
            # Earlier requests may have worn it out, so only a fresh one's death is a failure.
            self._stop_if_told(within=stop_signal_lag(self._child.exit_error(), 0.0))
            self._dismiss()
        child = self._start(self._open().new_folder(), subprocess.PIPE, subprocess.PIPE)
        self._replies = _Replies()
        child.on_stdout = self._replies.feed
        if reply := self._ask(child, self._timeout + self._startup_timeout):
            return self._answer(reply)
        raise self._exit_error(child)

    def _ask(self, child: Child, seconds: float) -> re.Match[bytes] | None:
        """Return the reply to the request, or None if the child exits first."""
        self._in_step = False
        child.send(self._request)
        child.wait(Countdown(seconds, self.context), until=lambda: self._replies.found)
        return self._replies.found.pop(0) if self._replies.found else None

    def _answer(self, reply: re.Match[bytes]) -> Floats:
        kind, number, rest = (part.decode(errors="replace") for part in reply.groups())
        if number != str(self._requests):
            raise InputError(
                f"`{self._command}` replied {reply[0].decode(errors='replace')[:60]!r} to request "
                f"{self._requests}. It must reply once, and repeat the request's first number: "
                f"'result {self._requests} y1 y2 ...'."
            )
        self._has_worked = True
        self._in_step = self._child is not None and self._child.is_listening
        if kind == "fail":
            raise SolverError(f"it replied {f'fail {rest.strip()}'[:200]!r}", cause="reported")
        try:
            return parse_numbers(rest)
        except ValueError as error:
            raise SolverError(f"in its reply, {error}", cause="unreadable output") from None

    def _keep(self, child: Child, reason: str) -> Path | None:
        place = super()._keep(child, reason)
        if place is not None:
            with contextlib.suppress(OSError):
                request = place / "files" / _KEPT_REQUEST
                request.unlink(missing_ok=True)  # it might be a link into the template
                request.write_bytes(self._request)
        return place

    def _tidy(self) -> None:
        if not self._in_step:
            self._dismiss()


class _Replies:
    """Picks the reply lines out of stdout, and forgets the rest."""

    def __init__(self) -> None:
        self.found: list[re.Match[bytes]] = []
        self._unfinished = bytearray()

    def feed(self, piece: bytes) -> None:
        whole, newline, rest = piece.rpartition(b"\n")
        if newline:
            self.found += _REPLY.finditer(bytes(self._unfinished) + whole)
            self._unfinished.clear()
        self._unfinished += rest
        if len(self._unfinished) > TAIL_BYTES and not _REPLY.match(self._unfinished[:100]):
            self._unfinished[:] = b"..."
        elif len(self._unfinished) > MAX_TEXT_BYTES:
            self._unfinished[:] = b"..."
            raise SolverError(f"its reply is over {MAX_TEXT_BYTES:,} bytes", cause="long output")
