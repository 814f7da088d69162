"""A fixed set of waves, and the variances with which they make a kernel's covariance."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from fes_mpi.core.arrays import Floats, Integers
from fes_mpi.priors.embedding import along_axes, outer
from fes_mpi.priors.wave_modes import Level, wavenumbers
from fes_mpi.priors.waves.bands import Band
from fes_mpi.priors.waves.folding import Folding, both_sides
from fes_mpi.priors.waves.lags import LagKernel
from fes_mpi.priors.waves.spectrum import Spectrum, Windows


class WaveSet:
    """Short waves of even `periods`, and long ones of `frequencies` from zero up along each axis.

    Either may be empty. Their variances are one flat vector: the folded table of the short waves,
    and then that of the long ones.
    """

    def __init__(
        self, folding: Folding, periods: Sequence[int], frequencies: Sequence[Floats]
    ) -> None:
        self.folding, self.periods, self.frequencies = folding, tuple(periods), list(frequencies)
        self._counts = tuple(2 * len(axis) - 1 for axis in frequencies)
        self._short_shape = tuple(map(len, folding.periodic(periods))) if periods else (0,)
        self._long_shape = tuple(map(len, folding.sides(frequencies))) if frequencies else (0,)
        self._short = math.prod(self._short_shape)

    def places(self) -> Integers:
        """Return the place in the variances of each wave, in the order of `SpectralBasis`."""
        return self._places(lambda counts: list(map(wavenumbers, counts)))

    @cached_property
    def multiplicities(self) -> Floats:
        """The number of waves that have each of the variances."""
        size = self._short + math.prod(self._long_shape)
        return np.bincount(self.places(), minlength=size).astype(float)

    def levels(self, variances: Floats) -> tuple[Level | None, Level | None]:
        """Return the short and the long waves, as `wave_basis` takes them."""
        amplitudes = np.sqrt(variances)[self.places()]
        split = math.prod(self.periods) if self.periods else 0
        short = [2 * np.pi / period * wavenumbers(period) for period in self.periods]
        long = list(map(both_sides, self.frequencies))
        return (
            Level(short, amplitudes[:split]) if short else None,
            Level(long, amplitudes[split:]) if long else None,
        )

    def on_lattice(self, lags: Sequence[Integers]) -> Callable[[Floats], Floats]:
        """Return a function from variances to the covariance on a tensor product of lags."""
        folding = self.folding
        places = folding.places(np.ix_(*lags), self.periods) if self.periods else None
        long = folding.sides(self.frequencies) if self.frequencies else []
        matrices = folding.matrices(lags, long) if long else []

        # An oblique table holds some pairs of opposite waves twice, and only one place counts.
        counted = self._places(folding.periodic) if folding.oblique else slice(None)

        def covariance(variances: Floats) -> Floats:
            short, rest = np.split(variances[counted], [self._short])
            table = np.zeros([len(lag) for lag in lags])
            if places is not None:
                table += folding.transform(short.reshape(self._short_shape)).take(places)
            if long:
                table += along_axes(matrices, rest.reshape(self._long_shape)).real
            return table

        return covariance

    def at_lags(self, lags: Integers) -> Callable[[Floats], Floats]:
        """Return a function from variances to the covariance (...) at lags (d, ...) of any sign."""
        lags = lags * np.where(lags[-1] < 0, -1, 1) if self.folding.oblique else np.abs(lags)
        axes, indices = zip(*(np.unique(lag, return_inverse=True) for lag in lags), strict=True)
        lattice = self.on_lattice(axes)
        return lambda variances: lattice(variances)[indices]

    def _places(self, steps_of: Callable[[Sequence[int]], list[Integers]]) -> Integers:
        parts = [
            start + self.folding.places(np.ix_(*steps_of(counts)), counts)
            for start, counts in ((0, self.periods), (self._short, self._counts))
            if counts
        ]
        return np.concatenate(parts, axis=None)


class Plan(NamedTuple):
    """The periods of the short waves, the long waves' bands, and how the spectrum is computed."""

    periods: tuple[int, ...]
    bands: tuple[Band, ...]
    windows: Windows

    @property
    def counts(self) -> list[int]:
        """The number of long waves along each axis."""
        return [2 * band.size - 1 for band in self.bands]

    @property
    def size(self) -> int:
        """The number of waves."""
        return sum(math.prod(counts) for counts in (self.periods, self.counts) if counts)


class Decomposition:
    """Splits kernels on a grid of this shape among the waves of a plan."""

    def __init__(self, plan: Plan, shape: tuple[int, ...], folding: Folding) -> None:
        self._plan, self._shape, self._folding = plan, shape, folding
        nodes = [band.nodes() for band in plan.bands]
        self.waves = WaveSet(folding, plan.periods, [frequencies for frequencies, _ in nodes])
        self._factors = [factors for _, factors in nodes]
        self._core_lags = folding.periodic(plan.periods or [2 * count for count in shape])
        self._grid_lags = folding.sides([np.arange(count) for count in shape])

    def variances(self, kernel: LagKernel) -> Floats:
        """Return the waves' variances, as a flat vector."""
        spectrum = Spectrum(kernel, self._folding, self._core_lags, self._plan.windows)
        parts = [self._short(spectrum)] if self._plan.periods else []
        if self._plan.bands:
            parts.append(self._long(spectrum))
        # Only rounding makes a covariance's negative, and its size varies less than its sign.
        variances = np.abs(np.concatenate(parts, axis=None))
        # A long kernel's error is mostly one in the variance.
        return variances * (kernel.variance / (self.waves.multiplicities @ variances))

    def errors(self, kernel: LagKernel, variances: Floats) -> tuple[float, float]:
        """Return the largest error at any lag, over the variance, and that between neighbours.

        The latter is relative to the variance of their difference, which a PDE feels, or to that in
        a field as smooth as the grid is long.
        """
        wanted = kernel(self._grid_lags)
        error = self._on_grid(variances) - wanted
        origin, rough = (0,) * error.ndim, []
        for neighbour, count in zip(np.eye(error.ndim, dtype=int), self._shape, strict=True):
            scale = max(kernel.variance - wanted[*neighbour], 10 * kernel.variance / count**2)
            rough.append(abs(error[origin] - error[*neighbour]) / scale)
        return float(np.abs(error).max() / kernel.variance), float(max(rough))

    @cached_property
    def _on_grid(self) -> Callable[[Floats], Floats]:
        return self.waves.on_lattice(self._grid_lags)

    @cached_property
    def _core_matrices(self) -> list[Any]:
        return self._folding.matrices(self._folding.sides(self.waves.frequencies), self._core_lags)

    def _short(self, spectrum: Spectrum) -> Floats:
        periods, bands = self._plan.periods, self._plan.bands
        frequencies = [2 * np.pi / p * k for k, p in zip(self._core_lags, periods, strict=True)]
        density = self._folding.transform(spectrum.core)
        spectrum.add_shells(density, frequencies)
        if bands:
            density *= 1 - outer(list(map(Band.passed, bands, frequencies)))
        return density / math.prod(periods)

    def _long(self, spectrum: Spectrum) -> Floats:
        density = along_axes(self._core_matrices, spectrum.core).real
        spectrum.add_shells(density, self._folding.sides(self.waves.frequencies))
        return density * outer(self._folding.sides(self._factors, 1))
