"""Variogram features: the part of the model that is quadratic in a field's local increments.

A PDE feels the roughness of its coefficients, much as an effective conductivity depends on the
variogram. That couples hundreds of modes, which a network learns only from very many calls; but it
is local in space, so that a few smooth weights for each lag describe it.
"""

import itertools
import math
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import spatial

from fes_mpi.core.arrays import Floats, Integers
from fes_mpi.mcmc.informed.surrogates.network import Singles
from fes_mpi.model.space import Space
from fes_mpi.priors import GaussianField

# Over all fields. They set the cost of a move and of a fit, whatever the mesh.
_SITES, _FEATURES = 640, 2400
_MOST_SITES_ALONG = 128
_MODES_PER_SITE = 2  # finer modes would only alias
_VALUES_AT_ONCE = 1 << 22


@dataclass(frozen=True)
class Variogram:
    """Weighted sums of the squares of the fields' values and increments at some sites.

    Attributes
    ----------
    sites : (coordinates, sites)
        Maps leading coordinates to the fields' deviations at the sites.
    partners : (lags, sites)
        For each lag, a permutation of the sites. The first row stands for the values themselves.
    weights, spread : (lags * sites, rank), (rank, outputs)
        The two factors of the weights.
    """

    sites: Singles
    partners: Integers
    weights: Singles
    spread: Singles

    def increments(self, x: Singles) -> Singles:
        """Return the terms that are squared at x, (..., n, coordinates): (..., lags, sites, n).

        With the points last, picking sites copies whole rows, which is several times faster.
        """
        values = self.sites.T @ x[..., : len(self.sites)].mT
        increments = values.take(self.partners, axis=-2)
        increments[..., 1:, :, :] -= values[..., np.newaxis, :, :]
        return increments

    def outputs(self, increments: Singles) -> Singles:
        """Return the sums, (..., n, outputs)."""
        return _flat(np.square(increments)).mT @ self.weights @ self.spread

    def pull_back(self, increments: Singles, weights: Singles) -> Singles:
        """Return the gradient in the coordinates of the outputs' weighted sum."""
        flat = self.weights @ (2 * self.spread @ weights.mT)
        flat *= _flat(increments)
        by_lag = flat.reshape(*flat.shape[:-2], *self.partners.shape, -1)
        at_sites = flat.take(self._sources, axis=-2).sum(axis=-3) - by_lag[..., 1:, :, :].sum(
            axis=-3
        )
        return at_sites.mT @ self.sites.T

    @cached_property
    def _sources(self) -> Integers:
        """For each lag and site, the flat index of the increment that has it as the partner."""
        lags, sites = self.partners.shape
        return self.partners.argsort(axis=1) + sites * np.arange(lags)[:, np.newaxis]


def _flat(terms: Singles) -> Singles:
    return terms.reshape(*terms.shape[:-3], -1, terms.shape[-1])


class _Pool(NamedTuple):
    """The smooth functions, (sites, features), that weigh one field's increments at one lag."""

    lag: int
    sites: slice
    functions: Singles
    length: int


