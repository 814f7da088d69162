"""Which coordinates a fit looks at. Their number does not grow with the mesh."""

from dataclasses import dataclass

import numpy as np

from fes_mpi.core.arrays import Floats, Integers
from fes_mpi.model.space import Space

#: What memory allows: a linear map of so many takes as many calls, and their square in numbers.
MOST_MODES = 5000
_WATCHED_MODES = 20
_SMALLEST_DECAY = 1e-4


@dataclass(frozen=True)
class Layout:
    """The scalars, then the leading modes of all fields in turn.

    Attributes
    ----------
    leading : (width,)
        Their indices in z.
    decay : (width,)
        Each one's prior standard deviation over that of its field's first mode; 1 for a scalar.
    scalars
        How many are scalars.
    """

    leading: Integers
    decay: Floats
    scalars: int

    @classmethod
    def of(cls, space: Space) -> "Layout":
        """Return the layout of a problem's space."""
        scalars = len(space.scalars)
        indices, decays, ranks = [np.arange(scalars)], [np.ones(scalars)], [np.full(scalars, -1)]
        for name, field in space.fields.items():
            variances = field.eigenvalues[:MOST_MODES]
            ranks.append(np.arange(len(variances)))
            indices.append(space.slices[name].start + ranks[-1])
            decays.append(np.sqrt(np.maximum(variances / variances[0], _SMALLEST_DECAY**2)))
        order = np.argsort(np.concatenate(ranks), kind="stable")[: scalars + MOST_MODES]
        return cls(np.concatenate(indices)[order], np.concatenate(decays)[order], scalars)

    @property
    def watched(self) -> Integers:
        """The indices of the coordinates by which mixing is judged."""
        return self.leading[: self.scalars + _WATCHED_MODES]
