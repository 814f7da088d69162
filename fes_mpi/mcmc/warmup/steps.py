"""Tuning a step size toward an acceptance rate, from integer counts."""

import math

import numpy as np

from fes_mpi.core.arrays import NamedArrays

TARGET_ACCEPTANCE = 0.2
_SMALLEST_STEP = 1e-12

#: The prefix of entries that count the evidence behind an estimate.
SEEN = "seen_"


def tune(
    tuning: NamedArrays, name: str, proposed: int, accepted: int, target: float, largest: float
) -> None:
    """Make one Robbins-Monro update of the logarithm of ``tuning[name]``."""
    if proposed:
        change = 3 * _gain(tuning, name, proposed) * (accepted / proposed - target)
        step = float(tuning[name]) * math.exp(change)
        tuning[name] = np.array(min(max(step, _SMALLEST_STEP), largest))


def track_rate(tuning: NamedArrays, name: str, proposed: int, accepted: int) -> None:
    """Keep ``tuning[name]`` at the recent acceptance rate."""
    if proposed:
        rate = float(tuning[name])
        tuning[name] = np.array(rate + _gain(tuning, name, proposed) * (accepted / proposed - rate))


def restart(tuning: NamedArrays) -> None:
    """Let all estimates move quickly again, since their target has changed."""
    for name in [name for name in tuning if name.startswith(SEEN)]:
        del tuning[name]


def _gain(tuning: NamedArrays, name: str, proposed: int) -> float:
    # It shrinks with the evidence, but slowly enough to forget an ensemble that was still settling.
    seen = int(tuning.get(SEEN + name, 0))
    tuning[SEEN + name] = np.array(seen + proposed)
    return proposed / (proposed + 30 + 0.2 * seen)
