"""The region that bare points fill, which only their spacing can tell."""

from typing import Any

import numpy as np

from fes_mpi.core.arrays import Floats

# In spacings. On a lattice it is short of a missing point; elsewhere it bridges chance gaps.
_REACH_ON_LATTICE, _REACH = 0.99, 1.25
# Random points leave gaps that are so many times wider along a line than in a plane.
_WITHIN_LINE = 10
# Off a lattice the reach is the widest among so many points, since some are close by chance.
_NEIGHBOURS = 16
# As a share of the cloud's sides.
_ROUNDING = 1e-9
_OFFSETS_AT_ONCE = 2**20


def first_outside(cloud: Floats, points: Floats) -> int | None:
    """Return the index of the first of the points (m, d) that lies outside a cloud (n, d).

    That is, out of reach of the cloud's points along some axis. Each axis has its own spacing, so
    neither its unit nor flat cells matter.
    """
    low, sides = cloud.min(axis=0), np.ptp(cloud, axis=0)
    varies = sides > 1e-12 * np.abs(cloud).max(axis=0)
    if not varies.any():
        return next(iter(np.flatnonzero(~np.isclose(points, low).all(axis=1)).tolist()), None)
    off_plane = np.abs(points - low)[:, ~varies].max(axis=1, initial=0)
    cloud, points = ((each - low)[:, varies] / sides[varies] for each in (cloud, points))
    spacing = _Spacing(cloud)
    near = spacing.tree.query(points, range(1, min(_NEIGHBOURS, len(cloud)) + 1))[1]
    distinct, which = np.unique(near, return_inverse=True)
    steps = spacing.steps(cloud[distinct])
    reach = _reach(steps)[which]
    widest = reach.max(axis=1, keepdims=True)
    if cloud.shape[1] == 1:
        is_regular = np.isclose(reach, widest, rtol=0.01).all(axis=1)
        factors = np.where((points > 0) & (points < 1), _WITHIN_LINE, 1)
    else:
        is_regular, factors = (
            _is_lattice(steps)[which].mean(axis=1) > 0.5,
            np.ones(1),
        )
    reach = np.where(np.reshape(is_regular, (-1, 1, 1)), reach, factors[..., np.newaxis] * widest)
    reached = (np.abs(cloud[near] - points[:, np.newaxis]) <= reach).all(axis=2).any(axis=1)
    # A single layer has no spacing across itself.
    on_plane = off_plane <= (widest * sides[varies]).min(axis=(1, 2))
    for index in np.flatnonzero(~(reached & on_plane)).tolist():
        if not (on_plane[index] and spacing.reaches_from_afar(points[index])):
            return index
    return None


def _is_lattice(steps: Floats) -> Any:
    return ((steps > _ROUNDING) == np.eye(steps.shape[1])).all(axis=(1, 2))


def _reach(steps: Floats) -> Floats:
    """Return how far, (k, d), points reach: across the cells that their steps (k, d, d) span."""
    return (
        steps.sum(axis=1) * np.where(_is_lattice(steps), _REACH_ON_LATTICE, _REACH)[:, np.newaxis]
    )


class _Spacing:
    """The distances between neighbours in a cloud (n, d) that fills the unit cube."""

    def __init__(self, cloud: Floats) -> None:
        from scipy.spatial import KDTree  # Slow to import.

        self._cloud, self.tree = cloud, KDTree(cloud, balanced_tree=False)

    def steps(self, own: Floats, count: int = _NEIGHBOURS) -> Floats:
        """Return the offsets (k, d, d) from some points to their nearest neighbour on each axis."""
        count, dimension = min(count, len(self._cloud)), own.shape[1]
        if len(own) > 1 and len(own) * count > _OFFSETS_AT_ONCE:
            return np.vstack([self.steps(half, count) for half in np.array_split(own, 2)])
        near = self.tree.query(own, range(1, count + 1))[1]
        offsets = np.abs(self._cloud[near] - own[:, np.newaxis])
        # A diagonal counts for one axis only, or a row of points would pass for a plane.
        axes = (offsets - _ROUNDING * np.arange(dimension)).argmax(axis=2, keepdims=True)
        is_along = (axes == np.arange(dimension)) & (offsets > _ROUNDING)
        found = is_along.any(axis=1)
        nearest = np.take_along_axis(offsets, is_along.argmax(axis=1)[..., np.newaxis], axis=1)
        nearest *= found[..., np.newaxis]
        if count < len(self._cloud) and (lacking := found.sum(axis=1) < dimension).any():
            nearest[lacking] = self.steps(own[lacking], 4 * count)
        return nearest

    def reaches_from_afar(self, point: Floats) -> bool:
        """Tell whether a coarse part reaches a point whose nearest neighbours are in a fine one."""
        offsets = self._cloud - point
        distances = np.vecdot(offsets, offsets)
        # The nearest in each sector: by the signs of its offset, and by the longest axis.
        signs = (offsets > 0) @ 2 ** np.arange(len(point))
        sectors = signs * len(point) + np.abs(offsets).argmax(axis=1)
        around = [np.where(sectors == s, distances, np.inf).argmin() for s in np.unique(sectors)]
        reach = _reach(self.steps(self._cloud[around]))
        return bool((np.abs(offsets[around]) <= reach).all(axis=1).any())
