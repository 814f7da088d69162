"""After each round of learning: what its errors say, and which kind of round comes next."""

import enum
import math
from dataclasses import replace

import numpy as np

from fes_mpi.core.arrays import Floats
from fes_mpi.mcmc.informed.surrogate import learning_curve
from fes_mpi.mcmc.informed.surrogate.crest import stiff_axes
from fes_mpi.mcmc.informed.surrogate.learning_curve import calls_per_draw, is_good_enough
from fes_mpi.mcmc.informed.surrogate.trainer import Learned
from fes_mpi.mcmc.informed.tuning import Learning, Round

#: From which a wide round proposes.
WIDE_POWER = 0.5
_SETTLING_ROUNDS = 3  # at the posterior, after the last leap
_LEAST_RISE = 1.25
_MOST_FOR_TAILS = 3  # times the calls that the bulk of the posterior took
# The corrected move is tried if it would pay with this share of the error, and again when the
# calls have grown so much, after it paid or did not.
_HOPED_SHARE, _TRIAL_GROWTH, _RETRIAL_GROWTH = 0.3, 1.1, 1.5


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
        return replace(learning, settled=settled - 1, trial_calls=calls, trial_spread=spread)
    if learning.round == Round.WIDE:
        # The residuals are larger by this factor, and so is the effect of the same error.
        point = [calls, spread * math.sqrt(WIDE_POWER), typical]
        return replace(learning, wide_curve=np.vstack([learning.wide_curve, point]))
    trusted = min(learning_curve.TRUSTED_SPREAD / spread, 1.0)
    worth_a_leap = learning.reach == 1 and (trusted == 1 or trusted > _LEAST_RISE * beta)
    curve = np.vstack([learning.curve, [calls, spread, typical]])
    return replace(learning, curve=curve, trusted=trusted if worth_a_leap else beta)


def outcome_of(learning: Learning, learned: Learned, beta: float) -> Outcome:
    """Judge the surrogate, after `with_round`."""
    curve, corrected = learning.curve, correction_pays(learning)
    if not len(curve) or 0 < learning.settled < _SETTLING_ROUNDS or learning.round == Round.WIDE:
        return Outcome.GOING_ON
    spread = learning.trial_spread if corrected else learning_curve.recent_spread(curve)
    if corrected and learning.round == Round.TRIAL and is_good_enough(curve, spread, calls=2):
        return Outcome.GOOD
    if not corrected and learning.settled and is_good_enough(curve, spread):
        return Outcome.GOOD if _are_tails_learned(learning) else Outcome.GOING_ON
    sizes = learned.model.frame.width, learned.dynamics.informed
    has_stalled = learning_curve.has_stalled(curve, spread, *sizes, beta)
    return Outcome.STALLED if has_stalled else Outcome.GOING_ON


def next_round(learning: Learning, learned: Learned, calls: int, *, may_try: bool) -> Round:
    """Choose the next round's kind. A third are wide, and two thirds once the bulk is learned."""
    if learning.settled < _SETTLING_ROUNDS or not len(learning.curve):
        return Round.PLAIN
    if may_try and stiff_axes(learned.dynamics).any() and _is_trial_due(learning, calls):
        return Round.TRIAL
    wide_rounds = 1 + _is_good(learning.curve)
    return Round.WIDE if (learning.settled + 1) % 3 < wide_rounds else Round.PLAIN


def correction_pays(learning: Learning) -> bool:
    """Whether the corrected move takes fewer calls for an independent draw than the plain one."""
    return calls_per_draw(learning.trial_spread, 2) < calls_per_draw(_latest(learning))


def _is_trial_due(learning: Learning, calls: int) -> bool:
    growth = _TRIAL_GROWTH if correction_pays(learning) else _RETRIAL_GROWTH
    hoped = _HOPED_SHARE * _latest(learning)
    return (
        calls >= growth * learning.trial_calls
        and hoped < learning_curve.USABLE_SPREAD
        and correction_pays(replace(learning, trial_spread=hoped))
    )


def _are_tails_learned(learning: Learning) -> bool:
    curve, wide = learning.curve, learning.wide_curve
    earlier = curve[curve[:, 0] <= curve[-1, 0] / _MOST_FOR_TAILS]
    return not len(wide) or _is_good(wide) or _is_good(earlier)


def _is_good(curve: Floats) -> bool:
    return len(curve) > 0 and is_good_enough(curve, learning_curve.recent_spread(curve))


def _latest(learning: Learning) -> float:
    return float(np.median(learning.curve[-3:, 1])) if len(learning.curve) else 0.0
