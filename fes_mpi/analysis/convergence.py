"""Signs that an ensemble has not converged, however short its IAT looks."""

import math

import numpy as np
from scipy import special

from fes_mpi.analysis.autocorrelation import autocovariance, geyer_sum
from fes_mpi.core.arrays import Flags, Floats, Integers

R_HAT_LIMIT = 1.01
_PARTS = 4


def r_hat(sample: Floats) -> float:
    """Return the rank-normalised, folded R-hat of Vehtari et al. (2021) between quarters of a run.

    Walkers share a warm-up and steer each other, so they are no independent chains. The whole
    ensemble counts as one chain, and its quarters in time are compared.

    Parameters
    ----------
    sample : (row,)
        The values of all walkers, in the order of the draws.
    """
    sample = sample[len(sample) % _PARTS :]
    if len(sample) < 2 * _PARTS:
        return math.nan
    folded = np.abs(sample - np.median(sample))
    return float(np.fmax(_scale_reduction(sample), _scale_reduction(folded)))


def is_drifting(r_hat: float, tau: float, draws: int, walkers: int) -> bool:
    """Tell whether R-hat is higher than a run this short, but stationary, would make it."""
    # However slow they are, the walkers give each quarter one independent value each.
    independent_values = walkers * max(draws / _PARTS / tau, 1)
    spare = independent_values - 1
    f_ratio = (r_hat**2 - 1) * spare
    return bool(r_hat > R_HAT_LIMIT and special.fdtrc(_PARTS - 1, _PARTS * spare, f_ratio) < 1e-5)


def walkers_disagree(tracks: Floats, walker_means: Floats) -> bool:
    """Tell whether walkers that each look well mixed have means too far apart for that.

    This is how separate modes show when the moves do not cross between them.

    Parameters
    ----------
    tracks : (block, tracked walker)
    walker_means : (walker,)
    """
    blocks, walkers = len(tracks), len(walker_means)
    if walkers < 2 or blocks < 50:
        return False
    covariance = autocovariance(tracks, tracks.mean(axis=0))
    within = geyer_sum(covariance)[0]
    if not 0 < 50 * within <= blocks * covariance[0]:
        return False
    # The margin is for slow tails of the autocorrelation, which a walker's own mean hides.
    by_chance = 4 * special.chdtri(walkers - 1, 1e-4) / (walkers - 1) * within / blocks
    return bool(walker_means.var(ddof=1) > by_chance)


def rarely_accepting(accepted: Integers) -> Flags:
    """Flag the walkers, (walker,), that accept under a fiftieth of what the median one does."""
    return 50 * accepted < np.median(accepted) * (np.median(accepted) >= 30)


def left_behind(tracks: Floats, walker_means: Floats) -> Flags:
    """Flag the walkers whose mean log-likelihood lies far below that of the rest.

    Parameters
    ----------
    tracks : (block, tracked walker)
    walker_means : (walker,)
    """
    if tracks.size == 0:
        return np.zeros(len(walker_means), dtype=bool)
    low, high = np.quantile(tracks, [0.5, 0.84])  # the upper side: stragglers do not widen it
    return walker_means < np.median(walker_means) - 10 - 6 * (high - low)


def _scale_reduction(sample: Floats) -> float:
    _, position, counts = np.unique(sample, return_inverse=True, return_counts=True)
    ranks = np.cumsum(counts) - (counts - 1) / 2  # rejections make ties, which share a rank
    scores = special.ndtri((ranks - 0.375) / (len(sample) + 0.25))
    parts = scores[position].reshape(_PARTS, -1)
    if not np.ptp(parts, axis=1).any():
        return math.nan
    between, within = parts.mean(axis=1).var(ddof=1), parts.var(axis=1, ddof=1).mean()
    return math.sqrt(1 - 1 / parts.shape[1] + between / within)
