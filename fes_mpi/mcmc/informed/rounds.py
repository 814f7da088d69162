"""After each round of learning: what its errors say, and which kind of round comes next."""

import enum
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fes_mpi.core.arrays import Floats
from fes_mpi.mcmc.informed.surrogate import learning_curve
from fes_mpi.mcmc.informed.surrogate.crest import stiff_axes
from fes_mpi.mcmc.informed.surrogate.learning_curve import (
    calls_per_draw,
    is_good_enough,
    recent_spread,
)
from fes_mpi.mcmc.informed.surrogate.trainer import Learned
from fes_mpi.mcmc.informed.tuning import Learning, Round

#: The least calls in a round, after which the model is judged and trained.
ROUND_CALLS = 100
#: From which the rounds that look into the tails propose.
WIDE_POWER = 0.5
TAIL_POWERS = {Round.WIDE: WIDE_POWER, Round.FAR: 0.3}
_SETTLING_ROUNDS = 3  # at the posterior, after the last leap
_LEAST_RISE = 1.25
_MOST_FOR_TAILS = 3  # times the calls that the bulk of the posterior took
_TRIAL_GROWTH = 1.3  # of the calls, from one trial of the corrected move to the next
_HOPED_SHARE = 0.3  # of the error, with which it must pay to be tried with the solver itself


class Outcome(enum.Enum):
    """What has come of learning."""

    GOING_ON, GOOD, STALLED = enum.auto(), enum.auto(), enum.auto()


def with_round(learning: Learning, calls: int, beta: float, typical: float) -> Learning:
    """Take in the errors of a round, after which the walkers have a `typical` log-likelihood."""
    errors, settled = learning.errors, learning.settled + (beta == 1)
    learning = replace(learning, errors=np.zeros(0), settled=settled)
    if not len(errors):
        return learning
    spread = learning_curve.spread(errors)
    if learning.round == Round.TRIAL:
        trials = np.vstack([learning.trials, [calls, spread / _latest(learning.curve)]])
        return replace(learning, settled=settled - 1, trials=trials)
    if power := TAIL_POWERS.get(learning.round):
        # The residuals are larger by this factor, and so is the effect of the same error.
        point = [calls, spread * math.sqrt(power), typical]
        return replace(learning, wide_curve=np.vstack([learning.wide_curve, point]))
    trusted = min(learning_curve.TRUSTED_SPREAD / spread, 1.0)
    worth_a_leap = learning.reach == 1 and (trusted == 1 or trusted > _LEAST_RISE * beta)
    curve = np.vstack([learning.curve, [calls, spread, typical]])
    return replace(learning, curve=curve, trusted=trusted if worth_a_leap else beta)


def outcome_of(learning: Learning, learned: Learned, beta: float) -> Outcome:
    """Judge the surrogate, after `with_round`."""
    curve, wide = learning.curve, learning.wide_curve
    if not len(curve) or 0 < learning.settled < _SETTLING_ROUNDS or learning.round in TAIL_POWERS:
        return Outcome.GOING_ON
    if learning.settled and _is_good(learning, curve):
        earlier = curve[curve[:, 0] <= curve[-1, 0] / _MOST_FOR_TAILS]
        knows_tails = not len(wide) or _is_good(learning, wide) or _is_good(learning, earlier)
        return Outcome.GOOD if knows_tails else Outcome.GOING_ON
    spread = _better_move(learning).share * recent_spread(curve)
    sizes = learned.model.frame.width, learned.dynamics.informed
    has_stalled = learning_curve.has_stalled(curve, spread, *sizes, beta)
    return Outcome.STALLED if has_stalled else Outcome.GOING_ON


def next_round(
    learning: Learning, learned: Learned, calls: int, *, may_try: bool, is_frugal: bool
) -> Round:
    """Choose the next round's kind. A third are wide, and two thirds once the bulk is learned.

    Until then two thirds are far if the run `is_frugal`: no accept step may come to mend the tails.
    """
    if learning.settled < _SETTLING_ROUNDS or not len(learning.curve):
        return Round.PLAIN
    if (
        may_try
        and is_trial_due(learning.trials, learned, calls)
        and _HOPED_SHARE * _latest(learning.curve) < learning_curve.USABLE_SPREAD
        and _pays(learning, _HOPED_SHARE)
    ):
        return Round.TRIAL
    knows_bulk = _is_good(learning, learning.curve)
    if (learning.settled + 1) % 3 > (is_frugal or knows_bulk):
        return Round.PLAIN
    return Round.FAR if is_frugal and not knows_bulk else Round.WIDE


def is_trial_due(trials: Floats, learned: Learned, calls: int) -> bool:
    """Whether to try the corrected move again, after `trials` as `Learning` has them."""
    has_grown = calls >= _TRIAL_GROWTH * trials[:, 0].max(initial=0)
    return bool(has_grown and stiff_axes(learned.dynamics).any())


def corrected_share(trials: Floats) -> float:
    """Return that move's spread over the plain one's, or 1 before the first trial."""
    return float(trials[-2:, 1].mean()) if len(trials) else 1.0


def correction_pays(learning: Learning) -> bool:
    """Whether the corrected move takes fewer calls for an independent draw than the plain one."""
    return _better_move(learning).calls == 2


class _Move(NamedTuple):
    """Its spread as a share of the plain move's, and its solver calls."""

    share: float
    calls: int


def _better_move(learning: Learning) -> _Move:
    share = corrected_share(learning.trials)
    return _Move(share, 2) if _pays(learning, share) else _Move(1.0, 1)


def _pays(learning: Learning, share: float) -> bool:
    # The tails set the IAT, if the model is worse there.
    spread = max(_latest(learning.curve), _latest(learning.wide_curve))
    return calls_per_draw(share * spread, 2) < calls_per_draw(spread)


def _is_good(learning: Learning, curve: Floats) -> bool:
    share, calls = _better_move(learning)
    return len(curve) > 0 and is_good_enough(curve, share * recent_spread(curve), calls)


def _latest(curve: Floats) -> float:
    return float(np.median(curve[-3:, 1])) if len(curve) else 0.0
