"""Find the cheapest waves that serve some kernels."""

import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np
from scipy import fft

from fes_mpi.core.arrays import Floats
from fes_mpi.priors.embedding import MOST_GROWTH, require_grid_memory
from fes_mpi.priors.waves.bands import Band
from fes_mpi.priors.waves.folding import Folding
from fes_mpi.priors.waves.lags import ENDLESS, LagKernel
from fes_mpi.priors.waves.spectrum import Windows
from fes_mpi.priors.waves.wave_set import Decomposition, Plan

# Up to so many waves are allowed beyond `MOST_GROWTH`, where a dense matrix would cost more.
_STILL_CHEAP = 2**20
_MOST_SHELL_ENTRIES = 2e6
# Factors on what a smooth, round kernel needs: a kink or a narrow ridge needs more.
_WIDER_BANDS = (1, 1.5, 2.5, 5)
_CLOSER_NODES = (0.7, 1, 1.4, 2, 3, 5, 8, 16)


def decompositions(kernels: Sequence[LagKernel], tolerance: float) -> Iterator[Decomposition]:
    """Yield those that match every kernel to `tolerance` of its variance, the cheapest first."""
    shape, hardest_first = kernels[0].shape, list(kernels)
    folding = Folding(len(shape), any(kernel.is_oblique() for kernel in kernels))
    ranges = np.max([kernel.ranges(tolerance / (2 * len(shape)), folding) for kernel in kernels], 0)
    if ranges.max() >= ENDLESS:
        return
    for plan in _Planner(shape, folding, ranges, tolerance).plans():
        require_grid_memory(shape, plan.size + _matrix_entries(plan, shape) / 2)
        decomposition = Decomposition(plan, shape, folding)
        for index, kernel in enumerate(hardest_first):
            error, between_neighbours = decomposition.errors(
                kernel, decomposition.variances(kernel)
            )
            if not (error <= tolerance and between_neighbours <= 10 * tolerance):
                hardest_first.insert(0, hardest_first.pop(index))
                break
        else:
            yield decomposition


class _Planner:
    """Plans for kernels that reach as far as `ranges`. Only a comparison tells which ones hold."""

    def __init__(
        self, shape: tuple[int, ...], folding: Folding, ranges: Floats, tolerance: float
    ) -> None:
        self._shape, self._folding, self._ranges = shape, folding, ranges
        self._depth = 1 - math.log(tolerance)
        cells = math.prod(shape)
        self._most = max(MOST_GROWTH * cells, min(cells**2 // 16, _STILL_CHEAP))

    def plans(self) -> list[Plan]:
        """Return the cheapest plan for each degree of care, by rising cost."""
        # Padding in the kernel's own proportions suits what a band leaves of it.
        scales = np.geomspace(0.02, 4, 24) * np.min(self._shape / self._ranges)
        choices = [[self._short_only(margin)] for margin in (1, 1.5)]
        for closer in _CLOSER_NODES:
            choices.append([self._long_only(closer)])
            for wider in _WIDER_BANDS:
                choices.append([self._both(s * self._ranges, wider, closer) for s in scales])
        allowed = [[plan for plan in plans if self._is_allowed(plan)] for plans in choices]
        cheapest = dict.fromkeys(min(plans, key=self._cost) for plans in allowed if plans)
        return sorted(cheapest, key=self._cost)

    def _short_only(self, margin: float) -> Plan:
        # A period that is too long to be allowed need not be exact.
        padding = np.minimum(margin * self._ranges, self._most)
        return Plan(self._periods(padding), (), self._windows(2 * margin**2))

    def _long_only(self, closer: float) -> Plan:
        bands = tuple(self._band(axis, 0, np.pi, closer) for axis in range(len(self._shape)))
        return Plan((), bands, self._windows(closer))

    def _both(self, padding: Floats, wider: float, closer: float) -> Plan:
        limits = wider * 2.9 * self._depth / padding
        bands = tuple(map(self._band, itertools.count(), padding, limits, itertools.repeat(closer)))
        return Plan(self._periods(padding), bands, self._windows(max(wider, closer)))

    def _band(self, axis: int, padding: float, limit: float, closer: float) -> Band:
        count, reach = self._shape[axis], self._ranges[axis]
        log_step = 5 / self._depth / closer
        even = Band(count + math.hypot(padding, reach * closer**0.2), limit, self._depth)
        graded = Band(count + padding, limit, self._depth, log_step, 5 / (log_step * reach))
        return min(even, graded, key=lambda band: band.size)

    def _periods(self, padding: Floats) -> tuple[int, ...]:
        halves = np.ceil((self._shape + padding) / 2)
        return tuple(2 * fft.next_fast_len(int(half), real=True) for half in halves)

    def _windows(self, closer: float) -> Windows:
        # What a window cuts off may come back as noise between cells, where little is allowed.
        least, dimension = Windows.for_depth(self._depth + 12), len(self._shape)
        most = (_MOST_SHELL_ENTRIES / 2 ** sum(self._folding.signed)) ** (1 / dimension)
        wanted = least.samples * closer * 2 ** (3 - dimension) / (2 if closer > 1 else 1)
        return least._replace(samples=max(least.samples, int(min(wanted, most))))

    def _is_allowed(self, plan: Plan) -> bool:
        return plan.size + _matrix_entries(plan, self._shape) / 16 <= self._most

    def _cost(self, plan: Plan) -> float:
        """Roughly the time of one proposal, in units of what one coordinate takes."""
        counts = plan.counts
        products = sum(
            math.prod(self._shape[: axis + 1]) * math.prod(counts[axis:])
            for axis in range(len(counts))
        )
        return plan.size + _matrix_entries(plan, self._shape) / 8 + products / 600


def _matrix_entries(plan: Plan, shape: tuple[int, ...]) -> int:
    return sum(map(math.prod, zip(shape, plan.counts, strict=False)))
