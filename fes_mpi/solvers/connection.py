"""JSON over one kept-alive HTTP connection, with a wait that a timeout or a stop can end."""

import contextlib
import json
import re
import select
from typing import TYPE_CHECKING, Any
from urllib.parse import urlsplit

from fes_mpi.core.errors import InputError, SolverError
from fes_mpi.formats.text import decoded
from fes_mpi.solvers.plain_files import MAX_TEXT_BYTES
from fes_mpi.solvers.retrying import Countdown

if TYPE_CHECKING:
    from http.client import HTTPConnection

#: Statuses by which a proxy or a load balancer says that it has no working server.
_BAD_GATEWAY, _UNAVAILABLE, _TOO_MANY, _GATEWAY_TIMEOUT = 502, 503, 429, 504
_LONGEST_CONNECT = 10.0
_LONGEST_SILENCE = 60.0
# The reference server prints Python's nan and inf, which are not JSON.
_BARE_NON_FINITE = re.compile(rb"(?<=[\[,\s])(?:-?(nan)|(-?)inf)(?=\s*[,\]])")


class Unreachable(Exception):
    """The server did not take the request."""


class Dropped(Exception):
    """The server took the request, and hung up without an answer."""


class Connection:
    """A connection to one server, opened when it is needed."""

    def __init__(self, url: str, connect_timeout: float) -> None:
        try:
            self._address = address = urlsplit(url)
            usable = address.scheme in ("http", "https") and address.hostname and address.port != 0
        except ValueError:
            usable = False
        if not usable or not re.fullmatch(r"[!-~]+", url) or re.search(r"[@?#]", url):
            raise InputError(f"`url` must be like 'http://localhost:4242', not {url!r}.")
        self.url = url
        self._connect_timeout = min(connect_timeout, _LONGEST_CONNECT)
        self._http: HTTPConnection | None = None

    def close(self) -> None:
        """Hang up."""
        if self._http is not None:
            self._http.close()
            self._http = None

    def exchange(
        self, route: str, request: dict[str, Any], countdown: Countdown
    ) -> tuple[int, Any]:
        """POST a request, or GET if it is empty; return the status and the JSON or plain text."""
        from http.client import HTTPException

        http = self._connect()
        self._http = None  # unless the answer arrives whole, a later request must not get it
        try:
            status, body = self._round_trip(http, route, request, countdown)
            self._http = http
        except (OSError, HTTPException) as error:
            raise Dropped(str(error) or type(error).__name__) from None
        finally:
            if self._http is None:
                http.close()
        if status in (_UNAVAILABLE, _TOO_MANY):
            raise Unreachable(f"HTTP status {status}")
        if status in (_BAD_GATEWAY, _GATEWAY_TIMEOUT):
            raise Dropped(f"HTTP status {status}")
        return status, _parse(body)

    def _connect(self) -> "HTTPConnection":
        from http.client import HTTPConnection, HTTPSConnection

        if self._http is not None and self._http.sock and not _readable(self._http, 0):
            return self._http
        self.close()  # an idle connection that is readable has been closed by the server
        kind = HTTPSConnection if self._address.scheme == "https" else HTTPConnection
        http = kind(self._address.netloc, timeout=self._connect_timeout)
        try:
            http.connect()
        except (OSError, UnicodeError) as error:
            http.close()
            raise Unreachable(str(error)) from None
        http.sock.settimeout(_LONGEST_SILENCE)
        return http

    def _round_trip(
        self, http: "HTTPConnection", route: str, request: dict[str, Any], countdown: Countdown
    ) -> tuple[int, bytes]:
        path = f"{self._address.path.rstrip('/')}/{route}"
        body = json.dumps(request).encode() if request else None
        http.request("POST" if body else "GET", path, body, {"Content-Type": "application/json"})
        _await_answer(http, countdown)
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


def _await_answer(http: "HTTPConnection", countdown: Countdown) -> None:
    while not _readable(http, countdown.next_wait()):
        pass


def _readable(http: "HTTPConnection", seconds: float) -> bool:
    poller = select.poll()
    poller.register(http.sock, select.POLLIN)
    return bool(poller.poll(1000 * seconds))


def _parse(body: bytes) -> Any:
    with contextlib.suppress(ValueError, RecursionError):
        return json.loads(body)
    with contextlib.suppress(ValueError, RecursionError):
        return json.loads(_BARE_NON_FINITE.sub(_as_json, body))
    return decoded(body)


def _as_json(match: re.Match[bytes]) -> bytes:
    return b"NaN" if match[1] else match[2] + b"Infinity"
