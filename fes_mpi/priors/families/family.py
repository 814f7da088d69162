"""A family as it is used and stored."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fes_mpi.core.arrays import Floats, Integers, NamedArrays
from fes_mpi.priors.basis_choice import Basis
from fes_mpi.priors.families.maps import LeadingFamily, TriangularMaps, WaveMaps
from fes_mpi.priors.families.roots import Root
from fes_mpi.priors.families.spline import Spline
from fes_mpi.priors.spectral import SpectralBasis
from fes_mpi.priors.waves.folding import Folding
from fes_mpi.priors.waves.wave_set import WaveSet


class Seen(NamedTuple):
    """The first k columns (m, k) of the map from z to m cells, and the others' covariance (m, m).

    That is None if there are no others.
    """

    leading: Floats
    rest: Floats | None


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

    def seen_at(self, cells: Integers, leading_rows: Floats) -> Callable[[Floats], Seen]:
        """Return a function from values (p,) to how the field at m cells depends on z.

        `leading_rows`, shape (m, k), are the first columns of ``basis.rows(cells)``.
        """
        rows, count = self.basis.rows(cells), leading_rows.shape[1]

        def seen(values: Floats) -> Seen:
            leading, rest = np.hsplit(self.at(values).transposed(rows), [count])
            return Seen(leading, rest @ rest.T if rest.size else None)

        return seen

    def covariance(self, cells: Integers) -> Callable[[Floats], Floats]:
        """Return a function from values (p,) to the family's covariance (m, m) among m cells."""
        seen = self.seen_at(cells, np.empty((len(cells), 0)))
        return lambda values: np.asarray(seen(values).rest)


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

    def seen_at(self, cells: Integers, leading_rows: Floats) -> Callable[[Floats], Seen]:
        """See `Family`. A call takes one transform, however many the cells."""
        count = leading_rows.shape[1]
        stationary, rows = self._stationary(cells), self.basis.rotated_rows(cells)
        places, block = self.maps.places[:count], self.maps.block[self.maps.block < count]

        def seen(values: Floats) -> Seen:
            ratios, triangle = self.maps.parts(values)
            early, late = np.hsplit(triangle.transposed(rows), [len(block)])
            leading = leading_rows * np.sqrt(ratios[places])
            leading[:, block] = 0
            rest = stationary(ratios) - leading @ leading.T + late @ late.T
            leading[:, block] = early
            return Seen(leading, rest if count < self.maps.size else None)

        return seen

    def _stationary(self, cells: Integers) -> Callable[[Floats], Floats]:
        """Return a function from the ratios to the covariance (m, m) of the unrotated waves."""
        basis, maps, stored = self.basis, self.maps, self.basis.arrays()
        folding = Folding(len(basis.shape), "oblique" in stored)
        waves = WaveSet(folding, [int(p) for p in stored["periods"] if p], self.frequencies)
        variances = np.zeros(maps.table_size)
        variances[maps.places[stored["ranks"]]] = stored["amplitudes"] ** 2
        variances[maps.places[maps.block]] = 0
        places = np.array(np.unravel_index(cells, basis.shape))
        at_lags = waves.at_lags(places[:, :, None] - places[:, None])
        return lambda ratios: at_lags(ratios * variances)


def restore_family(arrays: NamedArrays, basis: Basis) -> Family:
    """Return the family on the result of `Family.arrays`, without copying it."""
    spline, error = Spline.restore(arrays), float(arrays["family_error"][0])
    if not isinstance(basis, SpectralBasis):
        return Family(basis, TriangularMaps(spline), error)
    frequencies = [arrays[name] for name in sorted(arrays) if name.startswith("family_frequencies")]
    return WaveFamily(basis, WaveMaps.restore(spline, arrays), error, frequencies)
