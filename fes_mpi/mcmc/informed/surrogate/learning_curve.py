"""How good the surrogate is, and whether more calls are likely to make it good enough."""

import math

import numpy as np

from fes_mpi.core.arrays import Floats

#: At the power where the error of the log-likelihood spreads so far, the model is still a guide.
#: With less, calls are spent where the posterior is not; with more, the walkers chase its errors.
TRUSTED_SPREAD = 12.0
_FEWEST_ANSWERED = 0.2
_WORTH_DRAWS = 1000  # the effective sample size for which the length of learning is best
_RECENT = 0.8
_FEWEST_CALLS = 2000
_LEAST_EXPONENT = 0.25
_CLIMBING = 10.0  # nats
_USABLE_SPREAD = 1.3  # an IAT of about 10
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


def is_good_enough(curve: Floats) -> bool:
    """Whether further calls at the posterior would cost more than they save.

    With a spread s the IAT is about 2 exp(s²) - 1 (after Pitt et al., 2012), and s² falls about as
    one over the calls. A small spread is trusted less, since the rare errors then set the IAT.
    """
    variance = min(recent_spread(curve) ** 2, 100)
    return bool(2 * _WORTH_DRAWS * variance * math.exp(max(variance, 1.5)) <= curve[-1, 0])


def has_stalled(curve: Floats, columns: int, informed: int, beta: float) -> bool:
    """Whether the spread falls too slowly to reach 1.

    The model reads so many `columns`, and the data inform so many directions.
    """
    patience = min(_CALLS_PER_PAIR * informed**2, _MOST_PATIENCE)
    if curve[-1, 0] < max(_FEWEST_CALLS, patience, 1.5 * columns, 4 * curve[0, 0]):
        return False
    halfway = np.searchsorted(curve[:, 0], curve[-1, 0] / 2)
    if beta * (curve[-1, 2] - curve[halfway, 2]) > _CLIMBING:
        return False  # The model has had to follow the walkers.
    now = recent_spread(curve)
    if now < _USABLE_SPREAD:
        return False
    exponent = math.log2(recent_spread(curve, 0.5) / now)
    return exponent < max(_LEAST_EXPONENT, math.log(now) / math.log(_HORIZON))
