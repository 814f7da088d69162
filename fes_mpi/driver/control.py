"""When to checkpoint and when to stop, and which state to stop in."""

import math
import time
from typing import NamedTuple

from fes_mpi.cluster.stopping import StopFile, StopSignals
from fes_mpi.core.errors import Interrupted
from fes_mpi.mcmc.ensemble import Ensemble
from fes_mpi.mcmc.state import AnyState
from fes_mpi.parallel.votes import Ballot, Vote

OUTAGE = "for an outage"
#: Also what a rank votes whose solver calls were cut short for no other known reason.
HALT = "on a signal"
# The largest wins a vote: a request to stop also ends a run that could carry on after an outage.
_OUTAGE, _SIGNAL, _WALL_TIME, _STOP_FILE = 1, 2, 3, 4
_REASONS = {
    _OUTAGE: OUTAGE,
    _SIGNAL: HALT,
    _WALL_TIME: "for its wall time",
    _STOP_FILE: "on its STOP file",
}

#: How many iterations ranks may drift apart. Each costs a copy of the state, to fall back on.
MOST_LAG = 16
HISTORY_BYTES = 1 << 26
# Kept free at the end of a job, for the last checkpoint and for the batch script after it.
_EXIT_SECONDS, _EXIT_SHARE = 10.0, 0.1
# If the journal keeps its calls, a job begins an iteration until this share of it is left.
_UNUSED_SHARE = 0.1
_CHECKPOINT_SECONDS, _CHECKPOINT_ITERATIONS = 60.0, 10


def exit_seconds(deadline: float) -> float:
    """Return the time to keep free before a job's deadline."""
    return min(_EXIT_SECONDS, _EXIT_SHARE * max(0, deadline - time.monotonic()))


def checkpoint_interval(every: float | None, iteration_seconds: float = 0.0) -> float:
    """Return the seconds between checkpoints, for the setting `every`.

    At each one all ranks wait for the slowest call, though the journal has kept the others.
    """
    usual = max(_CHECKPOINT_SECONDS, _CHECKPOINT_ITERATIONS * iteration_seconds)
    return usual if every is None else every


def affordable_lag(every: float | None, iteration_seconds: float, most: int) -> int:
    """How many votes may stay open. They delay a checkpoint, so slow iterations allow fewer."""
    interval = checkpoint_interval(every, iteration_seconds)
    return math.floor(min(most, interval / max(2 * iteration_seconds, 1e-9)))


class Decision(NamedTuple):
    """What all ranks do after an iteration.

    Attributes
    ----------
    state
        The state to go on from or stop in: an earlier one if iterations were dropped.
    stop
        Why the run stops, or "".
    """

    state: AnyState
    checkpoint: bool = False
    stop: str = ""


