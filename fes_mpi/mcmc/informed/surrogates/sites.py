"""Setting up the `Reading` of a problem's facies. Its size does not grow with the mesh."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from fes_mpi.core.arrays import Floats, Integers
from fes_mpi.mcmc.informed.surrogates.reading import Affine, Cut, Reading, Rock, Values
from fes_mpi.model.centring import Centring
from fes_mpi.model.space import Space
from fes_mpi.priors import Facies, GaussianField

#: Of one facies, and half those of all. With more cells, each site is the mean of a block of them.
MOST_SITES = 1024
_MODES_PER_SITE = 2  # The rest blurs the thresholds.
_DRAWS = 24  # of the prior, which show the blocks, the blur and the values' sizes
_STEP = 0.5  # along a coordinate, over which a value is taken to be straight
_FARTHEST = 8.0  # for the threshold of a type that a cell never or always has
_WIDTH_PER_SD = 1.1  # of a ramp, over the sd that it stands for
_VALUES_AT_ONCE = 1 << 22


def facies_of(space: Space) -> dict[str, Facies]:
    """Return a problem's facies, but for those that are values of others."""
    every = {name: prior for name, prior in space.priors.items() if isinstance(prior, Facies)}
    inner = {x for facies in every.values() for x in facies.values if isinstance(x, str)}
    return {name: facies for name, facies in every.items() if name not in inner}


