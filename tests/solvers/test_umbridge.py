"""The client against the real UM-Bridge server."""

import socket
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from fes_mpi import InputError, RunError, SolverError
from fes_mpi.core.errors import Interrupted
from fes_mpi.solvers import UMBridgeSolver
from support.programs import ready
from support.umbridge_server import serving

POINT = {"k": np.array([1.0, 2.0, 3.0]), "c": 0.5}
ANSWER = [1.5, 1.0, 1.0]


@pytest.fixture(scope="module")
def url():
    with serving() as (url, _):
        yield url


@pytest.mark.parametrize("sizes", [[3, 1], [4], [2, 2]])
def test_the_values_fill_the_input_vectors(url, sizes):
    solver = UMBridgeSolver(url + "/", model="toy", config={"sizes": sizes}, parameters=["k", "c"])
    assert solver({"sd": 1.0, **POINT}).tolist() == ANSWER
    solver.close()


@pytest.mark.parametrize(("c", "cause"), [(100, "reported"), (101, "non-finite"), (102, "timeout")])
def test_a_failure_does_not_touch_the_next_call(url, c, cause):
    with ready(UMBridgeSolver(url, model="toy", timeout=1)) as solver:
        with pytest.raises(SolverError) as failure:
            solver({**POINT, "c": c})
        assert failure.value.cause == cause
        assert solver(POINT).tolist() == ANSWER


def test_a_stop_ends_the_wait(url):
    stop = [np.inf]
    solver = UMBridgeSolver(url, model="toy", timeout=2)
    with ready(solver, interrupted=lambda: time.monotonic() > stop[0]):
        stop[0] = time.monotonic() + 0.1
        with pytest.raises(Interrupted):
            solver({**POINT, "c": 102})


def test_ranks_share_the_servers_and_leave_a_dead_one(url):
    def tag(solver):
        return solver(POINT)[0]

    with serving(tag=1) as (second, process):
        for worker in range(4):
            with ready(UMBridgeSolver([url, second], model="tag"), worker=worker) as solver:
                assert tag(solver) == worker % 2
        with ready(solver, worker=1):
            process.kill()
            process.wait()
            assert tag(solver) == 0


def test_a_server_that_restarts_is_waited_for_and_one_that_is_gone_stops_the_run():
    with serving() as (url, process), ready(UMBridgeSolver(url, model="toy")) as solver:
        process.kill()
        process.wait()
        with ThreadPoolExecutor(1) as thread:
            answer = thread.submit(solver, POINT)
            with serving(port=int(url.rpartition(":")[2])):
                assert answer.result().tolist() == ANSWER
                with pytest.raises(RunError, match="No UM-Bridge server answered"):
                    UMBridgeSolver(url, model="toy", connect_timeout=1)({**POINT, "c": 103})


def test_a_server_that_never_ran():
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        url = f"http://127.0.0.1:{reserved.getsockname()[1]}"
        with pytest.raises(InputError, match="Start it, check `url`"):
            UMBridgeSolver(url, connect_timeout=0.1)(POINT)


@pytest.mark.parametrize(
    ("path", "options", "size", "message"),
    [
        ("", {}, 3, "Choose from 'toy', 'tag'"),
        ("", {"model": "toys"}, 3, "Did you mean 'toy'"),
        ("", {"model": "toy"}, 5, "returns 3 numbers, but the problem needs 5"),
        ("", {"model": "toy", "parameters": ["k"]}, 3, r"sizes \[3, 1\]"),
        ("", {"model": "toy", "parameters": ["c", "k"]}, 3, "order them"),
        ("", {"model": "toy", "config": {"a": object()}}, 3, "JSON"),
        ("/elsewhere", {}, 3, "does not answer as a UM-Bridge server"),
    ],
)
def test_mistakes(url, path, options, size, message):
    with (
        pytest.raises(InputError, match=message),
        ready(UMBridgeSolver(url + path, **options), output_size=size) as solver,
    ):
        solver(POINT)


@pytest.mark.parametrize("url", ["localhost:4242", "http://", "http://localhost:port", []])
def test_a_malformed_url_is_refused_at_once(url):
    with pytest.raises(InputError, match="`url` must"):
        UMBridgeSolver(url)
