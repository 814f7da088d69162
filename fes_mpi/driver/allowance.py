"""Holding a job to `max_calls`: every call is counted before it begins, whatever it is for."""

import contextlib
from pathlib import Path
from typing import Any

from fes_mpi.core.arrays import Parameters
from fes_mpi.core.errors import Interrupted
from fes_mpi.mcmc.approximation import Approximating, share_of
from fes_mpi.mcmc.method import AnyMethod
from fes_mpi.mcmc.state import AnyState
from fes_mpi.model.evaluation import Evaluator
from fes_mpi.parallel.shard import Shard
from fes_mpi.storage import ledger

_MORE_IN_WARMUP = 2  # calls of a walker: to spread the ensemble, and to choose the modes


class Allowance:
    """This rank's share of the calls that are left. A call beyond it raises `Interrupted`.

    Attributes
    ----------
    left
        The calls of all ranks, at the last `renew`; None without a limit.
    overdrawn
        This rank has refused a call since.
    """

    def __init__(self, limit: int | None, shard: Shard) -> None:
        self._limit, self._shard = limit, shard
        self.left: int | None = None
        self.overdrawn = False
        self._before = self._made = self._most = self._iterations_left = 0

    def meter(
        self, evaluator: Evaluator, folder: Path, known_calls: int, stack: contextlib.ExitStack
    ) -> None:
        """Count the evaluator's calls, if this job or an earlier one has a limit. Collective."""
        team = self._shard.team

        def made_before() -> int | None:
            if self._limit is not None and ledger.calls_made(folder) is None:
                ledger.begin_ledger(folder, known_calls)
            return ledger.calls_made(folder)

        if (before := team.on_root(made_before)) is None:
            return
        self._before, solve = max(before, known_calls), evaluator.solve
        page = team.together(lambda: stack.enter_context(ledger.LedgerPage(folder, team.rank)))

        def metered(parameters: Parameters) -> Any:
            calls = len(next(iter(parameters.values()))) if evaluator.problem.vectorized else 1
            if self.left is not None and self._made + calls > self._most:
                self.overdrawn = True
                raise Interrupted
            self._made += calls
            page.add(calls)
            return solve(parameters)

        evaluator.solve = metered
        self.renew()

    def renew(self) -> None:
        """Share out what is left. Collective."""
        if self._limit is not None:
            made = self._before + int(self._shard.sum([self._made])[0])
            self.left, self.overdrawn = max(self._limit - made, 0), False
            self._most = self._made + len(share_of(self.left, self._shard))
            self._iterations_left = 0

    def set_aside(self, calls: int) -> None:
        """Straight after `renew`, make sure of this rank's `share_of` so many calls."""
        assert self.left is not None
        # A share of all that is left can be smaller than the share of a part of it.
        parts = share_of(calls, self._shard), share_of(self.left - calls, self._shard)
        self._most = self._made + sum(map(len, parts))

    @property
    def is_due(self) -> bool:
        """Whether the next `affords` is collective."""
        return self._limit is not None and not self._iterations_left

    def affords(self, method: AnyMethod, state: AnyState) -> bool:
        """Whether the next iteration may begin. All ranks ask alike."""
        if self.is_due:
            self.renew()
        if self.left is None:
            return True
        if self._iterations_left:
            self._iterations_left -= 1
            return True
        if (surplus := self.surplus(method, state)) < 0:
            return False
        # After warm-up the ranks meet only as often as the calls that are left have halved.
        each = 2 * self._shard.walkers
        self._iterations_left = surplus // (2 * each) if state.warm else 0
        return True

    def surplus(self, method: AnyMethod, state: AnyState) -> int:
        """The calls that the next iteration would leave, beyond those kept back for closing."""
        assert self.left is not None
        if isinstance(method, Approximating):
            each, kept = method.next_calls(state), method.closing_calls(state)
        else:
            each, kept = method.calls_per_iteration + _MORE_IN_WARMUP * (not state.warm), 0
        return self.left - each * self._shard.walkers - kept
