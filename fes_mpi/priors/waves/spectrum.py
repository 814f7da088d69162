"""A kernel's spectral density at any frequency, from its values alone.

The kernel may have a cusp at lag zero and reach thousands of grids. So smooth windows cut it into
a core, which is summed over every lag, and shells of doubling size. A shell is smooth on its own
scale: a fixed number of samples gives its transform, which is zero at higher frequencies.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from fes_mpi.core.arrays import Floats
from fes_mpi.priors.embedding import along_axes, outer
from fes_mpi.priors.waves.folding import Folding
from fes_mpi.priors.waves.lags import ENDLESS, LagKernel


class Windows(NamedTuple):
    """What they cut off is exp(-`depth`); a shell has `samples` along each half axis."""

    depth: float
    samples: int

    @classmethod
    def for_depth(cls, depth: float) -> "Windows":
        """Return those with just the samples that resolve a window's inner edge."""
        return cls(depth, math.ceil(2.35 * depth))

    def over(self, lags: Sequence[Any], box: Floats) -> Floats:
        """Return a window that falls from one at lag zero to nothing at the box's half sides."""
        edges = [np.abs(lag) / half - 0.5 for lag, half in zip(lags, box, strict=True)]
        return outer([special.erfc(2 * math.sqrt(self.depth) * edge) / 2 for edge in edges])


class _Shell(NamedTuple):
    steps: Floats
    lags: list[Floats]
    table: Floats


class Spectrum:
    """The `core`, a table on the given lags, and the shells around it."""

    def __init__(
        self, kernel: LagKernel, folding: Folding, lags: Sequence[Any], windows: Windows
    ) -> None:
        self._folding = folding
        # Boxes of the kernel's own proportions resolve it equally well along each axis.
        ranges = kernel.axis_ranges(0.01)
        box = ranges * np.min([np.abs(lag).max() for lag in lags] / ranges)
        self.core = kernel(lags) * windows.over(lags, box)
        self._shells = list(self._cut(kernel, box, windows))

    def add_shells(self, density: Floats, frequencies: Sequence[Floats]) -> None:
        """Add the shells' part of the density on a tensor product of frequencies, in place."""
        for steps, lags, table in self._shells:
            gains = list(map(_gain, frequencies, steps))
            held = [np.flatnonzero(gain) for gain in gains]
            matrices = self._folding.matrices(list(map(np.take, frequencies, held)), lags)
            part = along_axes(matrices, table).real
            density[np.ix_(*held)] += part * outer(list(map(np.take, gains, held)))

    def _cut(self, kernel: LagKernel, box: Floats, windows: Windows) -> Iterator[_Shell]:
        while box.min() < ENDLESS:
            inner, box = box, 2 * box
            steps = np.maximum(1, box / windows.samples)
            pairs = zip(steps, box, strict=True)
            lags = self._folding.sides([step * np.arange(half // step + 1) for step, half in pairs])
            values, within = kernel(lags), windows.over(lags, inner)
            faint = (
                np.abs(values * (1 - within)).max() < math.exp(4 - windows.depth) * kernel.variance
            )
            if faint and steps.min() > 1:
                return
            yield _Shell(steps, lags, values * (windows.over(lags, box) - within) * steps.prod())


def _gain(frequencies: Floats, step: float) -> Floats:
    """Fade out below the highest frequency that samples `step` apart can tell."""
    if step == 1:
        return np.ones(len(frequencies))
    share = np.abs(frequencies) * step / np.pi
    return np.where(share < 1.1, special.erfc((share - 0.9) / 0.06) / 2, 0)
