"""A family as it is used and stored."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fes_mpi.core.arrays import Floats, Integers, NamedArrays
from fes_mpi.priors.basis_choice import Basis
from fes_mpi.priors.families.maps import LeadingFamily, TriangularMaps, WaveMaps
from fes_mpi.priors.families.roots import Root
from fes_mpi.priors.families.spline import Spline
from fes_mpi.priors.spectral import SpectralBasis
from fes_mpi.priors.waves.folding import Folding
from fes_mpi.priors.waves.wave_set import WaveSet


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
        """Return the maps of the first `count` coordinates, which depend on no others."""
        return self.maps if count >= self.maps.size else self.maps.leading(count)

    def covariance(self, cells: Integers) -> Callable[[Floats], Floats]:
        """Return a function from values (p,) to the family's covariance (m, m) among m cells."""
        rows = self.basis.rows(cells)

        def among_cells(values: Floats) -> Floats:
            factor = self.at(values).transposed(rows)
            return factor @ factor.T

        return among_cells


@dataclass(frozen=True, eq=False)
class WaveFamily(Family):
    """A family of waves on a grid, which is stationary but for its triangle's small error."""

    basis: SpectralBasis
    maps: WaveMaps
    #: Those of the long waves, from zero up along each axis.
    frequencies: list[Floats]

    def arrays(self) -> NamedArrays:
        """See `Family`."""
        named = {f"family_frequencies_{axis}": f for axis, f in enumerate(self.frequencies)}
        return super().arrays() | named

    def covariance(self, cells: Integers) -> Callable[[Floats], Floats]:
        """See `Family`. A call takes one transform, however many the cells."""
        basis, maps, stored = self.basis, self.maps, self.basis.arrays()
        folding = Folding(len(basis.shape), "oblique" in stored)
        waves = WaveSet(folding, [int(p) for p in stored["periods"] if p], self.frequencies)
        variances = np.zeros(maps.table_size)
        variances[maps.places[stored["ranks"]]] = stored["amplitudes"] ** 2
        variances[maps.places[maps.block]] = 0
        places = np.array(np.unravel_index(cells, basis.shape))
        stationary = waves.at_lags(places[:, :, None] - places[:, None])
        rows = basis.rotated_rows(cells)

        def among_cells(values: Floats) -> Floats:
            ratios, triangle = maps.parts(values)
            factor = triangle.transposed(rows)
            ratios *= variances
            return stationary(ratios) + factor @ factor.T

        return among_cells


def restore_family(arrays: NamedArrays, basis: Basis) -> Family:
    """Return the family on the result of `Family.arrays`, without copying it."""
    spline, error = Spline.restore(arrays), float(arrays["family_error"][0])
    if not isinstance(basis, SpectralBasis):
        return Family(basis, TriangularMaps(spline), error)
    frequencies = [arrays[name] for name in sorted(arrays) if name.startswith("family_frequencies")]
    return WaveFamily(basis, WaveMaps.restore(spline, arrays), error, frequencies)
