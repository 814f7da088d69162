"""A running estimate of the block's posterior covariance, for the random walk."""

import numpy as np

from fes_mpi.core.arrays import Floats, NamedArrays
from fes_mpi.mcmc.warmup.steps import SEEN


def update(tuning: NamedArrays, blocks: Floats) -> Floats:
    """Take in all walkers' blocks (walker, d), and return the estimate's Cholesky factor.

    It starts from the prior's covariance. Later iterations weigh more, and what came before a
    restart is soon forgotten.
    """
    walkers, size = blocks.shape
    if len(tuning.get("walk_mean", ())) != size:
        tuning["walk_mean"], tuning["walk_covariance"] = blocks.mean(axis=0), np.eye(size)
    seen = int(tuning.get(SEEN + "walk_covariance", 0))
    gain = 3 / (seen + 6 + 60 * size / walkers)
    centred = blocks - tuning["walk_mean"]
    covariance = (1 - gain) * tuning["walk_covariance"] + gain / walkers * (centred.T @ centred)
    tuning["walk_mean"] = tuning["walk_mean"] + gain * centred.mean(axis=0)
    tuning["walk_covariance"] = covariance
    tuning[SEEN + "walk_covariance"] = np.array(seen + 1)
    return np.linalg.cholesky(covariance + np.diag(1e-10 * covariance.diagonal() + 1e-30))
