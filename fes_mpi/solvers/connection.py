"""JSON over HTTP, with a wait that a timeout or a stop can end."""

import contextlib
import json
import re
import select
from typing import TYPE_CHECKING, Any
from urllib.parse import urlsplit

from fes_mpi.core.errors import InputError, SolverError
from fes_mpi.solvers.base import SolverContext
from fes_mpi.solvers.plain_files import MAX_TEXT_BYTES
from fes_mpi.solvers.retrying import TICK, Countdown

if TYPE_CHECKING:
    from http.client import HTTPConnection

#: Statuses by which a proxy or a load balancer says that it has no working server.
_BAD_GATEWAY, _UNAVAILABLE, _TOO_MANY, _GATEWAY_TIMEOUT = 502, 503, 429, 504
_LONGEST_CONNECT = 10.0
_LONGEST_SILENCE = 60.0
#: A call that has timed out may block its server for so many more timeouts.
_OVERDUE_TIMEOUTS = 10
_HEADERS = {"Content-Type": "application/json", "Connection": "close"}
# The reference server prints Python's nan and inf, which are not JSON.
_BARE_NON_FINITE = re.compile(rb"(?<=[\[,\s])(?:-?(nan)|(-?)inf)(?=\s*[,\]])")


class Unreachable(Exception):
    """The server did not take the request."""


class Dropped(Exception):
    """The server took the request, and hung up without an answer."""


class Broken(Exception):
    """The server is up, but its model is gone or hangs. Waiting longer would not help."""


class Connection:
    """The way to one server.

    Each request has a connection of its own: the C++ server gives an open one a whole thread.
    """

    def __init__(self, url: str, connect_timeout: float) -> None:
        try:
            self._address = address = urlsplit(url)
            usable = address.scheme in ("http", "https") and address.hostname and address.port != 0
        except ValueError:
            usable = False
        if not usable or not re.fullmatch(r"[!-~]+", url) or re.search(r"[@?#]", url):
            raise InputError(f"`url` must be like 'http://localhost:4242', not {url!r}.")
        self.url = url
        self._connect_timeout = connect_timeout
        # A request that timed out, at which the server may still be working.
        self._overdue: HTTPConnection | None = None
        self._works_side_by_side = False

    def close(self) -> None:
        """Hang up."""
        if self._overdue is not None:
            self._overdue.close()
            self._overdue = None

    def exchange(
        self, route: str, request: dict[str, Any], seconds: float, context: SolverContext
    ) -> tuple[int, Any]:
        """POST a request, or GET if it is empty; return the status and the JSON or plain text."""
        from http.client import HTTPException

        http = self._connect()
        path = f"{self._address.path.rstrip('/')}/{route}"
        body = json.dumps(request).encode() if request else None
        try:
            http.request("POST" if body else "GET", path, body, _HEADERS)
            if route == "Evaluate":
                self._await_evaluation(http, seconds, context)
            else:
                _await_any([http], Countdown(seconds, context))
            status, answer = _read_answer(http)
        except (OSError, HTTPException) as error:
            raise Dropped(str(error) or type(error).__name__) from None
        finally:
            if http is not self._overdue:
                http.close()
        if status in (_UNAVAILABLE, _TOO_MANY):
            raise Unreachable(f"HTTP status {status}")
        if status in (_BAD_GATEWAY, _GATEWAY_TIMEOUT):
            raise Dropped(f"HTTP status {status}")
        return status, _parse(answer)

    def _connect(self) -> "HTTPConnection":
        from http.client import HTTPConnection, HTTPSConnection

        kind = HTTPSConnection if self._address.scheme == "https" else HTTPConnection
        http = kind(self._address.netloc, timeout=min(self._connect_timeout, _LONGEST_CONNECT))
        try:
            http.connect()
        except (OSError, UnicodeError) as error:
            http.close()
            raise Unreachable(str(error)) from None
        http.sock.settimeout(_LONGEST_SILENCE)
        return http

    def _await_evaluation(
        self, http: "HTTPConnection", seconds: float, context: SolverContext
    ) -> None:
        """Start the clock only when the server is done with the request that timed out."""
        if self._overdue is not None:
            patience = max(self._connect_timeout, _OVERDUE_TIMEOUTS * seconds)
            try:
                _await_any([http, self._overdue], Countdown(patience, context))
            except SolverError:
                raise Broken(f"a call that timed out has blocked it for {patience:g} s") from None
            self._works_side_by_side = not _readable([self._overdue], TICK)
            self.close()
        try:
            _await_any([http], Countdown(seconds, context))
        except SolverError:
            self._overdue = None if self._works_side_by_side else http
            raise


def _read_answer(http: "HTTPConnection") -> tuple[int, bytes]:
    with http.getresponse() as response:
        answer = bytearray()
        while piece := response.read(1 << 16):
            answer += piece
            if len(answer) > MAX_TEXT_BYTES:
                message = f"its answer is over {MAX_TEXT_BYTES:,} bytes"
                raise SolverError(message, cause="long output")
        if response.length:
            raise ConnectionError("the answer was cut short")
        return response.status, bytes(answer)


def _await_any(connections: list["HTTPConnection"], countdown: Countdown) -> None:
    while not _readable(connections, countdown.next_wait()):
        pass


def _readable(connections: list["HTTPConnection"], seconds: float) -> bool:
    poller = select.poll()
    for http in connections:
        poller.register(http.sock, select.POLLIN)
    return bool(poller.poll(1000 * seconds))


def _parse(body: bytes) -> Any:
    with contextlib.suppress(ValueError, RecursionError):
        return json.loads(body)
    with contextlib.suppress(ValueError, RecursionError):
        return json.loads(_BARE_NON_FINITE.sub(_as_json, body))
    return body.decode(errors="replace")


def _as_json(match: re.Match[bytes]) -> bytes:
    return b"NaN" if match[1] else match[2] + b"Infinity"
