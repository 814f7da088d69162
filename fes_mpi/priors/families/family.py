"""A family as it is used and stored."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fes_mpi.core.arrays import Floats, Integers, NamedArrays
from fes_mpi.priors.basis_choice import Basis
from fes_mpi.priors.families.roots import Root, TriangularRoot
from fes_mpi.priors.families.spline import Spline


class TriangularMaps:
    """The map T at any values, as interpolated Cholesky factors."""

    def __init__(self, spline: Spline) -> None:
        self._spline = spline
        self.size = math.isqrt(2 * spline.coefficients.shape[-1])

    def arrays(self) -> NamedArrays:
        """Return what `restore_leading` needs."""
        return self._spline.arrays()

    def at(self, values: Floats) -> Root:
        """Return T at values (p,); beyond the range that it covers, T stays as at the end."""
        return TriangularRoot(self._spline(values))

    def leading(self, count: int) -> "TriangularMaps":
        """Return the maps of the first `count` coordinates."""
        kept = self._spline.coefficients[..., : count * (count + 1) // 2]
        return TriangularMaps(Spline(self._spline.nodes, np.ascontiguousarray(kept)))


LeadingFamily = TriangularMaps


@dataclass(frozen=True, eq=False)
class Family:
    """A basis, and the maps of its coordinates that give each covariance of a range.

    Attributes
    ----------
    basis
        It has about the prior's average covariance.
    error
        The largest error that was measured in a covariance, as a share of the variance, over the
        whole range. It includes what `modes` dropped.
    """

    basis: Basis
    maps: LeadingFamily
    error: float

    def arrays(self) -> NamedArrays:
        """Return what `restore_family` needs beside the basis."""
        return {**self.maps.arrays(), "family_error": np.array([self.error])}

    def at(self, values: Floats) -> Root:
        """Return T at values (p,); beyond the range that it covers, T stays as at the end."""
        return self.maps.at(values)

    def leading(self, count: int) -> LeadingFamily:
        """Return the maps of `count` or more leading coordinates, which depend on no others."""
        return self.maps.leading(count)

    def covariance(self, cells: Integers) -> Callable[[Floats], Floats]:
        """Return a function from values (p,) to the family's covariance (m, m) among m cells."""
        rows = self.basis.rows(cells)

        def among_cells(values: Floats) -> Floats:
            factor = self.at(values).transposed(rows)
            return factor @ factor.T

        return among_cells


def restore_leading(arrays: NamedArrays) -> LeadingFamily:
    """Return the maps on the result of their `arrays`, without copying it."""
    return TriangularMaps(Spline.restore(arrays))


def restore_family(arrays: NamedArrays, basis: Basis) -> Family:
    """Return the family on the result of `Family.arrays`, without copying it."""
    return Family(basis, restore_leading(arrays), float(arrays["family_error"][0]))
