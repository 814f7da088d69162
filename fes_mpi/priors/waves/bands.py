"""The frequencies of the long waves along one axis: the nodes of a quadrature over the spectrum."""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from fes_mpi.core.arrays import Floats

# Of a band's width: where its edge lies.
_EDGE = 0.55


class Band(NamedTuple):
    """Frequencies from zero to `limit`, or to pi, which are those of `period` and some more.

    A long kernel's spectrum has a narrow peak at zero. So nodes are added that are `log_step` apart
    in their logarithm, down to the frequency `lowest`. The trapezoid rule in the nodes' index keeps
    its exponential accuracy, and a range that is ten times as long costs only a few nodes more.
    """

    period: float
    limit: float
    #: Its edge rises to within about exp(-depth) of one at frequency zero.
    depth: float
    log_step: float = math.inf
    lowest: float = 1.0

    @property
    def is_whole(self) -> bool:
        """Whether it takes every frequency that the grid has."""
        return self.limit >= np.pi

    @property
    def size(self) -> int:
        """The number of its frequencies."""
        return math.ceil(self._index(np.array(min(self.limit, np.pi))) - 0.25)

    def passed(self, frequencies: Floats) -> Floats:
        """Return the share of the spectrum that it takes. A soft edge keeps the rest short."""
        if self.is_whole:
            return np.ones(len(frequencies))
        place, steepness = np.abs(frequencies) / (_EDGE * self.limit), 0.95 * math.sqrt(self.depth)
        both = special.erfc(steepness * (place - 1)) - special.erfc(steepness * (place + 1))
        return both / (special.erfc(-steepness) - special.erfc(steepness))

    def nodes(self) -> tuple[Floats, Floats]:
        """Return its frequencies, and the factors from spectral density to a wave's variance."""
        indices = np.arange(self.size)
        frequencies = np.zeros(len(indices))
        for _ in range(200):  # The index is concave, so Newton's steps rise to the answer.
            step = (indices - self._index(frequencies)) / self._density(frequencies)
            frequencies += step
            if np.all(np.abs(step) <= 1e-13 * frequencies):
                break
        return frequencies, self.passed(frequencies) / (2 * np.pi * self._density(frequencies))

    def _added(self, frequencies: Floats) -> Floats:
        elliptic = special.ellipkinc(frequencies / 2, -4 / self.lowest**2)
        return 2 * elliptic / (self.log_step * self.lowest)

    def _even_density(self) -> float:
        """At least the period's, and such that pi lies midway between two nodes."""
        added = float(self._added(np.array(np.pi)))
        return (math.ceil(self.period / 2 + added - 0.5) + 0.5 - added) / np.pi

    def _index(self, frequencies: Floats) -> Floats:
        return self._even_density() * frequencies + self._added(frequencies)

    def _density(self, frequencies: Floats) -> Floats:
        distance = np.hypot(self.lowest, 2 * np.sin(frequencies / 2))
        return self._even_density() + 1 / (self.log_step * distance)
