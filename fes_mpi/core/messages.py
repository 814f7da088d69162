"""The package's logger. Its messages reach standard error without any set-up."""

import contextlib
import logging
import sys
from collections.abc import Iterator

log = logging.getLogger("fes_mpi")


class _StandardError(logging.Handler):
    """Prints bare lines, and gives way to a handler of the user's that would show them twice."""

    def emit(self, record: logging.LogRecord) -> None:
        inherited = logging.getLogger().handlers if log.propagate else []
        shown = any(getattr(h, "stream", None) in (sys.stderr, sys.stdout) for h in inherited)
        if not shown and log.handlers == [self]:
            with contextlib.suppress(OSError):  # A log on a full disk does not end the run.
                print(record.getMessage(), file=sys.stderr, flush=True)


log.addHandler(_StandardError())
if log.level == logging.NOTSET:
    log.setLevel(logging.INFO)


@contextlib.contextmanager
def plain_messages() -> Iterator[None]:
    """Keep the messages as bare lines, however a user's solver has set the root logger up."""
    propagate, log.propagate = log.propagate, False
    try:
        yield
    finally:
        log.propagate = propagate
