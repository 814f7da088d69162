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

# A corner's weight in a mixture, beside a typical value's: enough to keep the modes that it needs.
_TAIL = 0.01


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

    def throughout(self) -> Floats:
        """Return values (m, p) on a lattice that is even in their logarithms, the longest first."""
        count = {1: 17, 2: 4}.get(len(self.ends), 3)
        axes = [np.geomspace(high, low, count) for low, high in self.ends]
        return np.array(list(itertools.product(*axes)))

    def mixture(self, count: int, tails: bool) -> tuple[Floats, Floats]:
        """Return values (m, p) and shares (m,) that stand for the prior, and its far `tails`."""
        # Every column is a permutation of the same strata: a Latin hypercube.
        ranks = scatter(count, len(self.quantiles)).argsort(axis=0).argsort(axis=0)
        typical = [self.at(row) for row in special.ndtri((ranks + 0.5) / count)]
        rare = self.lattice([-5, 5] if tails else [])
        shares = np.append(np.ones(count), np.full(len(rare), _TAIL))
        return np.array([*typical, *rare]), shares / shares.sum()

    def within(self, lowest: float, highest: float) -> "Span":
        """Return the part between two levels."""
        low, high = (self.at([level] * len(self.quantiles))[:, None] for level in (lowest, highest))
        return Span(np.clip(self.quantiles, low, high))

    def advice(self, holds: Callable[["Span"], bool]) -> str:
        """Name a wide part of the range of which something holds, as a sentence."""
        for levels in [(-5, 3), (-3, 5), (-3, 3), (-2, 2), (-1, 1), (0, 5), (-5, 0), (2, 5)]:
            if holds(part := self.within(*levels)):
                return f"Bound the prior to {part}."
        return "Bounding the prior would not be enough."


def scatter(count: int, dimension: int) -> Floats:
    """Return points (count, dimension) that fill the unit box evenly, without chance."""
    steps = np.sqrt(np.resize([5.0, 2, 3, 7, 11, 13, 17, 19], dimension)) + 1
    steps[0] /= 2
    return (0.5 + np.outer(np.arange(count), steps)) % 1
