"""Tables over lags or frequencies, which leave out what symmetry gives."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import fft

from fes_mpi.core.arrays import Floats, Integers
from fes_mpi.priors.wave_modes import wavenumbers


class Folding(NamedTuple):
    """A table holds each axis from zero up, if the kernel is mirror-symmetric along each.

    An `oblique` kernel is only the same at opposite lags. Then all axes but the last go on with the
    negative side, as in a fast transform.
    """

    dimension: int
    oblique: bool

    @property
    def signed(self) -> list[bool]:
        """Whether each axis holds both sides."""
        return [self.oblique] * (self.dimension - 1) + [False]

    def sides(self, axes: Sequence[Any], sign: int = -1) -> list[Any]:
        """Continue axes from zero up to the sides that a table holds; `sign` 1 mirrors them."""
        pairs = zip(axes, self.signed, strict=True)
        return [both_sides(axis, sign) if signed else axis for axis, signed in pairs]

    def periodic(self, periods: Sequence[int]) -> list[Any]:
        """Return the lags, or the wavenumbers, that a table of these periods holds."""
        pairs = zip(periods, self.signed, strict=True)
        return [wavenumbers(p) if signed else np.arange(p // 2 + 1) for p, signed in pairs]

    def transform(self, table: Floats) -> Floats:
        """Return the Fourier sums of a periodic table, as another."""
        if not self.oblique:
            return fft.dctn(table, type=1, workers=1)
        return fft.irfftn(table, norm="forward", workers=1)[..., : table.shape[-1]]

    def matrices(self, rows: Sequence[Any], columns: Sequence[Any]) -> list[Any]:
        """Return the Fourier sums over `columns` along each axis. Their real part counts."""
        matrices = []
        for row, column, signed in zip(rows, columns, self.signed, strict=True):
            phases = np.outer(row, column)
            matrix = np.exp(1j * phases) if self.oblique else np.cos(phases)
            matrices.append(matrix if signed else matrix * np.where(column == 0, 1, 2))
        return matrices

    def places(self, steps: Sequence[Integers], counts: Sequence[int]) -> Integers:
        """Return where signed lags or wavenumbers lie in a flat table with these periods.

        The axes' `steps` are broadcast together. Opposite ones get the same place.
        """
        sizes = [n if signed else n // 2 + 1 for n, signed in zip(counts, self.signed, strict=True)]
        forth = [step % count for step, count in zip(steps, counts, strict=True)]
        back = [-step % count for step, count in zip(steps, counts, strict=True)]
        if not self.oblique:
            return np.asarray(np.ravel_multi_index(tuple(map(np.minimum, forth, back)), sizes))
        either = [
            np.where(way[-1] < sizes[-1], np.ravel_multi_index(way, sizes, mode="clip"), -1)
            for way in (tuple(forth), tuple(back))
        ]
        return np.maximum(*either)


def both_sides(axis: Any, sign: int = -1) -> Any:
    """Continue 0, a, b to 0, a, b, -b, -a."""
    return np.concatenate([axis, sign * axis[:0:-1]])
