"""From coordinates x to *centred* ones u, in which a field does not follow its hyperparameters.

A field's part of u is the coefficients of its fixed basis, and the rest of u is that of x.
"""

from typing import NamedTuple

import numpy as np

from fes_mpi.core.arrays import Floats, Integers
from fes_mpi.model.space import Space
from fes_mpi.priors import GaussianField
from fes_mpi.priors.shaping import Shape, Shaping


def shapings_of(space: Space, *, trends: bool = False) -> dict[str, Shaping]:
    """Return those of the fields whose coefficients, or else `trends`, read sampled scalars."""
    return {
        name: field.shaping
        for name, field in space.fields.items()
        if isinstance(field, GaussianField)
        and field.reads
        and field.shaping
        and (trends or field.is_weighted or field.shaping.hyperparameters.of_covariance)
    }


class Centred(NamedTuple):
    """The affine map from x to u, (width,), with the hyperparameters held at one value.

    Attributes
    ----------
    shapes
        Each field's places in x, and its map.
    log_weight
        That of `Space`.
    """

    shapes: list[tuple[Integers, Shape]]
    log_weight: float

    @property
    def log_det(self) -> float:
        """The logarithm of the determinant."""
        return sum(shape.log_det for _, shape in self.shapes)

    def apply(self, x: Floats) -> Floats:
        """Return u."""
        u = x.copy()
        for places, shape in self.shapes:
            u[places] = shape.apply(x[places])
        return u

    def solve(self, u: Floats) -> Floats:
        """Return x."""
        x = u.copy()
        for places, shape in self.shapes:
            x[places] = shape.solve(u[places])
        return x

    def transposed(self, rows: Floats) -> Floats:
        """Turn gradients in u, (width,) or (n, width), into gradients in x."""
        pulled = rows.copy()
        for places, shape in self.shapes:
            pulled[..., places] = shape.transposed(rows.take(places, axis=-1))
        return pulled


class Centring:
    """The maps of x = z[indices], which holds all scalars first, and each field's leading modes.

    With `trends`, u takes in each field's trend too, as far as its basis can.

    Attributes
    ----------
    hyperparameters
        The places in x of the scalars on which the map depends.
    of_covariance, of_trends
        Those that scale it, and those that only shift it.
    """

    def __init__(self, space: Space, indices: Integers, *, trends: bool = False) -> None:
        self.indices, self._space, self._trends, self._parts = indices, space, trends, []
        every, scaling = set(), set()

        def places_of(names: tuple[str, ...]) -> list[int]:
            return [space.slices[name].start for name in names]

        for name, shaping in shapings_of(space, trends=trends).items():
            own, read = space.slices[name], shaping.hyperparameters
            places = np.flatnonzero((own.start <= indices) & (indices < own.stop))
            self._parts.append((shaping, places_of(read.reads), places))
            scaling.update(places_of(read.of_covariance))
            is_shifted = trends or shaping.conditioning
            every.update(places_of(read.reads if is_shifted else read.of_covariance))
        self.hyperparameters, self.of_covariance, self.of_trends = (
            np.array(sorted(each), dtype=np.int64) for each in (every, scaling, every - scaling)
        )
        self._constant, centre = 0.0, np.zeros(len(indices))
        self._constant = float(space.log_weight(centre[np.newaxis])[0]) - self.at(centre).log_weight

    def leading(self, width: int) -> "Centring":
        """Return the maps of the first `width` coordinates."""
        return Centring(self._space, self.indices[:width], trends=self._trends)

    def at(self, x: Floats) -> Centred:
        """Return the map at the hyperparameters of x, (at least scalars,)."""
        shapes = []
        for shaping, read, places in self._parts:
            values = shaping.hyperparameters.at(x[read])
            shape = shaping.at(values, len(places))
            if self._trends:
                shape = shape._replace(offset=shaping.trend(values, len(places)))
            shapes.append((places, shape))
        return Centred(shapes, self._constant + sum(shape.log_weight for _, shape in shapes))
