"""The hyperparameters' range, and the kernels on it."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from fes_mpi.core.arrays import Floats
from fes_mpi.core.errors import InputError
from fes_mpi.priors.kernels import Kernel
from fes_mpi.priors.prior import LEVELS

KernelAt = Callable[[Floats], Kernel]


@dataclass(frozen=True, eq=False)
class Span:
    """The quantiles (p, 81) of independent, positive hyperparameters at `LEVELS`."""

    quantiles: Floats

    def __post_init__(self) -> None:
        if not (np.isfinite(self.quantiles).all() and (self.quantiles > 0).all()):
            raise InputError(
                f"A kernel's unknown length or nugget must be positive, but its prior covers "
                f"{self}. Give it one such as loguniform or lognorm."
            )

    def __str__(self) -> str:
        return " and ".join(f"{low:.3g} to {high:.3g}" for low, high in self.ends)

    @property
    def ends(self) -> Floats:
        """The least and the greatest of each, shape (p, 2)."""
        return self.quantiles[:, [0, -1]]

    def at(self, levels: Sequence[float]) -> Floats:
        """Return the values (p,) at these standard normal levels."""
        pairs = zip(levels, np.log(self.quantiles), strict=True)
        return np.exp([np.interp(level, LEVELS, logs) for level, logs in pairs])

    def lattice(self, levels: Sequence[float]) -> Floats:
        """Return the values (m, p) at every combination of these levels."""
        combinations = itertools.product(levels, repeat=len(self.quantiles))
        return np.array([self.at(combination) for combination in combinations])

    def typical(self, count: int) -> Floats:
        """Return values (count, p) that stand for the prior, with equal weights."""
        # Every column is a permutation of the same strata: a Latin hypercube.
        ranks = scatter(count, len(self.quantiles)).argsort(axis=0).argsort(axis=0)
        return np.array([self.at(row) for row in special.ndtri((ranks + 0.5) / count)])

    def within(self, lowest: float, highest: float) -> "Span":
        """Return the part between two levels."""
        low, high = (self.at([level] * len(self.quantiles))[:, None] for level in (lowest, highest))
        return Span(np.clip(self.quantiles, low, high))

    def advice(self, holds: Callable[["Span"], bool]) -> str:
        """Name a wide part of the range of which something holds, as a sentence."""
        parts = itertools.chain.from_iterable(
            [(-5, level), (-level, 5), (-level, level)] for level in (4, 3, 2, 1)
        )
        for lowest, highest in [*parts, (-5, 0), (0, 5), (-5, -2), (2, 5)]:
            if holds(part := self.within(lowest, highest)):
                return f"A prior that is bounded to {part} would do."
        return "No large part of that range would do either."


def scatter(count: int, dimension: int) -> Floats:
    """Return points (count, dimension) that fill the unit box evenly, without chance."""
    steps = np.sqrt(np.resize([5.0, 2, 3, 7, 11, 13, 17, 19], dimension)) + 1
    steps[0] /= 2
    return (0.5 + np.outer(np.arange(count), steps)) % 1
