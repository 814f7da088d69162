"""What the coarse solver is worth to the informed method, by the errors on calls not yet seen."""

import math
from typing import NamedTuple

import numpy as np

from fes_mpi.core.arrays import Floats
from fes_mpi.mcmc.informed.rounds import corrected_share

#: Of a round's fine calls, the share that is spent again on coarse calls to learn from.
SCOUTING_SHARE = 0.5
_MOST_SCOUTS, _MOST_LEGS = 10, 16  # for each fine call; they cost the surrogate's arithmetic too
#: After so many rounds of learning, a coarse solver that does not pay is given up.
JUDGED_ROUNDS = 6
_LARGEST_SPREAD = 5.0
_FALL = 1.5  # A spread falls as about this power of the calls.


class Spreads(NamedTuple):
    """Those of the logs of four ratios of likelihoods.

    Attributes
    ----------
    whole, outer, inner
        Fine / surrogate, fine / corrected coarse, and corrected coarse / surrogate.
    rival
        Fine / the surrogate that the fine calls alone give.
    """

    whole: float
    outer: float
    inner: float
    rival: float


class Legs(NamedTuple):
    """How a journey is made.

    Attributes
    ----------
    number, corrected
        As in `CoarseTuning`.
    share
        The spread at which the surrogate's own move would cost as much, over its present one.
    """

    number: int
    corrected: bool
    share: float


def scouts(cost: float) -> int:
    """Return how many coarse calls to learn from each walker makes in an iteration."""
    return min(max(round(SCOUTING_SHARE / cost), 1), _MOST_SCOUTS)


def learning_cost(cost: float) -> float:
    """Return that of a fine call in learning, with the coarse ones that go with it."""
    return 1 + (1 + scouts(cost)) * cost


def pays(spreads: Floats, cost: float) -> bool:
    """Whether the errors, (round, 4), are lower than fine calls of the same cost would give."""
    if not len(spreads):
        return True
    whole, outer, _, rival = spreads[-max(len(spreads) // 2, JUDGED_ROUNDS) :].T
    return bool(np.median(np.minimum(whole, outer) / rival) < learning_cost(cost) ** -_FALL)


def best_legs(spreads: Floats, trials: Floats, cost: float) -> Legs:
    """Return those of the cheapest journey, or none if the surrogate's own move is cheaper.

    The `spreads` and `trials` are those of `CoarseTuning`.
    """
    best = Legs(0, corrected=False, share=1.0)
    if not len(spreads):
        return best
    recent = np.median(spreads[-JUDGED_ROUNDS:], axis=0)
    whole, outer, inner, _ = np.minimum(recent, _LARGEST_SPREAD)
    legs = np.arange(1, _MOST_LEGS + 1)
    for calls, spread in (1, inner), (2, inner * corrected_share(trials)):
        # As in `calls_per_draw`, a move with a spread s renews a walker with the chance exp(-s^2).
        stays = 1 - math.exp(-(min(spread, _LARGEST_SPREAD) ** 2))
        renewed = math.exp(-(outer**2)) * (1 - stays**legs)
        costs = (2 / renewed - 1) * (1 + (1 + legs) * calls * cost)
        equal = math.sqrt(math.log((costs.min() + 1) / 2))
        if equal < best.share * whole:
            best = Legs(int(legs[costs.argmin()]), calls == 2, equal / whole)
    return best
