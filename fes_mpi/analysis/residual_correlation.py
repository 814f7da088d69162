"""Find residuals that follow their neighbours in time or space.

Under the stated noise, the normal scores at a posterior draw are independent and symmetric. Pairs
of neighbours that form no cycle then have products of independent signs, whatever their sizes.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from scipy import sparse, special

from fes_mpi.analysis.data_groups import ALL_DATA, groups_of
from fes_mpi.analysis.noise import Noise
from fes_mpi.core.arrays import Floats, Integers
from fes_mpi.model.observations import Observations
from fes_mpi.model.wells import wells_of

Over = Literal["time", "space", "order"]

# That independent noise shows any pattern.
_CHANCE = 1e-3
# Below this the posterior is at most a fifth too narrow.
_LEAST_CORRELATION = 0.2
# A weak correlation over many data matters too, and shows in the means of so many.
_SPANS = (1, 4, 16, 64)
# Fewer pairs could not be beyond chance.
_LEAST_PAIRS = 12
_NEAREST = 6


@dataclass(frozen=True)
class Pattern:
    """The residuals of a `group` are correlated.

    Attributes
    ----------
    over
        "order" is that of data which have neither times nor coordinates.
    correlation, span
        That between neighbouring means of so many data, at the median prediction.
    is_modelled
        The noise is correlated already, and this is what it leaves.
    """

    group: str
    over: Over
    correlation: float
    span: int
    is_modelled: bool


class _Neighbours(NamedTuple):
    """The `data`, (n,), each in one of some `units`, (n,), among which are `pairs`, (2, k)."""

    over: Over
    span: int
    data: Integers
    units: Integers
    pairs: Integers


class _Sums(NamedTuple):
    """Sums over pairs, at each draw and last at the median. Those of several groups add up."""

    pairs: Floats
    products: Floats
    squared_products: Floats
    squares: Floats

    @classmethod
    def of(cls, scores: Floats, near: _Neighbours) -> "_Sums":
        weights = np.bincount(near.units)[near.units] ** -0.5
        means = sparse.csr_array((weights, (near.units, np.arange(len(weights)))))
        first, second = (means @ scores[:, near.data].T)[near.pairs]
        products = first * second
        terms = np.ones(products.shape), products, products**2, (first**2 + second**2) / 2
        return cls(*np.sum(terms, axis=1))

    @property
    def chance(self) -> float:
        ratios = self.products[:-1] / np.sqrt(np.maximum(self.squared_products[:-1], 1e-300))
        return float(special.ndtr(-np.median(ratios)))

    @property
    def correlation(self) -> float:
        """Residuals far below the noise may be as smooth as they like."""
        return float(self.products[-1] / max(self.squares[-1], self.pairs[-1]))


def find_patterns(described: Observations, noise: Noise, scores: Floats) -> list[Pattern]:
    """Return each group's first pattern, or else one that only the groups together show.

    Parameters
    ----------
    scores : (draw, observed)
        The normal scores of the residuals.
    """
    scores, place = np.vstack([scores, np.median(scores, axis=0)]), np.cumsum(noise.observed) - 1
    counts, is_correlated = noise.observed.copy(), noise.correlated()
    counts[noise.observed] = noise.sides == 0
    single: dict[tuple[str, Over, int, bool], _Sums] = {}
    alike: dict[tuple[str, Over, int, bool], list[_Sums]] = {}
    for group, own in groups_of(described).items():
        for near in _neighbours(described, own[counts[own]]):
            key = near.over, near.span, bool(is_correlated[place[near.data]].any())
            sums = single[group, *key] = _Sums.of(scores, near._replace(data=place[near.data]))
            alike.setdefault((ALL_DATA, *key), []).append(sums)
    pooled = {key: _Sums(*np.sum(each, axis=0)) for key, each in alike.items() if len(each) > 1}
    for tests in single, pooled:
        tests = {key: sums for key, sums in tests.items() if sums.pairs[0] >= _LEAST_PAIRS}
        found: dict[str, Pattern] = {}
        for (group, over, span, is_modelled), sums in tests.items():
            if sums.chance * len(tests) < _CHANCE and sums.correlation > _LEAST_CORRELATION:
                found.setdefault(group, Pattern(group, over, sums.correlation, span, is_modelled))
        if found:
            return list(found.values())
    return []


def _neighbours(described: Observations, own: Integers) -> Iterator[_Neighbours]:
    if len(own) < 2:
        return
    series, places = [data for _, data in wells_of(described, own)], described.coordinates
    yield from _successive("time", series)
    if places is not None and len(placed := own[~np.isnan(places[own]).all(axis=1)]) > 1:
        times = described.times[placed] if series and described.times is not None else None
        yield from _adjacent(placed, np.nan_to_num(places[placed]), times)
    elif not series:
        yield from _successive("order", [own])


def _successive(over: Over, series: list[Integers]) -> Iterator[_Neighbours]:
    for span in _SPANS:
        if long := [each for each in series if len(each) >= 2 * span]:
            starts = np.concatenate([np.arange(len(each)) for each in long])
            units = np.cumsum(starts % span == 0) - 1
            later = units[(starts % span == 0) & (starts > 0)]
            yield _Neighbours(over, span, np.concatenate(long), units, np.stack([later - 1, later]))


def _adjacent(own: Integers, places: Floats, times: np.ndarray | None) -> Iterator[_Neighbours]:
    """Pair places along their minimum spanning tree: at each time, if several were read at once."""
    from scipy.sparse.csgraph import minimum_spanning_tree
    from scipy.spatial import KDTree  # They are slow to import.

    points, at = np.unique(places, axis=0, return_inverse=True)
    if (count := len(points)) < 2:
        return
    distances, nearest = KDTree(points).query(points, min(_NEAREST + 1, count))
    links = np.repeat(np.arange(count), nearest.shape[1]), nearest.ravel()
    graph = sparse.csr_matrix((distances.ravel(), links), shape=(count, count))
    edges = np.array(minimum_spanning_tree(graph).nonzero(), dtype=np.int64)
    if times is not None:
        when = np.unique(times, return_inverse=True)[1]
        keys, units = np.unique(when * count + at, return_inverse=True)
        tree = sparse.csr_array((np.ones(edges.shape[1]), edges), shape=(count, count))
        first, there = tree[keys % count].nonzero()
        wanted = keys[first] // count * count + there
        if (is_read := np.isin(wanted, keys)).sum() >= count:
            pairs = np.stack([first, np.searchsorted(keys, wanted)])[:, is_read]
            yield _Neighbours("space", 1, own, units, pairs)
            return
    yield _Neighbours("space", 1, own, at, edges)