class Control:
    """Turns signals, clocks and the STOP file into decisions that all ranks share.

    Attributes
    ----------
    checkpoint_seconds, keeps_calls
        How long a checkpoint takes, and whether half an iteration is worth making. The caller keeps
        them up to date.
    """

    def __init__(
        self,
        ballot: Ballot,
        signals: StopSignals,
        stop_file: StopFile | None,
        deadline: float,
        checkpoint_every: float | None,
    ) -> None:
        self._ballot = ballot
        self._held: list[Vote] = []
        self._signals, self._stop_file = signals, stop_file
        self._deadline, self._checkpoint_every = deadline, checkpoint_every
        self._exit_seconds = exit_seconds(deadline)
        self._most_unused = _UNUSED_SHARE * max(0, deadline - time.monotonic())
        self.checkpoint_seconds, self.keeps_calls = 0.0, False
        self._is_out_of_time = False
        self._history: dict[int, AnyState] = {}
        self._most_lag = self._lag = 0
        self._stopping = 0
        self._slow_iteration = self._warm_iteration = 0.0
        self._iteration_begun = self._checkpointed = time.monotonic()

    def begin(self, state: AnyState, state_bytes: int) -> None:
        """Start from a state; `state_bytes` is its size on the rank with the most walkers."""
        self._history = {state.iteration: state}
        self._most_lag = min(MOST_LAG, max(1, HISTORY_BYTES // state_bytes))
        self.checkpointed()

    def go_back_to(self, state: AnyState) -> None:
        """Go on from the state that a stop was decided in, instead of stopping."""
        self._history = {state.iteration: state}
        self._lag = self._stopping = 0
        self._ballot.forget()
        self._iteration_begun = time.monotonic()

    def checkpointed(self) -> None:
        """Restart the clocks after a checkpoint."""
        self._iteration_begun = self._checkpointed = time.monotonic()

    def interrupted(self) -> bool:
        """Whether the work at hand will be dropped, so that a solver should give up."""
        # A signal must not break into the ballot, which would lose a vote.
        raising, self._signals.raising = self._signals.raising, False
        voted = self._ballot.stop_is_coming()
        self._signals.raising = raising
        return bool(voted or self._stopping or self.urgent_reason())

    def signalled(self) -> bool:
        """Whether a stop signal has come, which may have spoilt the solver's latest answer."""
        return self._signals.reason is not None

    def seconds_left(self) -> float:
        """How long this rank may go on working."""
        return self._deadline - time.monotonic() - self._exit_seconds - 2 * self.checkpoint_seconds

    def has_time(self, seconds: float) -> bool:
        """Whether a call of so many seconds would be of use."""
        return not (self.interrupted() or self._reason_within(seconds))

    def claim_time(self, seconds: float) -> None:
        """End the job, with `Interrupted`, unless it has time for a call of so many seconds."""
        if self._reason_within(seconds):
            self._is_out_of_time = True
            raise Interrupted

    def urgent_reason(self) -> str:
        """Why this rank cannot finish what it is doing, or ""."""
        return _REASONS.get(self._reason_within(0.0), "")

    def stop_request(self, seconds: float = 0.0) -> str:
        """Why this rank should begin no work of so many seconds, or "". It is for no vote."""
        is_asked = self._stop_file is not None and self._stop_file.requested()
        return _REASONS.get(self._reason_before(seconds) or _STOP_FILE * is_asked, "")

    def checkpoint_is_due(self) -> bool:
        """Whether it is, by this rank's clock."""
        interval = checkpoint_interval(self._checkpoint_every, self._warm_iteration)
        return time.monotonic() - self._checkpointed >= interval

    def judge(self, state: AnyState, ensemble: Ensemble, *, settle: bool) -> Decision:
        """Vote on the iteration that led to `state`, and act on earlier votes. Collective.

        With `settle`, which all ranks give alike, no vote is left open.

        A rank whose latest calls have failed holds its votes back, since only its next answer
        tells that they were no outage. It spends a call on that when a vote can wait no longer.
        """
        self._history[state.iteration] = state
        vote, lag = self._vote(state, ensemble), 0 if settle else self._lag
        self._held.append(vote)
        if vote.stop or vote.checkpoint or len(self._held) > lag or not ensemble.watch.in_doubt:
            self._post_held(state, ensemble)
        outcomes = list(self._ballot.outcomes(leave=lag - len(self._held)))
        if not outcomes:
            return Decision(state)
        if any(outcome.stop or outcome.checkpoint for outcome in outcomes):
            self._post_held(state, ensemble)
            outcomes += self._ballot.outcomes(leave=0)
        for outcome in outcomes:
            if outcome.stop:
                last_good = int(outcome.iteration - outcome.dropped)
                return Decision(self._history[last_good], True, _REASONS[int(outcome.stop)])
            del self._history[int(outcome.iteration) - 1]
        self._lag = affordable_lag(self._checkpoint_every, outcomes[-1].seconds, self._most_lag)
        return Decision(state, any(outcome.checkpoint for outcome in outcomes))

    def _vote(self, state: AnyState, ensemble: Ensemble) -> Vote:
        now = time.monotonic()
        seconds, self._iteration_begun = now - self._iteration_begun, now
        self._slow_iteration = max(seconds, 0.9 * self._slow_iteration)
        self._warm_iteration = self._slow_iteration * state.warm  # In warm-up ranks meet anyway.
        stop = self._stopping or self._reason_before(1.25 * self._slow_iteration)
        if not stop and self._stop_file and self._stop_file.requested():
            stop = _STOP_FILE
        # A signal may have hit the solver too, so none of the iteration's answers can be trusted.
        dropped = ensemble.halted or self.signalled()
        if dropped and not stop:
            stop = self._why_halted(ensemble)
        return Vote(state.iteration, stop, dropped, self.checkpoint_is_due(), seconds)

    def _post_held(self, state: AnyState, ensemble: Ensemble) -> None:
        if ensemble.watch.in_doubt and self._held:
            ensemble.settle_doubts(state)
            if ensemble.halted:
                stop = self._held[-1].stop or self._why_halted(ensemble)
                self._held = [vote._replace(stop=stop, dropped=True) for vote in self._held]
        for vote in self._held:
            self._stopping = self._stopping or int(vote.stop)
            self._ballot.post(vote)
        self._held.clear()

    def _why_halted(self, ensemble: Ensemble) -> int:
        return self._reason_within(0.0) or (_OUTAGE if ensemble.watch.found else _SIGNAL)

    def _reason_before(self, seconds: float) -> int:
        """Why to begin no iteration or round of so many seconds."""
        return self._reason_within(min(seconds, self._most_unused) if self.keeps_calls else seconds)

    def _reason_within(self, seconds: float) -> int:
        if self.signalled():
            return _SIGNAL
        return _WALL_TIME if self._is_out_of_time or seconds > self.seconds_left() else 0
