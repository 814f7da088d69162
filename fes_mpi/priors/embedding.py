"""Write a stationary covariance on a grid as a sum of independent waves.

Circulant embedding makes the field periodic on a grid that is padded by the kernel's range. A long
range would multiply the coordinates many times over. So the longest waves get a long period of
their own, on which they are few; what is left of the kernel has a short range and needs little
padding. The sum is stationary, so comparing it with the kernel at every lag checks every pair of
cells, those at the boundary too.

Lengths are counted in cells. A table holds the lags or wavenumbers from zero up; the others mirror
them.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from scipy import fft, special

from fes_mpi.core.arrays import Floats
from fes_mpi.core.memory import require_memory

#: From the lags along each axis to the covariance on their tensor product.
LagTable = Callable[[Sequence[Floats]], Floats]

#: An embedding with more coordinates than this many for each cell is refused.
MOST_GROWTH = 24

_WAVENUMBERS = (4, 6, 8, 12, 16, 24, 32, 48, 64, 96)
_TABLE_ENTRIES = 8e6
_ROUNDING = 1e-13


class Waves(NamedTuple):
    """Variances of the waves with 0, 1, 2... cycles in `periods` cells along each axis."""

    periods: tuple[int, ...]
    variances: Floats

    def covariance(self, lags: Sequence[Any]) -> Floats:
        """Return the covariance of long waves, which come in pairs of opposite wavenumber."""
        matrices = [
            _cosines(lag, np.arange(count), period)
            for lag, count, period in zip(lags, self.variances.shape, self.periods, strict=True)
        ]
        return along_axes(matrices, self.variances)


class Embedding(NamedTuple):
    """The waves of a fast transform, and the long waves if the kernel needs any."""

    short: Waves
    long: Waves | None

    def covariance(self, shape: tuple[int, ...]) -> Floats:
        """Return the covariance at every lag of a grid."""
        lags = [np.arange(count) for count in shape]
        wrapped = [np.minimum(r, p - r) for r, p in zip(lags, self.short.periods, strict=True)]
        table = fft.dctn(self.short.variances, type=1)[np.ix_(*wrapped)]
        return table + self.long.covariance(lags) if self.long else table


class _Plan(NamedTuple):
    """Long waves, and the range and the period along each axis of what they leave."""

    long: Waves | None
    ranges: list[float]
    periods: tuple[int, ...]

    @property
    def size(self) -> int:
        long = math.prod(2 * n - 1 for n in self.long.variances.shape) if self.long else 0
        return math.prod(self.periods) + long


def embed(kernel: LagTable, shape: tuple[int, ...], tolerance: float) -> Embedding | None:
    """Return the cheapest embedding found whose error is at most `tolerance` of the variance."""
    most, wanted = MOST_GROWTH * math.prod(shape), None
    plans = [plan for plan in _plans(kernel, shape, tolerance) if plan.size <= most]
    for plan in sorted(plans, key=lambda plan: _cost(plan, shape)):
        require_grid_memory(shape, plan.size + _matrix_entries(plan, shape) / 4)
        if wanted is None:  # Not before a refusal, since a table over a huge grid takes long.
            wanted = kernel([np.arange(count, dtype=float) for count in shape])
        embedding = Embedding(_short_waves(kernel, plan), plan.long)
        if _agree(embedding.covariance(shape), wanted, tolerance):
            return embedding
    return None


def require_grid_memory(shape: tuple[int, ...], coordinates: float) -> None:
    """Refuse a grid prior with this many coordinates if setting it up cannot fit."""
    require_memory(
        80 * coordinates,
        f"A prior on {' x '.join(map(str, shape))} cells",
        "Put the prior on a coarser grid, and interpolate in the forward model.",
    )


def along_axes(matrices: Sequence[Floats], table: Floats) -> Floats:
    """Apply one matrix along each axis of a table."""
    for matrix in matrices:  # Each product moves the first axis to the end.
        table = (table.reshape(len(table), -1).T @ matrix.T).reshape(*table.shape[1:], -1)
    return table


def outer(vectors: Sequence[Floats]) -> Floats:
    """Return the tensor product of vectors."""
    return reduce(np.multiply.outer, vectors)


def _plans(kernel: LagTable, shape: tuple[int, ...], tolerance: float) -> Iterator[_Plan]:
    """Yield plans from lean to generous; only a full comparison tells which ones hold."""
    allowed = tolerance * kernel([np.zeros(1)] * len(shape)).item()
    far = [1e6 * count for count in shape]
    ranges = _ranges(kernel, far, allowed / (4 * len(shape)))
    if any(np.greater_equal(ranges, far)):
        return
    # Up to these lags, the periodic images of the long waves are negligible.
    clean = [max(count, reach / 3) for count, reach in zip(shape, ranges, strict=True)]
    periods = tuple(math.ceil(a + b) for a, b in zip(clean, ranges, strict=True))
    spectrum = _long_spectrum(kernel, periods, ranges)
    for long in [None, *(_low_pass(spectrum, most) for most in _WAVENUMBERS)]:
        rest = _without(kernel, long)
        for margin in (3, 15, 100):
            left = _ranges(rest, clean if long else far, allowed / margin)
            if long:  # A cut inside one wavelength would turn a faint smooth rest into noise.
                left = list(np.maximum(left, np.divide(periods, long.variances.shape)))
            yield _Plan(long, left, tuple(map(_padded, shape, left)))


def _padded(count: int, reach: float) -> int:
    """An even, fast period that keeps opposite sides apart and leaves room for the taper."""
    return 2 * fft.next_fast_len(math.ceil(max(count + reach, 2.5 * reach) / 2), real=True)


def _ranges(kernel: LagTable, limits: Sequence[float], threshold: float) -> list[float]:
    """Return, along each axis, the lag beyond which the kernel stays under the threshold."""
    ranges = []
    for axis, limit in enumerate(limits):
        lags = np.geomspace(1, limit, 2000)
        profile = kernel([lags if i == axis else np.zeros(1) for i in range(len(limits))]).ravel()
        last = np.flatnonzero(np.abs(profile) > threshold).max(initial=-1)
        ranges.append(float(lags[min(last + 1, len(lags) - 1)]))
    return ranges


def _long_spectrum(kernel: LagTable, periods: tuple[int, ...], ranges: list[float]) -> Waves:
    """Return the kernel's Fourier series at low wavenumbers, by a coarse trapezoid rule."""
    most = min(4096, int(_TABLE_ENTRIES ** (1 / len(periods))))
    lags, matrices = [], []
    for period, reach in zip(periods, ranges, strict=True):
        step = max(1.0, 1.6 * reach / most)
        lag = np.arange(0, 1.6 * reach + step, step, dtype=np.float64)
        wavenumbers = np.arange(min(_WAVENUMBERS[-1], math.ceil(period / step / 2)))
        weights = _taper(lag, reach, 1.6 * reach) * step / period
        lags.append(lag)
        matrices.append(_cosines(wavenumbers, lag, period) * weights)
    return Waves(periods, np.maximum(along_axes(matrices, kernel(lags)), 0))


