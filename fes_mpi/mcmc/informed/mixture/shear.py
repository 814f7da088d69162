"""A change of coordinates that straightens a curved posterior, and preserves volume."""

from typing import NamedTuple

import numpy as np

from fes_mpi.core.arrays import Floats
from fes_mpi.mcmc.informed.mixture.samples import resized


class Shear(NamedTuple):
    """Shifts points along some directions, by quadratic forms of their place along others.

    The two sets of directions are orthogonal, so a point and its image have the same `shift`.
    Adding it straightens, and subtracting it undoes that exactly.

    Attributes
    ----------
    inputs : (p, width)
    centre : (p,)
    forms : (k, p, p)
    levels : (k,)
        The forms' mean values.
    outputs : (k, width)
    """

    inputs: Floats
    centre: Floats
    forms: Floats
    levels: Floats
    outputs: Floats

    @classmethod
    def none(cls, width: int) -> "Shear":
        """Return the shear that moves nothing."""
        no_rows = np.zeros((0, width))
        return cls(no_rows, np.zeros(0), np.zeros((0, 0, 0)), np.zeros(0), no_rows)

    def on(self, width: int) -> "Shear":
        """Return the shear on `width` coordinates, which must hold all that it uses."""
        inputs, outputs = (resized(rows, width) for rows in (self.inputs, self.outputs))
        return self._replace(inputs=inputs, outputs=outputs)

    def apply(self, x: Floats) -> Floats:
        """Straighten points, (n, at least width)."""
        width, straight = self.inputs.shape[1], x.copy()
        straight[:, :width] += self.shift(x[:, :width].copy())
        return straight

    def shift(self, x: Floats) -> Floats | float:
        """Return the shift of C-contiguous points, (n, width), each row computed by itself."""
        if not len(self.outputs):
            return 0.0
        place = (np.matvec(self.inputs, x) - self.centre)[:, np.newaxis]
        amounts = np.vecdot(np.matvec(self.forms, place), place) - self.levels
        return np.vecmat(amounts, self.outputs)
