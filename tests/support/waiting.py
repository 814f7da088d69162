"""Wait for another process to get somewhere, without guessing how long it takes."""

import time


def wait_for(condition, timeout=90, explain=lambda: "", pause=0.05):
    """Return the first true value of `condition()`; fail with `explain()` after the timeout."""
    deadline = time.monotonic() + timeout
    while not (value := condition()):
        assert time.monotonic() < deadline, f"still waiting after {timeout} s\n{explain()}"
        time.sleep(pause)
    return value
