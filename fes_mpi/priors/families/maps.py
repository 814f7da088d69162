"""The map T as a function of the hyperparameters. It is lower triangular."""

import math
from dataclasses import dataclass

import numpy as np

from fes_mpi.core.arrays import Floats, Integers, NamedArrays
from fes_mpi.priors.families.roots import Root, TriangularRoot, WaveRoot
from fes_mpi.priors.families.spline import Spline

#: The least ratio of a wave's share of the variance to its average.
#: It keeps T well conditioned.
LEAST_RATIO = 1e-8


@dataclass(frozen=True, eq=False)
class TriangularMaps:
    """Interpolated Cholesky factors."""

    spline: Spline

    @property
    def size(self) -> int:
        """The number of coordinates."""
        return math.isqrt(2 * self.spline.coefficients.shape[-1])

    def arrays(self) -> NamedArrays:
        """Return the spline's."""
        return self.spline.arrays()

    def at(self, values: Floats) -> Root:
        """Return T at values (p,); beyond the range that it covers, T stays as at the end."""
        return TriangularRoot(self.spline(values))

    def leading(self, count: int) -> "TriangularMaps":
        """Return the maps of the first `count` coordinates, without a copy."""
        return TriangularMaps(self.spline.of(slice(packed_size(count))))


@dataclass(frozen=True, eq=False)
class WaveMaps:
    """Interpolated variances of waves, and a Cholesky factor for those that the basis rotates.

    Attributes
    ----------
    spline
        It gives a table of the waves' shares of the variance, the logarithm of the variance, and
        the packed factor. All are relative to the basis's.
    places
        The place of each coordinate in that table, shape (size,).
    block
        The coordinates that belong to the factor instead, ascending.
    in_logs
        Whether the table holds the ratios' logarithms.
    """

    spline: Spline
    places: Integers
    block: Integers
    in_logs: bool

    @classmethod
    def restore(cls, spline: Spline, arrays: NamedArrays) -> "WaveMaps":
        """Return the maps on stored arrays, without copying them."""
        in_logs = bool(arrays["family_in_logs"][0])
        return cls(spline, arrays["family_places"], arrays["family_block"], in_logs)

    @property
    def size(self) -> int:
        """The number of coordinates."""
        return len(self.places)

    @property
    def table_size(self) -> int:
        """The number of ratios."""
        return self.spline.coefficients.shape[-1] - packed_size(len(self.block)) - 1

    def arrays(self) -> NamedArrays:
        """Return what `restore` needs, and the spline's."""
        own = {"places": self.places, "block": self.block, "in_logs": np.array([self.in_logs], int)}
        return self.spline.arrays() | {f"family_{name}": array for name, array in own.items()}

    def parts(self, values: Floats) -> tuple[Floats, TriangularRoot]:
        """Return the ratios and the factor at values (p,)."""
        return wave_parts(self.spline(values), self.table_size, self.in_logs)

    def at(self, values: Floats) -> Root:
        """Return T at values (p,); beyond the range that it covers, T stays as at the end."""
        ratios, triangle = self.parts(values)
        return WaveRoot(np.sqrt(ratios, out=ratios).take(self.places), self.block, triangle)

    def leading(self, count: int) -> "WaveMaps":
        """Return the maps of the first `count` coordinates."""
        block = self.block[self.block < count]
        used, places = np.unique(self.places[:count], return_inverse=True)
        entries = np.append(used, self.table_size + np.arange(1 + packed_size(len(block))))
        return WaveMaps(self.spline.of(entries), places, block, self.in_logs)


#: The maps of some leading coordinates, or of all: `size`, and `at`.
LeadingFamily = TriangularMaps | WaveMaps


def packed_size(count: int) -> int:
    """Return the number of entries in a triangle with this many rows."""
    return count * (count + 1) // 2


def wave_parts(entries: Floats, table_size: int, in_logs: bool) -> tuple[Floats, TriangularRoot]:
    """Split a vector of the spline of `WaveMaps` into the variances' ratios and the factor."""
    table = entries[:table_size]
    ratios = np.exp(table) if in_logs else np.maximum(table, LEAST_RATIO)
    ratios *= math.exp(entries[table_size])
    return ratios, TriangularRoot(entries[table_size + 1 :])
