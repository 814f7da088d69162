"""Waiting for MPI requests without holding a core for long, as MPI's own waits do."""

import functools
import os
import time
from collections.abc import Callable
from typing import Any

from fes_mpi.parallel.library import library_name

# Waking a process can take a millisecond, which is a whole iteration of a cheap solver.
_LONGEST_SPIN = 20e-3
# Asleep, a rank looks again after a small share of the time that it has waited.
_SHARE_OF_WAIT = 0.05
_SHORTEST_SLEEP, _LONGEST_SLEEP = 200e-6, 5e-3


@functools.cache
def _polls_per_look() -> int:
    # MPICH takes in one message at a poll. Open MPI takes all, and may give the core away at each.
    return 1 if library_name().startswith("Open MPI") else 8


def has_ended(request: Any) -> bool:
    """Let MPI deal with the messages that have come, and say whether the request is complete."""
    polls = _polls_per_look()
    while polls and not request.Test():
        polls -= 1
    return polls > 0


class Waiter:
    """Spins while waits are short beside the rank's own computing, and otherwise sleeps.

    A rank earns time to spin by keeping its core busy. One whose solver is another program earns
    next to none, and so leaves the cores to those programs.
    """

    def __init__(self) -> None:
        self._allowance = 0.0
        self._ended, self._cpu_seconds = time.perf_counter(), time.thread_time()

    def wait(self, request: Any, meanwhile: Callable[[], None] | None = None) -> float:
        """Return when the request is complete, with the seconds that this took, less `meanwhile`'s.

        That is called before each sleep.
        """
        if has_ended(request):
            return 0.0
        begun = time.perf_counter()
        worked, computed = begun - self._ended, max(time.thread_time() - self._cpu_seconds, 0.0)
        busy_share = computed / max(worked, computed, 1e-9)
        allowance = min(self._allowance + busy_share * computed, _LONGEST_SPIN)
        helped = 0.0
        while not has_ended(request):
            elapsed = time.perf_counter() - begun
            if elapsed < allowance:
                os.sched_yield()
                continue
            if meanwhile:
                meanwhile()
                helped += time.perf_counter() - begun - elapsed
            pause = max(_SHARE_OF_WAIT * (elapsed - helped), _SHORTEST_SLEEP)
            time.sleep(min(pause, _LONGEST_SLEEP))
        self._ended, self._cpu_seconds = time.perf_counter(), time.thread_time()
        self._allowance = max(allowance - (self._ended - begun), 0.0)
        return self._ended - begun - helped
