"""What a job spends `max_calls` on: the calls that a resume repeats, iterations, and the last."""

import contextlib
from collections.abc import Iterator

from fes_mpi.core.messages import log
from fes_mpi.driver.allowance import Allowance
from fes_mpi.driver.control import HALT, OUTAGE, Control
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
            is_closable = _closing_round(method, state, allowance.left - REPEATED_CALLS) > 0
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

    def next_round(self, method: AnyMethod, state: AnyState) -> int:
        """Return the calls of the next closing round, which are then set aside; 0 for none."""
        allowance = self.allowance
        allowance.renew()
        calls = _closing_round(method, state, allowance.left or 0) if self._may_call else 0
        allowance.set_aside(calls)
        return calls

    def close_round(self, method: AnyMethod, state: AnyState) -> tuple[AnyState, str]:
        """Make the `next_round`. Return the new state; or the old one, and what spoilt it."""
        allowance, ensemble = self.allowance, self._ensemble
        assert isinstance(method, Approximating) and allowance.left is not None
        latest, left = state.fork(), allowance.left
        method.close(ensemble, latest, left)
        # The calls before an outage would pass for failures.
        ensemble.settle_doubts(latest)
        is_cut_off = ensemble.halted and not (allowance.overdrawn or ensemble.watch.found)
        # A signal may have hit the solver too, so none of the round's answers can be trusted.
        is_spoilt = is_cut_off or ensemble.signalled()
        own = (self._control.urgent_reason() or HALT) * is_spoilt, ensemble.watch.found
        reasons, outages = zip(*self._team.share(own), strict=True)
        if any(reasons) or any(outages):
            return state, max(reasons) or OUTAGE
        ensemble.halted = False  # A rank may have run out of calls, and gets a new share.
        allowance.renew()
        self._may_call = allowance.left < left  # Or the same round would come again for ever.
        return latest, ""

    def is_overdrawn(self) -> bool:
        """Whether a rank has run out of calls, and nothing else asks for a stop."""
        own = self.allowance.overdrawn, self._control.urgent_reason(), self._ensemble.watch.found
        overdrawn, reasons, outages = zip(*self._team.share(own), strict=True)
        return any(overdrawn) and not any(reasons) and not any(outages)


def _closing_round(method: AnyMethod, state: AnyState, left: int) -> int:
    if left <= 0 or not isinstance(method, Approximating):
        return 0
    return min(method.closing_round(state, left), left)
