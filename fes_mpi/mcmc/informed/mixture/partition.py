"""Cut the posterior in two, again and again, for as long as that makes the fit better."""

import bisect
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from fes_mpi.core.arrays import Floats
from fes_mpi.mcmc.informed.mixture.cuts import field_directions, two_means
from fes_mpi.mcmc.informed.mixture.regions import Region, predict
from fes_mpi.mcmc.informed.mixture.regression import LinearModel, regress
from fes_mpi.mcmc.informed.mixture.samples import FOLDS, Calls, States

_MOST_ANCHORED_SCALARS = 4
_MOST_REGIONS = 150
_FEWEST_CALLS, _FEWEST_STATES = 30, 8
# Gains and losses are in nats for each point of the region.
_LEAST_GAIN = 0.08
_OVERLAP = 0.2  # what the two halves of a normal law lose by being scored apart
# A field has many directions to choose from, so a cut through it must show more.
_FIELD_CLUSTERING, _FIELD_SHARE_OF_LOSS = 0.2, 0.2


class _Cut(NamedTuple):
    """A plane, the gain from the clusters on its sides, and what other gains must exceed."""

    direction: Floats
    threshold: float
    clustering: float
    hurdle: float = 0.0


def anchored_scalars(scalars: int) -> int:
    """Return how many scalars are anchors: all, unless the calls cannot map their density."""
    return scalars if scalars <= _MOST_ANCHORED_SCALARS else 0


def is_regressable(calls: Calls) -> bool:
    """Return whether there are outputs, and enough calls spread well enough over the folds."""
    if not calls.residuals.size or len(calls) < _FEWEST_CALLS:
        return False
    return bool(np.bincount(calls.folds, minlength=FOLDS).max() <= 0.8 * len(calls))


def partition(calls: Calls, states: States, scalars: int, decay: Floats) -> list[Region]:
    """Return regions that partition the posterior, cutting the heavy and ill-fitted ones first.

    The first `scalars` coordinates are scalars; `decay` is as for `regress`.
    """
    cutter = _Cutter(scalars, decay)
    final: list[Region] = []
    waiting = [cutter.whole(calls, states)]
    while waiting and len(final) + len(waiting) < _MOST_REGIONS:
        region = waiting.pop()
        gain, halves = max(cutter.cuts(region), key=lambda cut: cut[0], default=(0.0, []))
        if gain < _LEAST_GAIN:
            final.append(region)
            continue
        for half in halves:
            bisect.insort(waiting, half, key=_urgency)
    level = _total(final + waiting)
    regions = [replace(each, log_predicted=each.log_predicted - level) for each in final + waiting]
    return [region for region in regions if region.mass > 1e-100]


class _Cutter:
    """Makes regions and their halves."""

    def __init__(self, scalars: int, decay: Floats) -> None:
        self._scalars, self._decay = scalars, decay
        self._level = 0.0  # the log evidence, by the model of the whole

    def whole(self, calls: Calls, states: States) -> Region:
        """Return the uncut posterior, in which walkers and model each have a mass of 1."""
        width = len(self._decay)
        anchors = np.eye(anchored_scalars(self._scalars), width)
        blind = LinearModel.blind(calls.residuals.shape[1], width)
        states = replace(states, weights=states.weights / states.weights.sum())
        region = self._region(calls, states, anchors, blind)
        self._level = _total([region])
        return replace(region, log_predicted=region.log_predicted - self._level)

    def _region(self, calls: Calls, states: States, anchors: Floats, parent: LinearModel) -> Region:
        """Return a region with a model of its own if its calls support one, else with `parent`."""
        model, predicted = parent, np.full(len(calls), -np.inf)
        if is_regressable(calls):
            model = regress(calls, parent, self._decay)
            if len(anchors) == self._scalars and np.isfinite(calls.log_volumes).any():
                predicted = predict(model, calls, self._scalars) - self._level
        return Region(calls, states, anchors, model, predicted)

    def cuts(self, region: Region) -> Iterator[tuple[float, list[Region]]]:
        """Yield the gain, in nats a point, and the two halves of each cut worth trying."""
        for direction, threshold, clustering, hurdle in self._candidates(region):
            anchors = _extended(region.anchors, direction)
            states = region.states.x @ direction < threshold
            calls = region.calls.x @ direction < threshold
            halves = [
                self._region(region.calls[c], region.states[s], anchors, region.model)
                for c, s in ((calls, states), (~calls, ~states))
            ]
            if all(_is_supported(half) for half in halves):
                yield max(clustering, 0) + max(_gain(region, halves) - hurdle, 0), halves

    def _candidates(self, region: Region) -> Iterator[_Cut]:
        scalars = np.eye(self._scalars, len(self._decay))
        if self._scalars:
            values, weights = region.points(scalars)
            fewest = _FEWEST_STATES
            if region.is_predicted:
                fewest = int(_FEWEST_CALLS * len(values) / len(region.calls)) + 2
            if len(values) >= 2 * fewest:
                thresholds, gains = two_means(values, weights, fewest)
                for i in np.argsort(gains)[-_MOST_ANCHORED_SCALARS:]:
                    yield _Cut(scalars[i], thresholds[i], gains[i])
        states = region.states
        if len(states) >= 2 * _FEWEST_STATES and len(self._decay) > self._scalars:
            directions = field_directions(states, region.calls, region.model, self._scalars)
            thresholds, gains = two_means(states.x @ directions.T, states.weights, _FEWEST_STATES)
            i = gains.argmax()
            if gains[i] > 0 or not self._scalars:
                hurdle = _FIELD_SHARE_OF_LOSS * region.model.loss
                yield _Cut(directions[i], thresholds[i], gains[i] - _FIELD_CLUSTERING, hurdle)


def _urgency(region: Region) -> float:
    """Return about what a cut could save."""
    return region.mass * region.difficulty * (region.model.loss + _LEAST_GAIN)


def _is_supported(region: Region) -> bool:
    return region.mass > 1e-6 and (region.is_predicted or len(region.states) >= _FEWEST_STATES)


def _gain(region: Region, halves: list[Region]) -> float:
    """Return how much better the halves fit the solver, or without predictions the walkers."""
    shares = np.array([half.mass for half in halves]) / sum(half.mass for half in halves)
    if region.calls.residuals.size:
        return region.model.loss - shares @ [half.model.loss for half in halves]
    scores = np.log(shares) + [half.score for half in halves]
    return shares @ scores + _OVERLAP - region.score


def _total(regions: list[Region]) -> float:
    """Return the log of the regions' predicted mass; 0 if there is no prediction."""
    terms = np.concatenate([region.log_predicted for region in regions])
    return float(special.logsumexp(terms)) if np.isfinite(terms).any() else 0.0


def _extended(anchors: Floats, direction: Floats) -> Floats:
    """Return orthonormal anchors that span `direction` too."""
    remainder = direction - (anchors @ direction) @ anchors
    length = np.linalg.norm(remainder)
    return np.vstack([anchors, remainder / length]) if length > 1e-3 else anchors
