"""Read a series in chunks of bounded size, and accumulate statistics over them."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Protocol, Self

import numpy as np

from fes_mpi.core.arrays import Floats, Integers

#: The most values in a chunk, unless one draw of one walker has more.
CHUNK_VALUES = 2**21


class Series(Protocol):
    """A (draw, walker, ...) array on disk."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    def read(self, start: int = 0, stop: int | None = None, walkers: slice = ...) -> Floats: ...


class Mapped:
    """A series with a function applied to each entry, whose result has the shape `entry`."""

    def __init__(
        self, series: Series, function: Callable[[Floats], Floats], entry: tuple[int, ...]
    ) -> None:
        self._series, self._function = series, function
        self.shape = (*series.shape[:2], *entry)

    @classmethod
    def to_columns(cls, series: Series, columns: Sequence[int]) -> Self:
        """Some columns of a series, by their flat indices."""
        return cls(series, lambda values: values[..., list(columns)], (len(columns),))

    def read(self, start: int = 0, stop: int | None = None, walkers: slice = slice(None)) -> Floats:
        """Read the source in chunks, since its entries may be far larger."""
        draws, some = range(self.shape[0])[start:stop], range(self.shape[1])[walkers]
        values = np.empty((len(draws), len(some), math.prod(self.shape[2:])))
        for chunk in chunks(Part(self._series, draws, some)):
            values[chunk.draws, chunk.walkers] = self._function(chunk.values)
        return values.reshape(len(draws), len(some), *self.shape[2:])


class Part:
    """Evenly spaced draws of consecutive walkers of a series."""

    def __init__(self, series: Series, draws: range, walkers: range) -> None:
        self._series, self._draws, self._walkers = series, draws, walkers
        self.shape = (len(draws), len(walkers), *series.shape[2:])

    def read(self, start: int = 0, stop: int | None = None, walkers: slice = slice(None)) -> Floats:
        """Read at least one draw."""
        draws, some = self._draws[start:stop], self._walkers[walkers]
        walkers = slice(some.start, some.stop)
        if draws.step == 1:
            return self._series.read(draws.start, draws.stop, walkers)
        return np.concatenate([self._series.read(draw, draw + 1, walkers) for draw in draws])


@dataclass(frozen=True)
class Chunk:
    """Whole draws of a series, or some walkers of one draw; `values` is (draw, walker, column)."""

    draws: slice
    walkers: slice
    values: Floats

    @property
    def rows(self) -> Floats:
        """The values as (draw * walker, column)."""
        return self.values.reshape(-1, self.values.shape[2])


def chunks(series: Series, draws: int | None = None) -> Iterator[Chunk]:
    """Yield a series, or its first `draws`, in order and with its trailing axes flattened."""
    length, walkers, *shape = series.shape
    length = length if draws is None else min(length, draws)
    columns = math.prod(shape)
    rows = max(1, CHUNK_VALUES // max(columns, 1))
    draw_step, walker_step = max(1, rows // walkers), min(rows, walkers)
    for start in range(0, length, draw_step):
        stop = min(start + draw_step, length)
        for first in range(0, walkers, walker_step):
            some = slice(first, min(first + walker_step, walkers))
            values = np.asarray(series.read(start, stop, some), dtype=float)
            yield Chunk(slice(start, stop), some, values.reshape(*values.shape[:2], columns))


class Moments:
    """The mean and variance of each column, merged by Chan, Golub and LeVeque's formula."""

    def __init__(self, columns: int) -> None:
        self.count = 0
        # Sums about the first row lose no digits to an offset, and are zero for a constant.
        self._origin = np.full(columns, np.nan)
        self._mean = np.zeros(columns)
        self._squares = np.zeros(columns)

    def add(self, rows: Floats) -> None:
        """Take in (row, column) values."""
        if self.count == 0:
            self._origin = rows[0].copy()
        centred = rows - self._origin
        mean = centred.mean(axis=0)
        centred -= mean
        step = mean - self._mean
        share = len(rows) / (self.count + len(rows))
        self._squares += np.einsum("rc,rc->c", centred, centred) + step**2 * (self.count * share)
        self._mean += step * share
        self.count += len(rows)

    @property
    def mean(self) -> Floats:
        """(column,); NaN before the first row."""
        return self._origin + self._mean

    @property
    def sd(self) -> Floats:
        """(column,); NaN before the second row."""
        return np.sqrt(self._squares / (self.count - 1 if self.count > 1 else np.nan))


class Subsample:
    """At most `most` evenly spaced (draw, walker) rows of a series: all, if it has no more.

    Attributes
    ----------
    rows : (row, column)
        In the order of the draws. Series of one length and one `most` keep the same rows.
    """

    def __init__(self, shape: tuple[int, ...], most: int, columns: Integers | None = None) -> None:
        draws, self._walkers, *rest = shape
        self._columns = np.arange(math.prod(rest)) if columns is None else columns
        self._stride = max(1, math.ceil(draws * self._walkers / most))
        while math.gcd(self._stride, self._walkers) > 1:  # or some walkers would never be seen
            self._stride += 1
        self.rows = np.empty((math.ceil(draws * self._walkers / self._stride), len(self._columns)))

    def add(self, chunk: Chunk) -> None:
        """Keep this chunk's share of the rows."""
        first = chunk.draws.start * self._walkers + chunk.walkers.start
        kept = chunk.rows[-first % self._stride :: self._stride]
        at = -(-first // self._stride)
        self.rows[at : at + len(kept)] = kept[:, self._columns]


def evenly_spaced(size: int, most: int) -> Integers:
    """Return at most `most` indices that spread from 0 to ``size - 1``."""
    return np.linspace(0, size - 1, min(size, most)).round().astype(np.int64)


def subsample(series: Series, most: int, columns: Integers | None = None) -> Floats:
    """Return at most `most` evenly spaced rows of a series, as (row, column)."""
    sample = Subsample(series.shape, most, columns)
    for chunk in chunks(series):
        sample.add(chunk)
    return sample.rows


def pointwise_moments(series: Series, sample: Subsample | None = None) -> tuple[Floats, Floats]:
    """Return the mean and sd over draws and walkers, and fill `sample` on the way."""
    shape = series.shape[2:]
    moments = Moments(math.prod(shape))
    for chunk in chunks(series):
        moments.add(chunk.rows)
        if sample is not None:
            sample.add(chunk)
    return moments.mean.reshape(shape), moments.sd.reshape(shape)
