"""Kernels made of others: a sum, and a nugget."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from fes_mpi.core.arrays import Definition, Floats
from fes_mpi.priors.kernels import Kernel

_ROUNDING = 1e-13


class Sum(Kernel):
    """The covariance of a sum of independent fields, times sd squared."""

    def __init__(self, terms: Sequence[Kernel], sd: float) -> None:
        self.lengths = np.min([term.lengths for term in terms], axis=0)
        self._terms, self._sd = terms, sd

    def definition(self, probe: Floats) -> Definition:
        """See `Kernel`."""
        terms = {
            f"{key} of term {number}": value
            for number, term in enumerate(self._terms, 1)
            for key, value in term.definition(probe).items()
        }
        return {"kernel": "sum", "sd": self._sd, **terms}

    def _evaluate(self, x: Floats, y: Floats) -> Floats:
        return self._sd**2 * np.sum([term(x, y) for term in self._terms], axis=0)


class WithNugget(Kernel):
    """A kernel that keeps its variance, of which a share is independent from point to point."""

    def __init__(self, kernel: Kernel, share: float) -> None:
        self.lengths = kernel.lengths
        self._kernel, self._share = kernel, share

    def definition(self, probe: Floats) -> Definition:
        """See `Kernel`."""
        return {**self._kernel.definition(probe), "nugget": self._share}

    def _evaluate(self, x: Floats, y: Floats) -> Floats:
        return self._kernel(x, y) * np.where(coincide(x, y, self.lengths), 1, 1 - self._share)


def coincide(x: Floats, y: Floats, lengths: Floats) -> NDArray[np.bool_]:
    """Tell which pairs (n, m) of points (n, d) and (m, d) are one, but for rounding.

    A well that is typed at a cell's centre seldom has the last bits of the computed centre.
    """
    same = np.ones((len(x), len(y)), dtype=bool)
    for a, b, length in zip(x.T, y.T, lengths, strict=True):
        same &= np.abs(a[:, None] - b) <= _ROUNDING * (np.abs(b) + length)
    return same
