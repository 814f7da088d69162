"""The client against servers that behave as UM-Bridge's C++ server and load balancer do."""

import contextlib
import json
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from fes_mpi import RunError, SolverError, UMBridgeSolver
from support.programs import ready
from support.waiting import wait_for

ABOUT = {"models": ["twice"], "support": {"Evaluate": True}, "inputSizes": [1], "outputSizes": [1]}


class Doubling(BaseHTTPRequestHandler):
    """Keeps a connection for as long as the client lets it."""

    protocol_version = "HTTP/1.1"

    def handle(self):
        self.server.connections.add(self)
        with contextlib.suppress(ConnectionError):
            super().handle()
        self.server.connections.remove(self)

    def do_GET(self):
        text = self.rfile.read(int(self.headers["Content-Length"] or 0))
        x = json.loads(text)["input"][0][0] if self.path == "/Evaluate" else None
        fails = self.server.fails(self.path, x)
        body = "" if fails else json.dumps(ABOUT if x is None else {"output": [[2 * x]]})
        status = "500 Error" if fails else "200 OK"
        self.wfile.write(f"HTTP/1.1 {status}\r\nContent-Length: {len(body)}\r\n\r\n{body}".encode())

    do_POST = do_GET


@contextlib.contextmanager
def serving(fails=lambda route, x: False):
    with ThreadingHTTPServer(("127.0.0.1", 0), Doubling) as server:
        server.fails, server.connections = fails, set()
        server.url = f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()


def outcome(solver, x):
    try:
        return solver({"x": x}).item()
    except SolverError as error:
        return error.cause


def test_an_idle_rank_holds_no_thread_of_the_server():
    with serving() as server, ready(UMBridgeSolver(server.url)) as solver:
        assert outcome(solver, 1) == 2
        wait_for(lambda: not server.connections)


def test_a_balancer_without_workers_is_no_failure_of_the_model():
    with (
        serving(lambda route, x: x == 7) as first,
        serving() as second,
        ready(UMBridgeSolver([first.url, second.url])) as solver,
    ):
        assert outcome(solver, 7) == "reported"
        first.fails = lambda route, x: route != "/Info"
        assert outcome(solver, 7) == 14
        second.fails = first.fails
        with pytest.raises(RunError, match="has an outage"):
            solver({"x": 1})


def test_the_wait_for_a_batch_job_is_no_wait_for_a_connection():
    with serving(lambda route, x: time.sleep(1.5 * (route == "/ModelInfo"))) as server:
        assert outcome(UMBridgeSolver(server.url, connect_timeout=1), 1) == 2


def one_at_a_time(seconds):
    lock = threading.Lock()

    def work(route, x):
        if x is not None:
            with lock:
                time.sleep(seconds * (x == 9))

    return work


def test_only_the_slow_call_times_out():
    with serving(one_at_a_time(2)) as server:
        solver = UMBridgeSolver(server.url, timeout=0.5)
        assert [outcome(solver, x) for x in (9, 1, 2)] == ["timeout", 2, 4]


def test_a_server_that_stays_blocked_stops_the_run():
    with (
        serving(one_at_a_time(60)) as server,
        ready(UMBridgeSolver(server.url, timeout=0.05, connect_timeout=1)) as solver,
    ):
        assert outcome(solver, 9) == "timeout"
        with pytest.raises(RunError, match="has blocked it"):
            solver({"x": 1})


def test_a_server_with_several_workers_is_not_waited_for():
    with serving(lambda route, x: time.sleep(60 * (x == 9))) as server:
        solver = UMBridgeSolver(server.url, timeout=0.5)
        assert [outcome(solver, x) for x in (9, 1, 9, 9, 2)] == ["timeout", 2, *["timeout"] * 2, 4]