def _low_pass(spectrum: Waves, most: int) -> Waves:
    """Keep the lowest wavenumbers. A smooth edge gives the rest of the kernel a short range."""
    counts = [min(most, count) for count in spectrum.variances.shape]
    edges = [special.erfc((np.arange(count) / count - 0.55) / 0.2) / 2 for count in counts]
    passed = outer([edge / edge[0] for edge in edges])
    return Waves(spectrum.periods, spectrum.variances[tuple(map(slice, counts))] * passed)


def _without(kernel: LagTable, long: Waves | None) -> LagTable:
    if long is None:
        return kernel
    return lambda lags: kernel(lags) - long.covariance(lags)


def _short_waves(kernel: LagTable, plan: _Plan) -> Waves:
    lags = [np.arange(period // 2 + 1, dtype=np.float64) for period in plan.periods]
    taper = outer([_taper(r, reach, r[-1]) for r, reach in zip(lags, plan.ranges, strict=True)])
    variances = fft.idctn(_without(kernel, plan.long)(lags) * taper, type=1)
    return Waves(plan.periods, np.maximum(variances, 0))


def _agree(achieved: Floats, wanted: Floats, tolerance: float) -> bool:
    """Compare covariances, and also the differences between neighbours, which a PDE feels."""
    error = achieved - wanted
    origin = (0,) * error.ndim
    for neighbour in map(tuple, np.eye(error.ndim, dtype=int)):
        roughness = wanted[origin] - wanted[neighbour]
        allowed = 10 * tolerance * roughness + _ROUNDING * wanted[origin]
        if abs(error[origin] - error[neighbour]) > allowed:
            return False
    return bool(np.abs(error).max() <= tolerance * wanted[origin])


def _cost(plan: _Plan, shape: tuple[int, ...]) -> float:
    """Roughly the time of one proposal, in units of what one coordinate takes."""
    products = 2 * math.prod(shape) * max(plan.long.variances.shape) if plan.long else 0
    return plan.size + _matrix_entries(plan, shape) / 8 + products / 600


def _matrix_entries(plan: _Plan, shape: tuple[int, ...]) -> int:
    return 2 * int(np.dot(shape, plan.long.variances.shape)) if plan.long else 0


def _cosines(rows: Any, columns: Any, period: int) -> Floats:
    """A cosine transform; every column but zero counts for its mirror image too."""
    return np.cos(2 * np.pi / period * np.outer(rows, columns)) * np.where(columns == 0, 1, 2)


def _taper(lags: Floats, start: float, stop: float) -> Floats:
    """Fall smoothly from one at `start` to zero at `stop`."""
    return special.erfc(6 * ((lags - start) / (stop - start) - 0.5)) / 2
