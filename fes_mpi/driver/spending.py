"""What a job spends `max_calls` on: the calls that a resume repeats, iterations, and the last."""

import contextlib
from collections.abc import Iterator

from fes_mpi.core.messages import log
from fes_mpi.driver.allowance import Allowance
from fes_mpi.driver.control import Control
from fes_mpi.driver.preparation import PreparedRun
from fes_mpi.driver.repeats import REPEATED_CALLS, Repeats
from fes_mpi.mcmc.approximation import Approximating
from fes_mpi.mcmc.ensemble import Ensemble
from fes_mpi.mcmc.method import AnyMethod
from fes_mpi.mcmc.settings import Settings
from fes_mpi.mcmc.state import AnyState
from fes_mpi.parallel.shard import Shard

SPENT = "at max_calls"


class Spending:
    """Its methods are collective. Without a limit it allows everything."""

    def __init__(
        self,
        settings: Settings,
        prepared: PreparedRun,
        shard: Shard,
        ensemble: Ensemble,
        control: Control,
    ) -> None:
        self.allowance = Allowance(settings.max_calls, shard)
        self._prepared, self._team = prepared, shard.team
        self._ensemble, self._control = ensemble, control
        # Nothing may be written to a finished run, so its calls could not be counted.
        self._may_call = not (prepared.finished and settings.max_calls)

    @contextlib.contextmanager
    def metered(self) -> Iterator[None]:
        """Count the calls that are made inside."""
        prepared = self._prepared
        known = prepared.last.progress.solver_calls if prepared.last else 0
        with contextlib.ExitStack() as stack:
            if not prepared.finished:
                self.allowance.meter(self._ensemble.evaluator, prepared.folder, known, stack)
            yield

    def compare_solver(self, repeats: Repeats, method: AnyMethod, state: AnyState) -> None:
        """Repeat some calls of a stored state, unless no others could follow them."""
        allowance, folder = self.allowance, self._prepared.folder
        if allowance.left is not None:
            is_closable = 0 < _closing_calls(method, state) <= allowance.left
            self._may_call = is_closable or allowance.surplus(method, state) >= REPEATED_CALLS
        if not self._may_call:
            if self._team.is_root:
                log.warning(f"The solver is not compared with that of {folder}, to save calls.")
        elif self._prepared.finished:
            repeats.before_answering(state)
        else:
            repeats.before_resuming(state)
            if allowance.left is not None:
                self._may_call = not self.is_overdrawn()
                allowance.renew()

    def affords(self, method: AnyMethod, state: AnyState) -> bool:
        """Whether the next iteration may begin."""
        return self._may_call and self.allowance.affords(method, state)

    def close(self, method: AnyMethod, state: AnyState) -> tuple[AnyState, str]:
        """Let the method spend the calls that buy no iteration. Return the state, and the stop."""
        left = self.allowance.left or 0
        if not (self._may_call and 0 < _closing_calls(method, state) <= 2 * left):
            return state, SPENT
        assert isinstance(method, Approximating)
        latest = state.fork()
        method.close(self._ensemble, latest, left)
        if reason := max(self._team.share(self._control.urgent_reason())):
            return state, reason
        # The calls before an outage would pass for failures.
        return state if any(self._team.share(self._ensemble.watch.found)) else latest, SPENT

    def is_overdrawn(self) -> bool:
        """Whether a rank has run out of calls, and nothing else asks for a stop."""
        own = self.allowance.overdrawn, self._control.urgent_reason(), self._ensemble.watch.found
        overdrawn, reasons, outages = zip(*self._team.share(own), strict=True)
        return any(overdrawn) and not any(reasons) and not any(outages)


def _closing_calls(method: AnyMethod, state: AnyState) -> int:
    return method.closing_calls(state) if isinstance(method, Approximating) else 0
