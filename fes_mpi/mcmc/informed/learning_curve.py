"""How good the surrogate is, and whether more calls are likely to make it good enough."""

import math
from typing import NamedTuple, Self

import numpy as np

from fes_mpi.core.arrays import Floats

#: At the power where the error of the log-likelihood spreads so far, the model is still a guide.
#: With less, calls are spent where the posterior is not; with more, the walkers chase its errors.
TRUSTED_SPREAD = 12.0
#: From which the proposals that look into the tails are drawn.
WIDE_POWER = 0.5
_FEWEST_ANSWERED = 0.2
_WORTH_DRAWS = 1000  # the effective sample size for which the length of learning is best
_EXPONENTS = 1.5, 3.0
_RECENT = 0.8
_FEWEST_CALLS = 2000
_LEAST_EXPONENT = 0.25
_CLIMBING = 10.0  # nats
#: It gives an IAT of about 10.
USABLE_SPREAD = 1.3
# The more directions the data inform, the more the mixture would cost instead.
_CALLS_PER_PAIR, _MOST_PATIENCE = 15, 60_000
_HORIZON = 20.0  # times the calls so far
_MOST_FOR_TAILS = 3  # times the calls that the bulk of the posterior took
_TRIAL_GROWTH = 1.3  # of the calls, from one trial of the corrected move to the next
_LOCAL_CALLS = 2.0  # saved for each draw and unit of the error's variance, by short moves
_HOPED_SHARE = 0.3  # of the error, with which it must pay to be tried with the solver itself


class Progress(NamedTuple):
    """The surrogate's errors at proposals, round by round.

    Attributes
    ----------
    curve, wide_curve : (round, 3)
        The calls made, the `spread`, and the walkers' median log-likelihood: for proposals at the
        posterior, and for those into its tails.
    trials : (trial, 2)
        The calls made, and the corrected move's spread as a share of the plain one's.
    """

    curve: Floats
    wide_curve: Floats
    trials: Floats

    def with_round(self, calls: int, errors: Floats, wide_errors: Floats, typical: float) -> Self:
        """Take in the logs of likelihood / surrogate's at a round's two kinds of proposals."""

        def extended(curve: Floats, errors: Floats) -> Floats:
            return np.vstack([curve, [calls, spread(errors), typical]]) if len(errors) else curve

        # In the tails the residuals are larger, and so is the effect of the same error.
        wide_curve = extended(self.wide_curve, wide_errors * math.sqrt(WIDE_POWER))
        return self._replace(curve=extended(self.curve, errors), wide_curve=wide_curve)

    def with_trial(self, calls: int, errors: Floats) -> Self:
        """Take in those of a round of the corrected move."""
        share = spread(errors) / _latest(self.curve)
        return self._replace(trials=np.vstack([self.trials, [calls, min(share, 1e3)]]))

    @property
    def correction_pays(self) -> bool:
        """Whether the corrected move takes fewer calls for an independent draw than the plain."""
        return self._pays(corrected_share(self.trials))

    def is_trial_due(self, calls: int) -> bool:
        """Whether the corrected move is worth another round."""
        has_grown = calls >= _TRIAL_GROWTH * self.trials[:, 0].max(initial=0)
        is_near = _HOPED_SHARE * _latest(self.curve) < USABLE_SPREAD
        return bool(has_grown and is_near and self._pays(_HOPED_SHARE))

    def verdict(self, columns: int, informed: int, *, is_local: bool = False) -> bool | None:
        """Return True if the surrogate is good, False if it `has_stalled`, and else None.

        A move that `is_local` meets only the error's change over a short way, so any will serve.
        """
        share, calls = (corrected_share(self.trials), 2) if self.correction_pays else (1.0, 1)
        curve, wide = self.curve, self.wide_curve

        def is_good(curve: Floats) -> bool:
            return len(curve) > 0 and is_good_enough(curve, share * recent_spread(curve), calls)

        if is_good(curve):
            earlier = curve[curve[:, 0] <= curve[-1, 0] / _MOST_FOR_TAILS]
            return not len(wide) or is_good(wide) or is_good(earlier) or None
        now = share * recent_spread(curve)
        if is_local:
            return bool(_WORTH_DRAWS * _LOCAL_CALLS * now**2 <= curve[-1, 0]) or None
        return False if has_stalled(curve, now, columns, informed, 1.0) else None

    def _pays(self, share: float) -> bool:
        # The tails set the IAT, if the model is worse there.
        usual = max(_latest(self.curve), _latest(self.wide_curve))
        return calls_per_draw(share * usual, 2) < calls_per_draw(usual)


def corrected_share(trials: Floats) -> float:
    """Return that move's spread over the plain one's, or 1 before the first trial."""
    return float(trials[-2:, 1].mean()) if len(trials) else 1.0


def _latest(curve: Floats) -> float:
    return float(np.median(curve[-3:, 1])) if len(curve) else 0.0


def spread(errors: Floats) -> float:
    """Return the sd of log(likelihood / surrogate's), (n,), as its upper half suggests.

    Where the model overestimates it a proposal is merely rejected; where it underestimates it,
    walkers stick. Failed calls are left out, unless they are nearly all.
    """
    answered = errors[np.isfinite(errors)]
    if len(answered) < _FEWEST_ANSWERED * len(errors) or not len(answered):
        return 1e100
    low, middle, high = np.quantile(answered, [0.16, 0.5, 0.95])
    return float(max((high - middle) / 1.645, (high - low) / 2.64, 1e-100))


def recent_spread(curve: Floats, share: float = 1.0) -> float:
    """Return the usual spread when `share` of the calls were made, from a `Progress.curve`."""
    calls, spreads, _ = curve.T
    last = max(np.searchsorted(calls, share * calls[-1], "right"), 1)
    first = np.searchsorted(calls, _RECENT * calls[last - 1], "right")
    return float(np.median(spreads[first:last]))


def calls_per_draw(spread: float, calls: int = 1) -> float:
    """Return about the IAT of a move of so many calls (after Pitt et al., 2012)."""
    return calls * (2 * math.exp(min(spread, 10) ** 2) - 1)


def is_good_enough(curve: Floats, spread: float, calls: float = 1) -> bool:
    """Whether further learning would cost more than it saves a move of this spread and cost.

    A small spread is trusted less, since the rare errors then set the IAT.
    """
    variance = min(spread**2, 100)
    # The variance falls as this power of the calls.
    exponent = np.clip(2 * _exponent(curve), *_EXPONENTS)
    saving = 2 * calls * exponent * variance * math.exp(max(variance, 1))
    return bool(_WORTH_DRAWS * saving <= curve[-1, 0])


def _exponent(curve: Floats) -> float:
    return math.log2(recent_spread(curve, 0.5) / recent_spread(curve))


def has_stalled(curve: Floats, now: float, columns: int, informed: int, beta: float) -> bool:
    """Whether the spread, which is `now` for the better move, falls too slowly to reach 1.

    The model reads so many `columns`, and the data inform so many directions.
    """
    patience = min(_CALLS_PER_PAIR * informed**2, _MOST_PATIENCE)
    if curve[-1, 0] < max(_FEWEST_CALLS, patience, 1.5 * columns, 4 * curve[0, 0]):
        return False
    halfway = np.searchsorted(curve[:, 0], curve[-1, 0] / 2)
    if beta * (curve[-1, 2] - curve[halfway, 2]) > _CLIMBING:
        return False  # The model has had to follow the walkers.
    if now < USABLE_SPREAD:
        return False
    return _exponent(curve) < max(_LEAST_EXPONENT, math.log(now) / math.log(_HORIZON))
