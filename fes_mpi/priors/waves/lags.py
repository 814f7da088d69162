"""A stationary kernel as a function of the lag between two cells."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fes_mpi.core.arrays import Floats
from fes_mpi.priors.domain import Grid
from fes_mpi.priors.kernels import Kernel
from fes_mpi.priors.waves.folding import Folding

#: A kernel that has not faded at this lag never does.
ENDLESS = 1e14
#: Differences below this share of the variance do not count against a symmetry.
ASYMMETRY = 1e-6
_BOX_STEPS = 32


class LagKernel:
    """The covariance at lags along the axes that have more than one cell, which are `shape`."""

    def __init__(self, kernel: Kernel, grid: Grid) -> None:
        self._kernel, self._grid = kernel, grid
        self.shape = tuple(count for count in grid.shape if count > 1)
        self.variance = self([np.zeros(1)] * len(self.shape)).item()

    def __call__(self, lags: Sequence[Any]) -> Floats:
        """Return the covariance on the tensor product of the lags along each axis."""
        corner = self._grid.centres([0])
        axes = np.flatnonzero(np.array(self._grid.shape) > 1)
        table = np.empty([len(lag) for lag in lags])
        rows = max(1, 2**16 // table[0].size)
        for start in range(0, len(table), rows):
            slab = table[start : start + rows]
            points = np.tile(corner[0], (*slab.shape, 1))
            pieces = np.ix_(lags[0][start : start + rows], *lags[1:])
            for axis, lag in zip(axes, pieces, strict=True):
                points[..., axis] += lag * self._grid.spacing[axis]
            slab[:] = self._kernel(points.reshape(slab.size, -1), corner).reshape(slab.shape)
        return table

    def is_oblique(self) -> bool:
        """Whether the kernel changes if one axis is mirrored, as one at an angle does."""
        sides = [np.unique(np.geomspace(1, count - 1, 16).round()) for count in self.shape]
        table = self([np.concatenate([-side[::-1], [0], side]) for side in sides])
        changes = [np.abs(table - np.flip(table, axis)).max() for axis in range(table.ndim - 1)]
        return bool(max(changes, default=0) > ASYMMETRY * self.variance)

    def axis_ranges(self, share: float) -> Floats:
        """Return the lag on each axis beyond which the correlation stays under `share`."""
        lags, axes = np.geomspace(1, ENDLESS, 1500), range(len(self.shape))
        profiles = [self([lags if i == axis else np.zeros(1) for i in axes]) for axis in axes]
        above = [np.flatnonzero(np.abs(profile) > share * self.variance) for profile in profiles]
        return lags.take([indices.max(initial=-1) + 1 for indices in above], mode="clip")

    def ranges(self, share: float, folding: Folding) -> Floats:
        """Return the half sides of a box outside which the correlation stays under `share`."""
        box = self.axis_ranges(share)
        while folding.oblique and box.max() < ENDLESS:
            steps = 2 * box / _BOX_STEPS
            lags = folding.sides([step * np.arange(_BOX_STEPS + 1) for step in steps])
            above = np.nonzero(np.abs(self(lags)) > share * self.variance)
            found = np.array([np.abs(lag[i]).max() for lag, i in zip(lags, above, strict=True)])
            is_inside = np.all(found < 1.5 * box)
            box = np.maximum(box, found + steps)
            if is_inside:
                break
        return box
