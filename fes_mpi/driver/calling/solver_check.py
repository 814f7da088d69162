"""Checking the solver before a job builds on earlier calls, in a small share of that job."""

import math
from collections import Counter

from fes_mpi.driver.calling.dispatcher import Dispatcher
from fes_mpi.driver.calling.journaling import as_batch
from fes_mpi.driver.control import Control
from fes_mpi.driver.preparation import PreparedRun
from fes_mpi.driver.repeats import REPEATED_CALLS, Repeats
from fes_mpi.mcmc.state import AnyState
from fes_mpi.model.batch import Batch
from fes_mpi.parallel.team import Team
from fes_mpi.storage.journal import Witness

# Repeated walkers take this share of the job, or of so many seconds.
_SHARE, _SECONDS = 0.05, 20.0
#: The witness is repeated once in the jobs that together have time for so many calls in a row.
CALLS_PER_CHECK = 10


class SolverCheck:
    """Its methods are collective."""

    def __init__(
        self,
        prepared: PreparedRun,
        team: Team,
        dispatcher: Dispatcher,
        control: Control,
        repeats: Repeats,
    ) -> None:
        self._prepared, self._team, self._repeats = prepared, team, repeats
        self._dispatcher, self._control = dispatcher, control
        self._is_short = False

    def make(self, state: AnyState | None) -> None:
        """Check it against a stored state, or else against any journal."""
        if (then := self._chosen(state.walkers if state else None)) is None:
            return
        if state and self._prepared.finished:
            self._repeats.before_answering(state, then)
            return
        repeats = self._repeats
        if not (repeats.before_resuming(state, then) if state else repeats.before_replaying(then)):
            self._dispatcher.clear()
        elif self._is_short and not repeats.were_cut_short:
            self._team.on_root(lambda: self._note_agreement(then))

    def _chosen(self, walkers: Batch | None) -> Batch | None:
        """Return this rank's calls to repeat; None on all ranks if this job is to repeat none.

        A slow solver repeats just the journal's witness. It may be all that a run has, and is older
        than any change that the jobs without a check have let through.
        """
        team, pace, job = self._team, self._dispatcher.pace, self._prepared.job
        left, seconds = team.on_root(self._control.seconds_left), max(pace.expected, 1e-9)
        rows = math.floor(_SHARE * min(left, _SECONDS) / seconds)
        if walkers and (rows >= 1 or not self._dispatcher.is_slow):
            return walkers.rows(slice(min(max(rows, 1), math.ceil(REPEATED_CALLS / team.size))))
        if witness := team.on_root(self._dispatcher.journal.witness):
            is_due = not 0 < witness.checked < job or self._repeats.accepts_change
            if not is_due and (job - witness.checked) * max(left / seconds, 1) < CALLS_PER_CHECK:
                return None
            walkers = as_batch(witness.call, witness.z)
        if walkers is None:
            return None
        self._is_short = left < CALLS_PER_CHECK * seconds
        pace.longest = pace.expected  # No further call is begun blindly.
        return walkers.rows(slice(int(team.is_root)))

    def _note_agreement(self, repeated: Batch) -> None:
        call = self._dispatcher.fine.as_call(repeated, Counter())
        self._dispatcher.journal.offer_witness(Witness(call, repeated.z[0], self._prepared.job))
