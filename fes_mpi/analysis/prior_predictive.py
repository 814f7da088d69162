"""What draws from the prior predict and forecast, and the data that they do not come near."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
from scipy import special

from fes_mpi.analysis.noise import Noise
from fes_mpi.analysis.quantities import flat_labels, forecast_shapes
from fes_mpi.core.arrays import Floats
from fes_mpi.mcmc import logbook
from fes_mpi.model.forecasts import slices_of
from fes_mpi.storage.reader import StoredRun

# The chance that the noise, or normal predictions, put any observation out of reach.
_CHANCE = 1e-3


@dataclass(frozen=True)
class PriorForecast:
    """The mean and sd of a forecast's value at so many `draws` of the prior."""

    mean: float
    sd: float
    draws: int


def prior_forecasts(stored: StoredRun) -> dict[str, Floats]:
    """Return each forecast at the first walkers (walker, value), if they came from the prior."""
    if (first := stored.state("logbook").get(logbook.PRIOR_FORECASTS)) is None:
        return {}
    return {name: first[:, own] for name, own in slices_of(forecast_shapes(stored)).items()}


def summarize_prior_forecasts(
    stored: StoredRun, labels: Collection[str]
) -> dict[str, PriorForecast]:
    """Sum up the values with these labels, where at least two draws have them."""
    found, shapes = {}, forecast_shapes(stored)
    for name, drawn in prior_forecasts(stored).items():
        for label, column in zip(flat_labels(name, shapes[name]), drawn.T, strict=True):
            if label in labels and len(known := column[np.isfinite(column)]) > 1:
                found[label] = PriorForecast(known.mean(), known.std(ddof=1), len(known))
    return found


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
    model, chance = noise.model, _CHANCE / len(present)
    levels = None if scale is None else scale.max(axis=0)

    def nearest(widening: Floats | float) -> Floats:
        """The size of each datum's residual at the nearest prediction in a range."""
        closest = noise.data.copy()
        closest[present] = model.predictions_at(np.clip(0, low - widening, high + widening))
        return np.abs(noise.residuals(closest[np.newaxis], levels)[0])

    with np.errstate(all="ignore"):
        deviations = model.deviations(predictions[:, present])
        low, high = deviations.min(axis=0), deviations.max(axis=0)
        by_chance = -special.stdtrit(draws - 1, chance / 2) * deviations.std(axis=0, ddof=1)
        far = nearest(ranges * (high - low)) > noise.unit_reach(chance / 2)
        far &= np.abs(deviations.mean(axis=0)) > by_chance
        return [int(present[at]) for at in np.argsort(-nearest(0), kind="stable") if far[at]]
