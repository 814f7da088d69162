"""What the solver reads of facies: the known map from coordinates to the values at some *sites*.

A solver jumps as a function of a latent field, but is nearly linear in the cells' values. So the
surrogate reads those. For gradients, each threshold's step is widened to a ramp.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple, Self, TypeAlias

import numpy as np

from fes_mpi.core.arrays import Floats
from fes_mpi.mcmc.informed.surrogates.network import Singles

_SHARPEST = 1e-12  # a ramp's width that single precision cannot tell from a step

#: Given a gradient in values, (..., sites), it returns that in the places, and adds that in each
#: cut's steps to a list.
Back: TypeAlias = Callable[[Singles, list[Singles]], Singles | float]


class Values(ABC):
    """One value for each site, as a function of places (..., k)."""

    @abstractmethod
    def along(self, axes: Floats) -> Self:
        """Return it as a function of a = x @ axes."""

    @abstractmethod
    def at(self, a: Singles, steps: list[Singles]) -> tuple[Singles, Back]:
        """Return them, given each cut's steps, (..., thresholds, sites)."""

    @abstractmethod
    def parts(self) -> list["Affine"]:
        """Return all that it is made of."""


@dataclass(frozen=True)
class Affine(Values):
    """``offset + a @ effects``, with a column for each site or one for all.

    The effects have rows for the first coordinates only, and none if it is constant.
    """

    offset: Singles
    effects: Singles

    def __call__(self, a: np.ndarray) -> Singles:
        """Return the values."""
        rows = len(self.effects)
        return self.offset + a[..., :rows] @ self.effects if rows else self.offset

    def pull_back(self, weights: Singles) -> Singles | float:
        """Return the gradient of their weighted sum."""
        if not len(self.effects):
            return 0.0
        is_shared = self.effects.shape[1] == 1
        return (weights.sum(axis=-1, keepdims=True) if is_shared else weights) @ self.effects.T

    def along(self, axes: Floats) -> Self:
        """See `Values`."""
        if not (rows := len(self.effects)):
            return self
        return replace(self, effects=axes[:rows].T.astype(np.float32) @ self.effects)

    def at(self, a: Singles, steps: list[Singles]) -> tuple[Singles, Back]:
        """See `Values`."""
        return self(a), lambda weights, _: self.pull_back(weights)

    def parts(self) -> list["Affine"]:
        """See `Values`."""
        return [self]


@dataclass(frozen=True)
class Rock(Values):
    """The values of each type, among which the `cut` of that number chooses."""

    cut: int
    types: tuple[Values, ...]

    def along(self, axes: Floats) -> Self:
        """See `Values`."""
        return replace(self, types=tuple(each.along(axes) for each in self.types))

    def at(self, a: Singles, steps: list[Singles]) -> tuple[Singles, Back]:
        """See `Values`."""
        values, backs = zip(*(each.at(a, steps) for each in self.types), strict=True)
        above = list(np.moveaxis(steps[self.cut], -2, 0))
        rises = [high - low for low, high in pairwise(values)]

        def back(weights: Singles, of_steps: list[Singles]) -> Singles | float:
            of_steps[self.cut] += np.stack([weights * rise for rise in rises], axis=-2)
            shares = zip([1, *above], [*above, 0], self.types, backs, strict=True)
            return sum(
                own(weights * (low - high), of_steps)
                for low, high, kind, own in shares
                if isinstance(kind, Rock) or len(kind.parts()[0].effects)
            )

        return values[0] + sum(map(np.multiply, above, rises)), back

    def parts(self) -> list[Affine]:
        """See `Values`."""
        return [part for each in self.types for part in each.parts()]


class Ramps(NamedTuple):
    """A cut's widened steps, from 0 to 1, and their slopes in its `latent`."""

    steps: Singles
    slopes: Singles


