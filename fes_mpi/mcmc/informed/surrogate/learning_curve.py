"""How good the surrogate is, and whether more calls are likely to make it good enough."""

import math

import numpy as np

from fes_mpi.core.arrays import Floats

#: At the power where the error of the log-likelihood spreads so far, the model is still a guide.
#: With less, calls are spent where the posterior is not; with more, the walkers chase its errors.
TRUSTED_SPREAD = 12.0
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


def spread(errors: Floats) -> float:
    """Return the sd of log(likelihood / surrogate's), (n,), as its upper half suggests.

    Where the model is too hopeful a proposal is merely rejected; where it is too gloomy, walkers
    stick. Failed calls are left out, unless they are nearly all.
    """
    answered = errors[np.isfinite(errors)]
    if len(answered) < _FEWEST_ANSWERED * len(errors) or not len(answered):
        return 1e100
    low, middle, high = np.quantile(answered, [0.16, 0.5, 0.95])
    return float(max((high - middle) / 1.645, (high - low) / 2.64, 1e-100))


def recent_spread(curve: Floats, share: float = 1.0) -> float:
    """Return the usual spread when `share` of the calls were made, from `Learning.curve`."""
    calls, spreads, _ = curve.T
    last = max(np.searchsorted(calls, share * calls[-1], "right"), 1)
    first = np.searchsorted(calls, _RECENT * calls[last - 1], "right")
    return float(np.median(spreads[first:last]))


def calls_per_draw(spread: float, calls: int = 1) -> float:
    """Return about the IAT of a move of so many calls (after Pitt et al., 2012)."""
    return calls * (2 * math.exp(min(spread, 10) ** 2) - 1)


def is_good_enough(curve: Floats, spread: float, calls: int = 1) -> bool:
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
