"""Progress: a bar on a terminal, plain lines in a batch log."""

import contextlib
import os
import shutil
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import psutil
from tqdm import tqdm

from fes_mpi.core.messages import log
from fes_mpi.mcmc.state import AnyState

_BAR_SECONDS = 0.2
# Lines come soon at first, and then rarely enough for a log of days.
_FIRST_LINE_SECONDS, _LONGEST_LINE_SECONDS = 5.0, 300.0
_LAUNCHERS = {"mpirun", "mpiexec", "mpiexec.hydra", "orterun", "prterun", "srun"}
_BAR = "{desc}: {percentage:3.0f}%|{bar}| {n_fmt}/{total_fmt}, "


class ProgressDisplay:
    """Reports on rank 0's walkers. `warmup` is None where the method chooses the length.

    `status` gives the method's own phrases. With `may_end_early`, `iterations` is only a limit.
    """

    def __init__(
        self,
        warmup: int | None,
        iterations: int,
        state: AnyState,
        status: Callable[[AnyState], list[str]],
        *,
        may_end_early: bool,
    ) -> None:
        self._status = status
        self._left = "at most {} left" if may_end_early else "{} left"
        self._warmup, self._iterations = warmup, iterations
        self._on_terminal = on_terminal()
        self._bar: Any = None
        self._bar_phase = ""
        self._begun, self._first_iteration = time.monotonic(), state.iteration
        self._interval = _BAR_SECONDS if self._on_terminal else _FIRST_LINE_SECONDS
        self._due = self._begun + (0 if self._on_terminal else self._interval)

    def update(self, state: AnyState) -> None:
        """Show the state, if it is time to."""
        if time.monotonic() >= self._due:
            self._show(state)

    def close(self, state: AnyState) -> None:
        """Show the final state."""
        self._show(state)
        if self._bar is not None:
            self._bar.close()

    def _show(self, state: AnyState) -> None:
        phase, done, total = "warm-up", state.iteration, self._warmup
        if state.warm:
            phase, done, total = "sampling", state.sampled, self._iterations
        details = ", ".join(filter(None, [*self._status(state), _acceptance(state)]))
        if self._on_terminal:
            self._draw_bar(phase, done, total, details)
        else:
            count = f"{phase} {done}" + (f"/{total}" if total is not None else "")
            log.info(", ".join(filter(None, [count, details, self._time_left(state)])))
            self._interval = min(1.5 * self._interval, _LONGEST_LINE_SECONDS)
        self._due = time.monotonic() + self._interval

    def _draw_bar(self, phase: str, done: int, total: int | None, details: str) -> None:
        if phase != self._bar_phase:
            if self._bar is not None:
                self._bar.n = self._bar.total or self._bar.n
                self._bar.close()
            self._bar_phase = phase
            # tqdm draws nothing on a terminal that reports no size, as a launcher's does.
            columns, lines = shutil.get_terminal_size()
            bar = _BAR + self._left.format("{remaining}") + "{postfix}"
            self._bar = tqdm(
                desc=phase,
                total=total,
                initial=done,
                bar_format=bar if total else "{desc}: {n_fmt} iterations{postfix}",
                ncols=columns - 1,
                nrows=lines,
                mininterval=0,
                miniters=0,
            )
        self._bar.set_postfix_str(details, refresh=False)
        self._bar.update(done - self._bar.n)

    def _time_left(self, state: AnyState) -> str:
        warmup = state.warm_at if state.warm else self._warmup
        made = state.iteration - self._first_iteration
        if warmup is None or not made:
            return ""
        left = max(0, warmup + self._iterations - state.iteration)
        seconds = (time.monotonic() - self._begun) / made * left
        return self._left.format(tqdm.format_interval(seconds))


def on_terminal() -> bool:
    """Whether standard error ends at a terminal, also by way of a launcher's pipe."""
    if sys.stderr.isatty():
        return True
    with contextlib.suppress(OSError, psutil.Error):
        if not Path("/proc/self/fd/2").is_fifo():
            return False
        for parent in psutil.Process().parents()[:2]:
            if parent.name() in _LAUNCHERS:
                stream = os.fspath(Path(f"/proc/{parent.pid}/fd/2").readlink())
                return stream.startswith(("/dev/pts/", "/dev/tty"))
    return False


def _acceptance(state: AnyState) -> str:
    totals = {move: counts.sum(axis=0) for move, counts in state.counts.items()}
    rates = [f"{move} {n[1] / n[0]:.0%}" for move, n in totals.items() if n[0]]
    return f"accepted: {' '.join(rates)}" if rates else ""
