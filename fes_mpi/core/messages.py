"""Notices that must reach the job's log even when progress lines are off."""

import contextlib
import sys


def notify(message: str) -> None:
    """Write one line to standard error. A log on a full disk does not end the run."""
    with contextlib.suppress(OSError):
        print(message, file=sys.stderr, flush=True)