def reading_of(space: Space, leading: Integers) -> Reading | None:
    """Return it as a function of the `leading` centred coordinates; None if there are no facies."""
    if not (facies := facies_of(space)):
        return None
    builder = _Builder(space, leading, min(MOST_SITES, max(2 * MOST_SITES // len(facies), 1)))
    rocks = tuple(map(builder.rock, facies.values()))
    return Reading(tuple(builder.cuts.values()), rocks, np.zeros(len(space.scalars)))


class _Builder:
    """All is measured by calling the priors, so it holds whatever options those have."""

    def __init__(self, space: Space, leading: Integers, most_sites: int) -> None:
        self._most = most_sites
        self._space, self._leading, self.cuts = space, leading, dict[tuple, Cut]()
        self._centring = Centring(space, np.arange(space.size))
        self._usual = self._centring.at(np.zeros(space.size))
        self._origin = self._usual.apply(np.zeros(space.size))
        # The scalars are at their medians, so that a sampled sd does not pass for blur.
        self._draws = np.random.default_rng(0).standard_normal((_DRAWS, space.size))
        self._draws[:, self._centring.hyperparameters] = 0

    def rock(self, facies: Facies) -> Rock:
        """Return a facies, which is read by its logarithm if it is positive."""
        family, active = self._family(facies), facies.active
        latents = tuple(dict.fromkeys(member.latent for member in family))
        drawn = np.vstack([self._standardized(latent, self._draws) for latent in latents]).T
        cells = np.arange(len(drawn)) if active is None else np.flatnonzero(active)
        pooling = _pooling(drawn, cells, self._most)
        types = [self._of_type(x, value, self._draws) for x in family for value in x.values]
        types = [each[:, pooling.indices] if each.shape[1] > 1 else each for each in types]
        scaled = np.log if all((each > 0).all() for each in types) else np.asarray
        means, variances = np.array([(x.mean(), x.var()) for x in map(scaled, types)]).T
        unit = np.sqrt(means.var() + variances.mean()) or 1.0

        def values_of(facies: Facies, value: Any) -> Values:
            if inner := self._facies(value):
                return rock_of(inner)
            return self._affine(
                lambda z: _pooled(scaled(self._of_type(facies, value, z)) / unit, pooling),
                facies.behind(value),
            )

        def rock_of(facies: Facies) -> Rock:
            # The properties of one rock change together, so they share their cut.
            key = latents, facies.latent, facies.thresholds.tobytes()
            if key not in self.cuts:
                self.cuts[key] = self._cut(facies, pooling)
            return Rock(
                list(self.cuts).index(key), tuple(values_of(facies, x) for x in facies.values)
            )

        with np.errstate(all="ignore"):  # Inactive cells may hold anything.
            return rock_of(facies)

    def _facies(self, value: Any) -> Facies | None:
        prior = self._space.priors.get(value) if isinstance(value, str) else None
        return prior if isinstance(prior, Facies) else None

    def _family(self, facies: Facies) -> list[Facies]:
        """Return a facies, and those that are its values, and so on."""
        inner = filter(None, map(self._facies, facies.values))
        return [facies, *(member for each in inner for member in self._family(each))]

    def _of_type(self, facies: Facies, value: Any, z: Floats) -> Floats:
        slices = self._space.slices
        return _flat(facies.of_type(value, np.hstack([z[:, slices[x]] for x in facies.reads])))

    def _cut(self, facies: Facies, pooling: sparse.csr_array) -> Cut:
        space, name = self._space, facies.latent
        standardized = partial(self._standardized, name)
        latent = self._affine(lambda z: _pooled(standardized(z), pooling), (name,))
        u = np.array([self._usual.apply(z) for z in self._draws])

        def log_sd(z: Floats) -> Floats:
            """The standardised field at a fixed u shrinks as the sd grows."""
            own = np.tile(u[0], (len(z), 1))
            own[:, : len(space.scalars)] = z[:, : len(space.scalars)]
            sizes = np.linalg.norm(standardized(self._uncentred(own)), axis=1, keepdims=True)
            return np.log(np.linalg.norm(standardized(self._draws[:1])) / sizes)

        thresholds = np.clip(facies.thresholds, -_FARTHEST, _FARTHEST).reshape(-1, pooling.shape[1])
        at_sites = _pooled(thresholds, pooling)
        # What the sites and the modes miss of each cell's height above its thresholds.
        members = (pooling > 0).astype(float)
        missed = standardized(self._draws) - latent(u[:, self._leading]) @ members
        squares = np.square(missed).mean(axis=0) + np.square(thresholds - at_sites @ members)
        blur = _WIDTH_PER_SD * np.sqrt(_pooled(squares, pooling).mean(axis=0))
        of_sd = self._affine(log_sd, space.priors[name].reads)
        return Cut(latent, of_sd, at_sites.astype(np.float32), blur.astype(np.float32))

    def _affine(self, function: Callable[[Floats], Floats], reads: tuple[str, ...]) -> Affine:
        """Return the secant of a function of z, (n, size), in the parameters that it `reads`."""
        space, leading, is_read = self._space, self._leading, np.zeros(self._space.size, bool)
        for name in reads:
            is_read[space.slices[name]][: _MODES_PER_SITE * self._most] = True
        rows = np.flatnonzero(is_read[leading])
        base = function(np.zeros((1, space.size)))[0]
        effects = np.zeros((rows.max(initial=-1) + 1, len(base)), np.float32)
        largest = max(space.size, *(math.prod(field.shape) for field in space.fields.values()))
        each = max(_VALUES_AT_ONCE // largest, 1)
        for some in (rows[start : start + each] for start in range(0, len(rows), each)):
            u = np.tile(self._origin, (len(some), 1))
            u[np.arange(len(some)), leading[some]] += _STEP
            slopes = (function(self._uncentred(u)) - base) / _STEP
            effects[some] = np.where(np.isfinite(slopes), slopes, 0)
        offset = base - self._origin[leading[: len(effects)]] @ effects
        return Affine(offset.astype(np.float32), effects)

    def _uncentred(self, u: Floats) -> Floats:
        def solved(row: Floats) -> Floats:
            is_usual = not row[self._centring.hyperparameters].any()
            return (self._usual if is_usual else self._centring.at(row)).solve(row)

        return np.array(list(map(solved, u)))

    def _standardized(self, name: str, z: Floats) -> Floats:
        field = self._space.priors[name]
        assert isinstance(field, GaussianField)
        return _flat(field.standardized(self._space.inputs_of(name, z)))


def _flat(values: Floats) -> Floats:
    return values.reshape(len(values), -1)


def _pooled(values: Floats, pooling: sparse.csr_array) -> Floats:
    """Return the sites' means of values (n, cells). One value for all cells stays as it is."""
    return values if values.shape[1] < pooling.shape[1] else (pooling @ values.T).T


def _pooling(drawn: Floats, cells: Integers, most: int) -> sparse.csr_array:
    """Return the matrix, (sites, all cells), of means over blocks of `cells` that vary together.

    Blocks are halved along the principal axis of their values in some draws, (all cells, draws).
    """

    def halves(block: Integers) -> list[Integers]:
        away = drawn[block] - drawn[block].mean(axis=0)
        order = np.argsort(away @ np.linalg.eigh(away.T @ away)[1][:, -1], kind="stable")
        return np.array_split(block[order], 2)

    blocks = [cells] if len(cells) > most else list(cells[:, np.newaxis])
    while 2 * len(blocks) <= min(most, len(cells)):
        blocks = [half for block in blocks for half in halves(block)]
    sizes = np.array([len(block) for block in blocks])
    parts = np.repeat(1 / sizes, sizes), np.concatenate(blocks), np.append(0, sizes.cumsum())
    return sparse.csr_array(parts, shape=(len(blocks), len(drawn)))
