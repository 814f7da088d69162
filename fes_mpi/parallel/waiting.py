"""Waiting for MPI requests without holding a core for long, as MPI's own waits do."""

import os
import time
from typing import Any

# Waking a process can take a millisecond, which is a whole iteration of a cheap solver.
_LONGEST_SPIN = 20e-3
# Asleep, a rank looks again after a small share of the time already waited.
_SLEEP_SHARE = 0.05
_SHORTEST_SLEEP, _LONGEST_SLEEP = 200e-6, 5e-3
# MPI may take in only one message each time that it is asked.
_POLLS_PER_LOOK = 8


def has_ended(request: Any) -> bool:
    """Let MPI deal with the messages that have come, and say whether the request is complete."""
    return any(request.Test() for _ in range(_POLLS_PER_LOOK))


class Waiter:
    """Spins while waits are short beside the rank's own work, and otherwise sleeps.

    A rank may spin for as long as it has computed since it last slept, up to a limit. One whose
    solver is another program has computed little, and so leaves the cores to those programs.
    """

    def __init__(self) -> None:
        self._allowance = 0.0
        self._cpu_seconds = time.thread_time()

    def wait(self, request: Any) -> float:
        """Return when the request is complete, with the seconds that this took."""
        if has_ended(request):
            return 0.0
        begun = time.perf_counter()
        computed = time.thread_time() - self._cpu_seconds
        allowance = min(self._allowance + computed, _LONGEST_SPIN)
        while not has_ended(request):
            elapsed = time.perf_counter() - begun
            if elapsed < allowance:
                os.sched_yield()
            else:
                time.sleep(min(max(_SLEEP_SHARE * elapsed, _SHORTEST_SLEEP), _LONGEST_SLEEP))
        elapsed = time.perf_counter() - begun
        self._allowance, self._cpu_seconds = max(allowance - elapsed, 0.0), time.thread_time()
        return elapsed