@dataclass(frozen=True)
class Cut:
    """Thresholds, (thresholds, sites), on a standardised latent field.

    Attributes
    ----------
    log_sd
        The log of the field's sampled sd over the usual one. It has no gradient.
    blur : (sites,)
        The width of the ramp that stands for the cells and modes that a site leaves out.
    """

    latent: Affine
    log_sd: Affine
    thresholds: Singles
    blur: Singles

    def ramps(self, a: Singles, width: float) -> Ramps:
        """Return ones like tanh(latent / width), or as wide as the blur if that is more."""
        widths = np.maximum(self.blur, width + _SHARPEST, dtype=np.float32)
        scale = np.exp(-self.log_sd(a))[..., np.newaxis, :] / widths
        places = self.latent(a)[..., np.newaxis, :] * scale - self.thresholds / widths
        signs = np.tanh(places, out=places)
        return Ramps(0.5 + 0.5 * signs, (1 - signs * signs) * (0.5 * scale))

    def along(self, axes: Floats) -> Self:
        """Return it as a function of a = x @ axes."""
        return replace(self, latent=self.latent.along(axes), log_sd=self.log_sd.along(axes))


@dataclass(frozen=True)
class Reading:
    """The values of all facies at their sites, in units of their prior sds.

    Attributes
    ----------
    usual
        The coordinates that the surrogate reads beside them, at the centre of its fit.
    """

    cuts: tuple[Cut, ...]
    rocks: tuple[Rock, ...]
    usual: Floats

    @property
    def sizes(self) -> list[int]:
        """How many sites each rock has."""
        return [len(self.cuts[rock.cut].blur) for rock in self.rocks]

    @property
    def size(self) -> int:
        """How many values it gives."""
        return sum(self.sizes)

    def effects(self) -> list[Singles]:
        """Return columns, (some leading coordinates, any), outside whose span it is constant."""
        of_cuts = [part for cut in self.cuts for part in (cut.latent, cut.log_sd)]
        parts = [*of_cuts, *(part for rock in self.rocks for part in rock.parts())]
        return [part.effects for part in parts if len(part.effects)]

    def along(self, axes: Floats) -> Self:
        """Return it as a function of a = x @ axes, for orthonormal axes that hold its effects."""
        cuts = tuple(cut.along(axes) for cut in self.cuts)
        rocks = tuple(rock.along(axes) for rock in self.rocks)
        return replace(self, cuts=cuts, rocks=rocks)

    def inputs(self, x: np.ndarray) -> np.ndarray:
        """Return what a surrogate may read at coordinates (n, width): the values, and then x."""
        return np.hstack([Read(self, x, 0.0).values, x])


class Read:
    """A reading at places (..., k), with ramps of some width.

    Attributes
    ----------
    values : (..., size)
    ramps
        Those of each cut.
    """

    def __init__(self, reading: Reading, a: np.ndarray, width: float) -> None:
        self._reading, single = reading, a.astype(np.float32, copy=False)
        self.ramps = [cut.ramps(single, width) for cut in reading.cuts]
        steps = [each.steps for each in self.ramps]
        values, self._backs = zip(*(rock.at(single, steps) for rock in reading.rocks), strict=True)
        self.values = np.concatenate(values, axis=-1)

    def at_held_steps(self, gradient: Floats) -> tuple[Singles | float, list[Singles]]:
        """Turn a gradient in the values into one in the places, and one in each cut's steps."""
        edges, lead = np.cumsum(self._reading.sizes)[:-1], gradient.shape[:-1]
        of_rocks = np.split(gradient.astype(np.float32), edges, axis=-1)
        of_steps = [np.zeros(lead + cut.thresholds.shape, np.float32) for cut in self._reading.cuts]
        pairs = zip(self._backs, of_rocks, strict=True)
        return sum(back(own, of_steps) for back, own in pairs), of_steps

    def pull_back(self, gradient: Floats, further: Sequence[Singles] = ()) -> Singles | float:
        """Turn a gradient in the values, and any `further` in the steps, into that in places."""
        total, of_steps = self.at_held_steps(gradient)
        for own, more in zip(of_steps, further, strict=False):
            own += more
        for cut, ramps, own in zip(self._reading.cuts, self.ramps, of_steps, strict=True):
            total = total + cut.latent.pull_back((own * ramps.slopes).sum(axis=-2))
        return total
