"""What a job spends `max_calls` on: iterations, and the rounds that close the budget."""

import contextlib
from collections.abc import Iterator
from typing import Any

from fes_mpi.core.arrays import Parameters
from fes_mpi.driver.allowance import Allowance
from fes_mpi.driver.calling.dispatcher import Dispatcher
from fes_mpi.driver.control import HALT, OUTAGE, Control
from fes_mpi.driver.preparation import PreparedRun
from fes_mpi.mcmc.approximation import Approximating
from fes_mpi.mcmc.ensemble import Ensemble
from fes_mpi.mcmc.method import AnyMethod
from fes_mpi.mcmc.settings import Settings
from fes_mpi.mcmc.state import AnyState
from fes_mpi.model.evaluation import Evaluator
from fes_mpi.parallel.shard import Shard
from fes_mpi.parallel.team import Team
from fes_mpi.storage import ledger
from fes_mpi.storage.journal import Stamp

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
        self.allowance = Allowance(settings.max_calls, prepared.problem, shard)
        self._prepared, self._team = prepared, shard.team
        self._ensemble, self._control = ensemble, control
        self._made = self._before_last_round = 0

    def allows_calls(self, method: AnyMethod, state: AnyState) -> bool:
        """Whether the limit leaves a stored state any."""
        allowance = self.allowance
        if allowance.left is None:
            return True
        allowance.renew(state)
        is_closable = _closing_round(method, state, allowance.left) > 0
        return not self._prepared.finished and (
            is_closable or allowance.surplus(method, state) >= 0
        )

    def next_round(self, method: AnyMethod, state: AnyState, dispatcher: Dispatcher) -> int:
        """Get ready for the next closing round, and return its calls; 0 for none."""
        self._made = self.allowance.renew(state)
        if self._made == self._before_last_round:  # The same round would come again for ever.
            return 0
        dispatcher.begin(Stamp(number=self._made))
        return _closing_round(method, state, self.allowance.left or 0)

    def close_round(self, method: AnyMethod, state: AnyState) -> tuple[AnyState, str]:
        """Make the `next_round`. Return the new state; or the old one, and what spoilt it."""
        allowance, ensemble = self.allowance, self._ensemble
        assert isinstance(method, Approximating) and allowance.left is not None
        latest = state.fork()
        method.close(ensemble, latest, allowance.left)
        # The calls before an outage would pass for failures.
        ensemble.settle_doubts(latest)
        is_spoilt = (ensemble.halted and not ensemble.watch.found) or ensemble.signalled()
        own = (self._control.urgent_reason() or HALT) * is_spoilt, ensemble.watch.found
        reasons, outages = zip(*self._team.share(own), strict=True)
        if any(reasons) or any(outages):
            return state, max(reasons) or OUTAGE
        self._before_last_round = self._made
        return latest, ""


def _closing_round(method: AnyMethod, state: AnyState, left: int) -> int:
    if left <= 0 or not isinstance(method, Approximating):
        return 0
    return min(method.closing_round(state, left), left)


@contextlib.contextmanager
def metered(
    prepared: PreparedRun, settings: Settings, workers: Team, evaluator: Evaluator
) -> Iterator[None]:
    """Write down each call that is begun, if this job or an earlier one has a limit. Collective."""
    folder, solve = prepared.folder, evaluator.solve

    def keeps_ledger() -> bool:
        if settings.max_calls and ledger.calls_made(folder) is None:
            ledger.begin_ledger(folder, prepared.progress.solver_calls)
        return ledger.calls_made(folder) is not None

    def counted(parameters: Parameters) -> Any:
        page.add(len(next(iter(parameters.values()))) if prepared.problem.vectorized else 1)
        return solve(parameters)

    with contextlib.ExitStack() as stack:
        if not prepared.finished and workers.on_root(keeps_ledger):
            own = ledger.LedgerPage(folder, workers.rank)
            page = workers.together(lambda: stack.enter_context(own))
            evaluator.solve = counted
        yield
