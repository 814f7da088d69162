"""Points in the coordinates, with all that the solver has answered there."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from fes_mpi.core.arrays import Floats, NamedArrays


@dataclass(frozen=True)
class Batch:
    """Walkers or proposals, a row each.

    Every field is accepted, resampled and checkpointed with its row, and all but `z` are kept with
    each draw under their names. So a further output of the solver is one more field here.

    Attributes
    ----------
    z : (n, size)
    log_likelihood : (n,)
        Minus infinity where the solver has no answer.
    predictions : (n, m)
        Zero where the solver has no answer. NaN can stand only for an observation that is left
        out. With a bare log-likelihood, m is 0.
    """

    z: Floats
    log_likelihood: Floats
    predictions: Floats

    @classmethod
    def unanswered(cls, z: Floats, predictions: int) -> Self:
        """Return points without answers, with room for so many predictions."""
        return cls(z, np.full(len(z), -np.inf), np.zeros((len(z), predictions)))

    def __len__(self) -> int:
        return len(self.z)

    def arrays(self) -> NamedArrays:
        """Return the fields by name."""
        return dict(vars(self))

    def answers(self) -> NamedArrays:
        """Return the solver's outputs by name, less those that this problem lacks."""
        return {n: rows for n, rows in vars(self).items() if n != "z" and 0 not in rows.shape[1:]}

    def map(self, function: Callable[[Any], Any]) -> Self:
        """Return the batch that results from applying a function to each field."""
        return type(self)(*map(function, vars(self).values()))

    def put(self, rows: Any, source: "Batch", source_rows: Any = slice(None)) -> None:
        """Overwrite some rows with those of another batch."""
        for own, other in zip(vars(self).values(), vars(source).values(), strict=True):
            own[rows] = other[source_rows]
