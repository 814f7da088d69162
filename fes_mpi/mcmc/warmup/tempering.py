"""From the prior to the posterior: raise the likelihood's power, and resample."""

import math

import numpy as np

from fes_mpi.core.arrays import Floats, Integers
from fes_mpi.mcmc.ensemble import Sweeper
from fes_mpi.mcmc.state import State

_KEPT_SHARE = 0.75
_RUSHED_SHARE = 0.3


def effective_share(log_weights: Floats) -> float:
    """The effective size of weights, as a share of their number."""
    weights = np.exp(log_weights - log_weights.max())
    return float(weights.sum() ** 2 / np.square(weights).sum() / len(weights))


def next_power(log_likelihood: Floats, beta: float, share: float) -> float:
    """The highest power up to 1 whose weights against `beta` keep this effective share."""
    if effective_share((1 - beta) * log_likelihood) >= share:
        return 1.0
    # Bisection on the logarithm, as the first rise may be many orders of magnitude below 1.
    low, high = math.log(1e-300), math.log(1 - beta)
    for _ in range(30):
        middle = (low + high) / 2
        if effective_share(math.exp(middle) * log_likelihood) >= share:
            low = middle
        else:
            high = middle
    return beta + math.exp(low)


def parents_for(log_weights: Floats, uniform: float) -> Integers:
    """Systematic resampling. Survivors keep their places, so that few rows have to travel."""
    walkers = len(log_weights)
    edges = np.cumsum(np.exp(log_weights - log_weights.max()))
    drawn = np.searchsorted(edges, (uniform + np.arange(walkers)) / walkers * edges[-1], "right")
    copies = np.bincount(np.minimum(drawn, walkers - 1), minlength=walkers)
    parents = np.arange(walkers)
    parents[copies == 0] = np.repeat(np.arange(walkers), np.maximum(copies - 1, 0))
    return parents


def resample(sweeper: Sweeper, state: State, log_weights: Floats) -> None:
    """Replace walkers by copies of others, by the weights of all walkers. Collective."""
    parents = parents_for(log_weights, sweeper.random.shared("resample", state.iteration).random())
    state.z = sweeper.shard.copy_rows(state.z, parents)
    state.log_likelihood = sweeper.shard.copy_rows(state.log_likelihood, parents)
    state.predictions = sweeper.shard.copy_rows(state.predictions, parents)


class Tempering:
    """Brings ``tuning["beta"]`` to 1 by iteration `deadline`, sharing the time among stages."""

    def __init__(self, deadline: int) -> None:
        self._deadline = deadline

    def raise_power(self, sweeper: Sweeper, state: State) -> bool:
        """Begin the next stage if it is due, and say whether it was. Collective."""
        old = float(state.tuning["beta"])
        if old == 1 or state.iteration < state.tuning.get("stage_ends", 0):
            return False
        log_likelihood = sweeper.shard.gather(state.log_likelihood)
        left = self._deadline - state.iteration
        new = next_power(log_likelihood, old, _KEPT_SHARE)
        # At least the rise that would reach 1 in time, at one stage an iteration.
        new = max(new, (old or new) ** (left / (left + 1)))
        log_weights = (new - old) * log_likelihood
        if effective_share(log_weights) < _RUSHED_SHARE:
            state.note(
                "Warm-up was too short to go gently from the prior to the posterior, so the "
                "first draws may be off. Start a new run with a longer warmup."
            )
        resample(sweeper, state, log_weights)
        # The power grows about geometrically, which tells how many stages remain.
        growth = min(max(new / old, 1.1), 2.0) if old else 1.5
        stages = min(math.ceil(-math.log(new) / math.log(growth)), 100)
        state.tuning["beta"] = np.array(new)
        state.tuning["stage_ends"] = np.array(state.iteration + max(1, left // (stages + 1)))
        return True
