"""Points in the coordinates, with all that the solver has answered there."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from fes_mpi.core.arrays import Floats, NamedArrays

_NOT_GIVEN = np.empty((0, 0))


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
    forecasts : (n, k)
        All forecasts, flat and one after another. They may be NaN. By default k is 0.
    """

    z: Floats
    log_likelihood: Floats
    predictions: Floats
    forecasts: Floats = field(default_factory=lambda: _NOT_GIVEN)

    def __post_init__(self) -> None:
        if self.forecasts is _NOT_GIVEN:
            object.__setattr__(self, "forecasts", np.empty((len(self.z), 0)))

    @classmethod
    def unanswered(cls, z: Floats, predictions: int, forecasts: int = 0) -> Self:
        """Return points without answers, with room for so many predictions and forecasts."""
        rows = len(z)
        return cls(
            z, np.full(rows, -np.inf), np.zeros((rows, predictions)), np.zeros((rows, forecasts))
        )

    @classmethod
    def joined(cls, batches: Sequence["Batch"]) -> Self:
        """Return the rows of several batches, one after another."""
        return cls(
            *map(np.concatenate, zip(*(vars(each).values() for each in batches), strict=True))
        )

    @property
    def widths(self) -> tuple[int, int]:
        """How many predictions and forecasts a row has room for."""
        return self.predictions.shape[1], self.forecasts.shape[1]

    def __len__(self) -> int:
        return len(self.z)

    def arrays(self) -> NamedArrays:
        """Return the fields by name; the forecasts only if there are any."""
        return {n: rows for n, rows in vars(self).items() if n != "forecasts" or rows.shape[1]}

    def answers(self) -> NamedArrays:
        """Return the solver's outputs by name, less those that this problem lacks."""
        return {n: rows for n, rows in vars(self).items() if n != "z" and 0 not in rows.shape[1:]}

    def map(self, function: Callable[[Any], Any]) -> Self:
        """Return the batch that results from applying a function to each field."""
        return type(self)(*map(function, vars(self).values()))

    def rows(self, chosen: Any) -> Self:
        """Return some of the rows."""
        return self.map(lambda values: values[chosen])

    def put(self, rows: Any, source: "Batch", source_rows: Any = slice(None)) -> None:
        """Overwrite some rows with those of another batch."""
        for own, other in zip(vars(self).values(), vars(source).values(), strict=True):
            own[rows] = other[source_rows]
