"""Between a field's standard normal coordinates z and the coefficients u of its fixed basis.

For a plain field they are the same. Hyperparameters scale and mix them, and point values pin them.
The solver's answers depend on u alone, so the sampler uses this map to hold a field still.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from fes_mpi.core.arrays import Floats
from fes_mpi.priors.conditioning import Conditioning, Pinned
from fes_mpi.priors.families import Family, Root
from fes_mpi.priors.hyperparameters import Hyperparameters, Values


class Shape(NamedTuple):
    """The affine map from z to u at one value of the hyperparameters, on vectors (size,)."""

    size: int
    scale: float
    root: Root | None
    pinned: Pinned | None
    offset: Floats | float = 0.0

    @property
    def log_weight(self) -> float:
        """The log density of the point values given the hyperparameters, but for a constant."""
        return self.pinned.log_density if self.pinned else 0.0

    @property
    def log_det(self) -> float:
        """The logarithm of the map's determinant."""
        parts = self.root, self.pinned and self.pinned.kriging
        return self.size * math.log(self.scale) + sum(part.log_det for part in parts if part)

    def apply(self, z: Floats) -> Floats:
        """Return u."""
        z = self.pinned.kriging.apply(z, self.pinned.misfit)[0] if self.pinned else z
        return self.scale * (self.root.apply(z) if self.root else z) + self.offset

    def transposed(self, rows: Floats) -> Floats:
        """Turn gradients in u, (size,) or (n, size), into gradients in z."""
        rows = self.scale * (self.root.transposed(rows) if self.root else rows)
        return self.pinned.kriging.undo(rows.T).T if self.pinned else rows

    def solve(self, u: Floats, left: Floats | None = None) -> Floats:
        """Return z. `left` is the point values' whitened error, if u does not fix it well."""
        x = (u - self.offset) / self.scale
        x = self.root.solve(x) if self.root else x
        if not self.pinned:
            return x
        kriging, misfit = self.pinned
        return kriging.undo(x, kriging.left_by(x, misfit) if left is None else left)


class Shaping:
    """The maps of one field, of `size` coordinates.

    `trend`, (coefficients, size), holds the basis's coefficients that come nearest each covariate.
    """

    def __init__(
        self,
        size: int,
        hyperparameters: Hyperparameters,
        family: Family | None,
        conditioning: Conditioning | None,
        trend: Floats | None,
    ) -> None:
        self.size, self.hyperparameters, self.conditioning = size, hyperparameters, conditioning
        self._family, self._trend = family, trend
        self._leading = cache(family.leading) if family else None

    def closed(self, count: int) -> int:
        """Return the first count from this one on that cuts no block of the kriging."""
        edges = self.conditioning.edges if self.conditioning else [count]
        return min([self.size, *(edge for edge in edges if edge >= count)])

    def trend(self, values: Values, count: int) -> Floats | float:
        """Return the first `count` entries of the u that would add the trend to the field."""
        if self._trend is None:
            return 0.0
        return values.coefficients @ self._trend[:, :count] / self.hyperparameters.usual_sd

    def log_weight(self, values: Values) -> float:
        """Return that of `Shape`, for less work."""
        return self.conditioning.at(values).log_density if self.conditioning else 0.0

    def at(self, values: Values, count: int | None = None) -> Shape:
        """Return the map of all coordinates, or of the first `count`.

        Those depend on no later ones. A block of the kriging that `count` cuts is left out, so only
        a `closed` count gives the field's own coefficients.
        """
        count = self.size if count is None else min(count, self.size)
        is_whole, root, pinned = count == self.size, None, None
        if self._family and self._leading:
            root = (self._family if is_whole else self._leading(count)).at(np.array(values.kernel))
        if self.conditioning:
            kriging, misfit = self.conditioning.at(values)
            pinned = Pinned(kriging.leading(count), misfit)
        return Shape(count, values.sd / self.hyperparameters.usual_sd, root, pinned)
