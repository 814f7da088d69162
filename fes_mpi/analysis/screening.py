"""Find the slowest of very many quantities from each walker's mean and variance alone.

Over n draws with an IAT of tau, the walkers' means hold a share tau / n of the variance.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from fes_mpi.analysis.streaming import Part, Series, chunks
from fes_mpi.core.arrays import Floats
from fes_mpi.mcmc import logbook
from fes_mpi.storage.reader import StoredRun

#: The chance that any of the bounds on a set of quantities is too high.
_CHANCE = 1e-3
# A longer series is screened on evenly spaced draws, and a very wide one on some of the walkers.
_MOST_VALUES_READ, _LEAST_DRAWS, _MOST_DRAWS = 2**24, 32, 256
_MOST_VALUES_HELD, _LEAST_WALKERS = 2**21, 16


@dataclass(frozen=True)
class WalkerMoments:
    """Each walker's `means` and `variances`, (walker, column), over `draws` rows `step` apart."""

    means: Floats
    variances: Floats
    draws: int
    step: int = 1

    @cached_property
    def variance(self) -> Floats:
        """That of all walkers together, (column,)."""
        return self.variances.mean(axis=0) + self.means.var(axis=0)

    @cached_property
    def shares(self) -> Floats:
        """The share of each column's variance that lies between the walkers; 0 if unknown."""
        with np.errstate(all="ignore"):
            return np.nan_to_num(self.means.var(axis=0) / self.variance, posinf=0)

    def slowest(self) -> tuple[int, float]:
        """Return the slowest column, and a lower bound on its IAT in rows of the series."""
        walkers, columns = self.means.shape
        column = int(self.shares.argmax())
        if walkers < 2:
            return column, 0.0
        by_chance = special.chdtri(walkers - 1, _CHANCE / columns) / walkers
        # Less one, which is what independent draws would give, however far apart.
        return column, float(self.draws * self.shares[column] / by_chance - 1) * self.step

    def slowest_combination(self) -> tuple[float, float]:
        """Return the largest share along any direction, and a lower bound on the IAT there.

        It is for coordinates that are standard normal a priori. The bound rests on the largest
        singular value of a Gaussian matrix, which exceeds sqrt(rows) + sqrt(columns) + t with a
        chance below exp(-t^2 / 2).
        """
        walkers, columns = self.means.shape
        scaled = (self.means - self.means.mean(axis=0)) / np.sqrt(np.maximum(self.variance, 1))
        largest = np.linalg.norm(scaled, 2)
        by_chance = math.sqrt(walkers) + math.sqrt(columns) + math.sqrt(-2 * math.log(_CHANCE))
        halves = scaled[::2], scaled[1::2]
        share = max(_held_out_share(*halves), _held_out_share(*halves[::-1]))
        return share, float(self.draws * (largest / by_chance) ** 2)


def _held_out_share(choosing: Floats, judging: Floats) -> float:
    """Measure the spread of some walkers' means along the direction in which others' is widest.

    Among hundreds of directions, one walker that paused for a while would make a wide one alone.
    """
    if not len(choosing) or not len(judging):
        return 0.0
    widest = np.linalg.svd(choosing, full_matrices=False).Vh[0]
    return float(np.square(judging @ widest).mean())


def screen(series: Series) -> WalkerMoments:
    """Return the walkers' moments in a series with a draw, from a bounded part of it."""
    length, walkers, *shape = series.shape
    columns = math.prod(shape)
    walkers = min(walkers, max(_MOST_VALUES_HELD // columns, _LEAST_WALKERS))
    affordable = _MOST_VALUES_READ // (walkers * columns)
    step = 1
    if length > affordable:
        step = math.ceil(length / np.clip(affordable, _LEAST_DRAWS, _MOST_DRAWS))
    part = Part(series, range(0, length, step), range(walkers))
    # Sums about the first draw lose no digits to an offset, and are zero for a constant.
    origin = part.read(0, 1, slice(0, 1)).reshape(columns)
    sums, squares = np.zeros((2, walkers, columns))
    for chunk in chunks(part):
        centred = chunk.values - origin
        sums[chunk.walkers] += centred.sum(axis=0)
        squares[chunk.walkers] += np.einsum("dwc,dwc->wc", centred, centred)
    draws = part.shape[0]
    return WalkerMoments(sums / draws, squares / draws - (sums / draws) ** 2, draws, step)


def mode_moments(stored: StoredRun) -> dict[str, WalkerMoments]:
    """Return the moments of the coefficients of each field for which the run has noted them."""
    book = stored.state("logbook")
    if logbook.DRAWS not in book or stored.approximation:  # They are the chain's.
        return {}
    draws = int(book[logbook.DRAWS][0])
    return {
        name: WalkerMoments(book[key], book[logbook.SQUARES.format(name)] / draws, draws)
        for name in stored.fields
        if (key := logbook.MEANS.format(name)) in book
    }
