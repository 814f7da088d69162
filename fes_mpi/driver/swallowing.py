"""Finding a sampled noise level that has swallowed the signal.

Where no call has come near the peak, a level as large as the data explains them as noise. That is
a smooth and wide posterior, which a method learns well and takes for the whole.
"""

from collections.abc import Iterator

import numpy as np
from scipy import special

from fes_mpi.analysis.streaming import evenly_spaced
from fes_mpi.core.arrays import Floats, Integers
from fes_mpi.model.batch import Batch
from fes_mpi.model.likelihoods import Likelihood
from fes_mpi.model.observations import Observations
from fes_mpi.model.problem import Problem

_LARGE_SHARE = 0.5  # of the data's own variance
_CHANCE = 1e-4  # that the residuals of true noise show a pattern
_LAGS = (1, 2, 3)  # a wave of four data has no correlation at the first
_MOST_POINTS = 50


def swallowing_levels(problem: Problem, solved: Batch, from_prior: Floats | None) -> list[str]:
    """Return the levels that take most of their data for noise, though the residuals are none.

    Parameters
    ----------
    solved
        Points of the answer, with the solver's own predictions.
    from_prior : (call, datum)
        The predictions at some draws of the prior.
    """
    likelihood = problem.likelihood
    if not isinstance(likelihood, Likelihood) or not likelihood.scalar_names:
        return []
    rows, data = evenly_spaced(len(solved), _MOST_POINTS), likelihood.data
    z, present = solved.z[rows], np.flatnonzero(likelihood.observed)
    levels = {name: problem.space.values_of(name, z) for name in likelihood.scalar_names}
    # One over the noise's size. It is zero for a limit, whose residuals are no noise anyway.
    sizes = np.broadcast_to(likelihood.scales(levels), (len(z), len(present)))
    weights = (likelihood.sides == 0) * likelihood.law.information**0.5 / np.median(sizes, axis=0)
    # Correlated noise has a pattern of its own, which this takes out.
    white = -likelihood.standardize(solved.predictions[rows], levels)
    found = []
    for number, name in enumerate(likelihood.scalar_names):
        is_own = (likelihood.level_of == number) & (weights > 0)
        own, weight = present[is_own], weights[is_own]
        if len(own) <= max(_LAGS):
            continue
        flat = np.full(len(data), np.average(data[own], weights=weight**2))
        if _LARGE_SHARE * np.mean(np.square(weight * likelihood.deviations(flat)[own])) >= 1:
            continue
        shapes = np.empty((0, len(own))) if from_prior is None else weight * from_prior[:, own]
        if _have_a_pattern(white[:, is_own], _orders(likelihood.observations, own), shapes):
            found.append(name)
    return found


def _orders(observations: Observations, own: Integers) -> Iterator[Integers]:
    """Yield the orders in which neighbours may be alike: as given, by time, and within groups."""
    yield np.arange(len(own))
    times = [] if observations.times is None else [observations.times[own]]
    if times:
        yield np.lexsort(times)
    if observations.groups:
        yield np.lexsort([*times, np.array(observations.groups)[own]])


def _have_a_pattern(residuals: Floats, orders: Iterator[Integers], shapes: Floats) -> bool:
    """Whether most rows (point, datum) follow their own neighbours, or one of the `shapes`."""
    scores = _unit_ranks(residuals)
    serial = [
        np.vecdot(scores[:, order[lag:]], scores[:, order[:-lag]])
        for order in orders
        for lag in _LAGS
    ]
    correlations = np.median(np.column_stack([*serial, scores @ _unit_ranks(shapes).T]), axis=0)
    by_chance = -special.ndtri(_CHANCE / 2 / len(correlations)) / np.sqrt(scores.shape[1] - 1)
    return bool(np.abs(correlations).max() > by_chance)


def _unit_ranks(rows: Floats) -> Floats:
    """Return centred ranks of length 1, whose chance correlations heavy tails do not raise."""
    from scipy import stats  # It is slow to import.

    ranks = stats.rankdata(rows, axis=1) - (rows.shape[1] + 1) / 2
    return ranks / np.maximum(np.linalg.norm(ranks, axis=1, keepdims=True), 1e-300)
