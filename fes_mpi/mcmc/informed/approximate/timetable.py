"""When a budget must close, and what its last calls go to."""

import math
from typing import NamedTuple

import numpy as np

from fes_mpi.mcmc.approximation import most_draws
from fes_mpi.mcmc.informed.phase import Learning
from fes_mpi.mcmc.informed.smoother.members import ROUND_CALLS
from fes_mpi.mcmc.informed.tuning import Closing, InformedState
from fes_mpi.mcmc.settings import Settings
from fes_mpi.model.space import Space

_ROUNDS, _STRAIGHT_ROUNDS = 4, 2  # calls for each realisation
_CALLS_PER_MEMBER, _MOST_MEMBERS = 10, 300
# Where reused calls have taught the slopes, more corrections are worth more than more members.
_FEWEST_MEMBERS = 32
# The surrogate's error is hoped to fall as this power of the calls, and after so many rounds as
# no more than twice the power that it has shown.
_FASTEST_FALL, _JUDGED_ROUNDS = 4.0, 5
_SPARE = 1.1  # times the members, if the solver fails at times
_FEWEST_CALLS = 10  # that are worth a round


class Plan(NamedTuple):
    """The next round: its calls, and whether they are "probes", "checks", "members" or "steps".

    Under `overlap`, members may go on in the same round with so many calls for their `steps`.
    """

    calls: int
    kind: str
    steps: int = 0


class Timetable:
    """How a budget's last calls are spent. It is the same on all ranks, and not collective."""

    def __init__(self, settings: Settings, space: Space) -> None:
        self._limit, self._overlap = settings.max_calls or 0, settings.overlap
        self._beyond_warmup = max(self._limit - (settings.warmup_calls or self._limit), 0)
        self._most = min(_MOST_MEMBERS, most_draws(space, 0))

    def reserve(self, state: InformedState) -> int:
        """Return how many calls to keep back."""
        tuning = state.tuning
        # A round that is planned is made whole, whatever its first calls have shown.
        if tuning.phase.is_mid_round or not _has_use_for_calls(state):
            return len(tuning.queue)
        if tuning.closing and tuning.closing.limit == self._limit:
            return self._limit
        ahead = self._overlap if tuning.phase.uses_queue else 0
        return math.prod(self._ensemble(state)) + max(len(tuning.queue), ahead)

    def plan(self, state: InformedState, left: int) -> Plan:
        """Return the next round, if so many calls are `left`."""
        closing = state.tuning.closing or Closing(self._limit, 0, self._is_promising(state))
        left -= self._beyond_warmup  # These calls are warm-up's, and keep to its limit too.
        left -= len(state.tuning.queue)
        if left < _FEWEST_CALLS or not _has_use_for_calls(state):
            return Plan(0, "")
        if closing.is_checking or (closing.checked and left < 1.5 * ROUND_CALLS):
            # The model that is measured last is nearly the one that answers.
            lot = max(left - ROUND_CALLS, ROUND_CALLS) if closing.checked else ROUND_CALLS
            return Plan(left if left < 2 * ROUND_CALLS else lot, "checks")
        if closing.members:
            return Plan(left if self._overlap else min(left, closing.members), "steps")
        members, rounds = self._ensemble(state)
        if (spare := left - members * rounds) >= ROUND_CALLS / 2:
            return Plan(math.ceil(spare / max(round(spare / members), 1)), "probes")
        fewest = _FEWEST_MEMBERS if state.tuning.reused else ROUND_CALLS
        rounds = min(max(round(left / fewest), 1), rounds)
        members = left if rounds == 1 else max(math.ceil(left / rounds), fewest)
        return Plan(members, "members", left - members if self._overlap else 0)

    def _ensemble(self, state: InformedState) -> tuple[int, int]:
        """Return the number of realisations to allow for, and the calls of each."""
        tuning, members = state.tuning, ROUND_CALLS
        if isinstance(tuning.phase, Learning) and not self._is_promising(state):
            members = max(min(self._limit // _CALLS_PER_MEMBER, self._most), members)
        if tuning.traits.has_failures:
            return math.ceil(_SPARE * members), _ROUNDS
        return members, _STRAIGHT_ROUNDS if tuning.traits.is_straight else _ROUNDS

    def _is_promising(self, state: InformedState) -> bool:
        """Whether the surrogate's error may yet fall to the outputs' sds, or it has no rival."""
        tuning, surrogate = state.tuning, state.tuning.surrogate
        if not isinstance(tuning.phase, Learning):
            return False
        if surrogate is None:  # If the first walkers show a fold, the smoother would lose a peak.
            return tuning.traits.is_bent and not state.age
        if tuning.traits.is_bent or not len(tuning.curve):
            return tuning.traits.is_bent
        calls, spreads, _ = tuning.curve.T
        fall = _FASTEST_FALL
        if len(calls) >= _JUDGED_ROUNDS:
            fall = np.clip(-2 * np.polyfit(np.log(calls), np.log(spreads), 1)[0], 0, fall)
        hoped = (spreads * (calls / (self._limit + (tuning.reused or 0))) ** fall)[-2:].min()
        return bool(hoped**2 < 2 * max(surrogate.dynamics.informed, 1))


def _has_use_for_calls(state: InformedState) -> bool:
    """Whether the last calls can better the answer: until a surrogate or the mixture is ready."""
    if state.sampled:  # The chain is the answer, even while warm-up is made again.
        return False
    tuning = state.tuning
    is_fitting = not state.warm and (tuning.mix is not None or tuning.search.is_poor)
    return isinstance(tuning.phase, Learning) or bool(is_fitting and tuning.standby)
