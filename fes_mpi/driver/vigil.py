"""Heeding a request to stop while the first rank computes alone, in code that never asks."""

import _thread
import contextlib
import signal
import threading
import traceback
from collections.abc import Callable, Iterator
from types import FrameType
from typing import Any, TypeVar

from fes_mpi.core.errors import Interrupted
from fes_mpi.parallel.team import Team

T = TypeVar("T")

_LOOK_EVERY_SECONDS = 0.25
# It is only simulated, to run a handler on the main thread. Nothing else uses it.
_TICK = signal.SIGURG


class Vigil:
    """All ranks call `begin`, and then `finish`.

    Parameters
    ----------
    side
        A team of its own, whose messages cannot be mistaken for those of the work.
    own_reason
        Says why this rank wants to stop, or "".

    Attributes
    ----------
    reason
        After `finish`, on the first rank: why the work was given up, or "".
    """

    def __init__(self, side: Team, own_reason: Callable[[], str]) -> None:
        self._side, self._own_reason = side, own_reason
        self.reason = ""
        self._others_are_done: Any = side.comm.Ibarrier() if side.is_root else None

    def begin(self, work: Callable[[], T]) -> T | None:
        """Return the result of work whose collectives all come first; None if it was given up."""
        if not self._side.is_root:
            return work()
        with contextlib.suppress(Interrupted), self._ticking():
            return self._breakably(work)
        return None

    def finish(self, work: Callable[[], None]) -> None:
        """Do the rest on the first rank. It is given up only inside `heeding`."""
        side = self._side
        if not side.is_root:
            side.barrier()
            while not side.share((self._own_reason(), False))[0][1]:
                pass
            return
        side.wait(self._others_are_done)
        try:
            with contextlib.suppress(Interrupted), self._ticking():
                if not self.reason:
                    work()
        finally:
            side.share(("", True))

    def heeding(self, items: Iterator[T]) -> Iterator[T]:
        """Yield items whose making a stop may cut short, with `Interrupted`."""
        while True:
            self._look()
            if (item := self._breakably(lambda: next(items, None))) is None:
                return
            yield item

    def _breakably(self, work: Callable[[], T]) -> T:
        # `_tick` looks for this frame: unlike a flag, an exception cannot leave it set.
        return work()

    def _tick(self, number: int, frame: FrameType | None) -> None:
        for each, _ in traceback.walk_stack(frame):
            is_in_mpi = each.f_globals.get("__package__") == "fes_mpi.parallel"
            if each.f_code is Vigil._look.__code__ or (is_in_mpi and self._side.size > 1):
                return
            if each.f_code is Vigil._breakably.__code__:
                self._look()
                return

    def _look(self) -> None:
        # Until the others have left the work, they may be waiting for this rank inside it.
        if not self._others_are_done.Test():
            return
        self.reason = self.reason or max(self._side.share((self._own_reason(), False)))[0]
        if self.reason:
            raise Interrupted(self.reason)

    @contextlib.contextmanager
    def _ticking(self) -> Iterator[None]:
        if threading.current_thread() is not threading.main_thread():
            yield
            return
        is_over = threading.Event()

        def keep_time() -> None:
            while not is_over.wait(_LOOK_EVERY_SECONDS):
                _thread.interrupt_main(_TICK)

        previous, clock = signal.signal(_TICK, self._tick), threading.Thread(target=keep_time)
        clock.start()
        try:
            yield
        finally:
            is_over.set()
            clock.join()
            signal.signal(_TICK, signal.SIG_DFL if previous is None else previous)
