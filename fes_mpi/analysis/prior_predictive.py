"""Hold the data to what draws from the prior predict."""

import numpy as np
from scipy import special

from fes_mpi.analysis.noise import Noise
from fes_mpi.core.arrays import Floats
from fes_mpi.mcmc import logbook
from fes_mpi.storage.reader import StoredRun

# The chance that the noise, or normal predictions, put any observation out of reach.
_CHANCE = 1e-3


def prior_predictions(stored: StoredRun) -> Floats | None:
    """Return the first walkers' predictions (walker, datum), if they were drawn from the prior."""
    return stored.state("logbook").get(logbook.PRIOR_PREDICTIONS)


def out_of_reach(
    predictions: Floats, noise: Noise, scale: Floats | None, *, ranges: float
) -> list[int]:
    """Return the indices of the observations that lie far from all predictions, the farthest first.

    Parameters
    ----------
    predictions : (draw, datum)
    scale
        Draws of the noise's parameters, (draw, parameter), if it has any.
    ranges
        By how many times the predictions' range an observation must lie outside it, beyond what
        the noise explains. This allows for skewed predictions; Student's t allows for few draws.
    """
    present, draws = np.flatnonzero(noise.observed), len(predictions)
    if draws < 2:
        return []
    predictions, data, chance = predictions[:, present], noise.data[present], _CHANCE / len(present)
    low, high = predictions.min(axis=0), predictions.max(axis=0)
    reach = noise.reach(chance / 2, None if scale is None else scale.max(axis=0))
    # Predictions may lie any distance on the good side of a limit.
    gap = np.maximum((low - data) * (noise.sides >= 0), (data - high) * (noise.sides <= 0)) - reach
    with np.errstate(over="ignore", invalid="ignore"):
        by_chance = -special.stdtrit(draws - 1, chance / 2) * predictions.std(axis=0, ddof=1)
        far = (gap > ranges * (high - low)) & (np.abs(data - predictions.mean(axis=0)) > by_chance)
    return [int(present[at]) for at in np.argsort(-gap / reach, kind="stable") if far[at]]