class Lattice:
    """The features of which a `Variogram` is a linear combination.

    Attributes
    ----------
    groups : (features,)
        Equal for the features of one field at lags of one length.
    """

    def __init__(self, space: Space, leading: Integers, without: Collection[str] = ()) -> None:
        fields = {
            n: f
            for n, f in space.fields.items()
            if isinstance(f, GaussianField) and f.points is not None and n not in without
        }
        self._pools: list[_Pool] = []
        blocks, shifted, start = [], [], 0
        for name, field in fields.items():
            shape, chosen = _sites(field, _SITES // len(fields))
            own = slice(start, start := start + len(chosen))
            modes = leading - space.slices[name].start
            blocks.append(_values(field, modes, chosen))
            for lag, (length, shift, functions) in enumerate(
                _lags(shape, _FEATURES // len(fields))
            ):
                self._pools.append(_Pool(lag, own, functions, length))
                shifted.append(np.roll(np.arange(own.start, own.stop), -shift))
        partners = np.tile(np.arange(start), (1 + max((p.lag for p in self._pools), default=0), 1))
        for pool, row in zip(self._pools, shifted, strict=True):
            partners[pool.lag, pool.sites] = row
        sites = np.hstack([np.zeros((len(leading), 0), np.float32), *blocks])
        rows = 1 + np.flatnonzero(sites.any(axis=1)).max(initial=-1)
        self._unweighted = Variogram(
            sites[:rows].copy(), partners, *np.zeros((2, 0, 0), np.float32)
        )
        keys = [pool.sites.start * _SITES + pool.length for pool in self._pools]
        counts = [pool.functions.shape[1] for pool in self._pools]
        self.groups: Integers = np.repeat(np.unique(keys, return_inverse=True)[1], counts)

    @property
    def width(self) -> int:
        """How many leading coordinates the features read."""
        return len(self._unweighted.sites)

    def features(self, x: Singles) -> Singles:
        """Return the features, (n, features), of centred coordinates (n, at least width)."""
        if not self._pools:
            return x[:, :0]
        parts = []
        for rows in np.array_split(x, 1 + len(x) // 64):
            squares = np.square(self._unweighted.increments(rows))
            parts.append([squares[p.lag, p.sites].T @ p.functions for p in self._pools])
        return np.block(parts)

    def variogram(self, slopes: Floats, spread: Floats) -> Variogram:
        """Return the variogram that is ``features @ slopes @ spread``."""
        sites, partners = self._unweighted.sites, self._unweighted.partners
        weights, start = np.zeros((*partners.shape, slopes.shape[1]), np.float32), 0
        for pool in self._pools:
            own = slopes[start : (start := start + pool.functions.shape[1])]
            weights[pool.lag, pool.sites] = pool.functions @ own
        return Variogram(
            sites,
            partners,
            weights.reshape(partners.size, -1),
            spread.astype(np.float32, order="C"),
        )


def _sites(field: GaussianField, most: int) -> tuple[tuple[int, ...], Integers]:
    """Return the shape of a lattice over the field's domain, and the point nearest each node."""
    points = field.points
    assert points is not None
    ticks = [np.unique(column) for column in points.T]
    is_grid = math.prod(map(len, ticks)) == len(points)
    sizes = np.array([len(each) if is_grid else np.ptp(each) for each in ticks], dtype=float)
    counts = np.ones(len(ticks), dtype=int)
    limits = np.minimum([len(each) for each in ticks], _MOST_SITES_ALONG)
    while (spacings := sizes / counts * (counts < limits)).any():
        finer = counts + (np.arange(len(counts)) == spacings.argmax())
        if finer.prod() > min(most, len(points)):
            break
        counts = finer
    axes = []
    for each, count in zip(ticks, counts, strict=True):
        shares = (np.arange(count) + 0.5) / count
        axes.append(
            each[(shares * len(each)).astype(int)] if is_grid else each[0] + shares * np.ptp(each)
        )
    nodes = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))
    tree = spatial.KDTree(points, balanced_tree=False)
    return tuple(int(count) for count in counts if count > 1) or (1,), tree.query(nodes)[1]


def _values(field: GaussianField, modes: Integers, chosen: Integers) -> Singles:
    """Return each coordinate's effect at the chosen points. `modes` counts from the field's."""
    rows = np.flatnonzero((modes >= 0) & (modes < min(field.size, _MODES_PER_SITE * len(chosen))))
    values = np.zeros((len(modes), len(chosen)))
    for some in np.array_split(
        rows, min(len(rows), 1 + len(rows) * field.size // _VALUES_AT_ONCE) or 1
    ):
        z = np.zeros((len(some), field.size))
        z[np.arange(len(some)), modes[some]] = 1
        values[some] = field.deviation(z).reshape(len(z), math.prod(field.shape))[:, chosen]
    return (values / (np.abs(values).max() or 1)).astype(np.float32)


def _lags(shape: tuple[int, ...], features: int) -> Iterator[tuple[int, int, Singles]]:
    """Yield each lag's length, its shift in the flat lattice, and the functions that weigh it."""
    nodes = np.indices(shape).reshape(len(shape), -1).T
    units = np.eye(len(shape), dtype=int)
    diagonals = [a + sign * b for a, b in itertools.combinations(units, 2) for sign in (1, -1)]
    lengths = [2**power for power in range(max(shape).bit_length() - 2)]
    lags = [(0, 0 * units[0]), *((n, n * way) for n in lengths for way in [*units, *diagonals])]
    lags = [(length, lag) for length, lag in lags if (np.abs(lag) < shape).all()]
    # Longer lags need fewer functions, as their increments vary more slowly.
    shares = np.array([(length or 2) ** -0.7 for length, _ in lags])
    counts = np.minimum(features / shares.sum(), len(nodes) / 2) * shares
    waves = nodes[np.argsort(np.square(nodes / shape).sum(axis=1), kind="stable")]
    strides = np.cumprod([1, *shape[:0:-1]])[::-1]
    for (length, lag), count in zip(lags, counts, strict=True):
        some = waves[: max(1, int(count))]
        cosines = np.cos(np.pi * ((nodes + 0.5 + lag / 2) / shape)[:, np.newaxis] * some).prod(
            axis=2
        )
        inside = ((nodes + lag >= 0) & (nodes + lag < shape)).all(axis=1, keepdims=True)
        functions = cosines * inside / np.sqrt(4 + np.square(some).sum(axis=1))
        yield length, int(lag @ strides), functions.astype(np.float32)
