"""Where a field's values lie, and the quadrature weights that define its L2 norm."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fes_mpi.core.arrays import Definition, Floats, NamedArrays
from fes_mpi.core.checks import (
    finite_array,
    per_axis,
    positive_array,
    require_all,
    whole_number,
)
from fes_mpi.core.errors import InputError


@dataclass(frozen=True, eq=False)
class Scattered:
    """Values at any points (n, d), or at none, with weights (n,) and a mesh's cells if known."""

    shape: tuple[int, ...]
    points: Floats | None
    weights: Floats
    mesh: NamedArrays

    def definition(self) -> Definition:
        """Return the points and weights."""
        points: Definition = {} if self.points is None else {"points": self.points}
        return {**points, "weights": self.weights}

    def arrays(self) -> NamedArrays:
        """Return what `restore_domain` needs."""
        points = {} if self.points is None else {"points": self.points}
        return {"shape": np.array(self.shape), "weights": self.weights, **points, **self.mesh}


@dataclass(frozen=True, eq=False)
class Grid:
    """Values at the centres of equal cells, which fill the box from origin to origin + extent."""

    shape: tuple[int, ...]
    origin: Floats
    extent: Floats

    @property
    def spacing(self) -> Floats:
        """A cell's sides, shape (d,)."""
        return self.extent / self.shape

    @property
    def points(self) -> Floats:
        """The cells' centres in C order, shape (n, d)."""
        return self.centres(np.arange(math.prod(self.shape)))

    @property
    def weights(self) -> Floats:
        """The cells' volumes, shape (n,)."""
        return np.broadcast_to(self.spacing.prod(), math.prod(self.shape))

    def centres(self, cells: Any) -> Floats:
        """Return the centres, shape (k, d), of the cells with these k flat indices."""
        return (
            self.origin + (np.stack(np.unravel_index(cells, self.shape), -1) + 0.5) * self.spacing
        )

    def definition(self) -> Definition:
        """Return the shape and the box."""
        return {**self.arrays()}

    def arrays(self) -> NamedArrays:
        """Return what `restore_domain` needs."""
        return {"shape": np.array(self.shape), "origin": self.origin, "extent": self.extent}


Domain = Scattered | Grid


def restore_domain(arrays: NamedArrays) -> Domain:
    """Return the domain on stored arrays, without copying them."""
    shape = tuple(map(int, arrays["shape"]))
    if "extent" in arrays:
        return Grid(shape, arrays["origin"], arrays["extent"])
    mesh = {name: array for name, array in arrays.items() if name.startswith("mesh_")}
    return Scattered(shape, arrays.get("points"), arrays["weights"], mesh)


def make_grid(shape: Any, origin: ArrayLike, extent: ArrayLike) -> Grid:
    """Check a user's description of a grid."""
    counts = list(shape) if np.ndim(shape) else [shape]
    if not 1 <= len(counts) <= 3:
        raise InputError(f"shape must count the cells along 1, 2 or 3 axes, not {len(counts)}.")
    return Grid(
        tuple(whole_number(count, "Each entry of shape", least=1) for count in counts),
        per_axis(finite_array(origin, "origin"), len(counts), "origin"),
        per_axis(positive_array(extent, "extent"), len(counts), "extent"),
    )


def make_scattered(
    points: ArrayLike | None, weights: ArrayLike | None, count: int | None = None
) -> Scattered:
    """Check a user's points and weights; `count` is the number of values, if that is known."""
    if points is None and count is not None:
        shape, located = (count,), None
    else:
        shape, located = _checked_points(points)
    size = math.prod(shape)
    if count not in (None, size):
        raise InputError(f"There are {size} points for {count} values. Give one for each value.")
    if weights is None:
        return Scattered(shape, located, _default_weights(located, size), {})
    checked = per_point(finite_array(weights, "weights"), shape, "weights").ravel()
    require_all(checked >= 0, checked, "weights", "zero or positive")
    if not checked.any():
        raise InputError("weights are all zero. Give each point's share of the volume.")
    return Scattered(shape, located, checked, {})


def per_point(array: Floats, shape: tuple[int, ...], name: str) -> Floats:
    """Give the field's shape to an array that has it already, or is flat, a row or a column."""
    is_flat = array.squeeze().ndim <= 1 and array.size == math.prod(shape)
    if not is_flat and array.squeeze().shape != tuple(n for n in shape if n > 1):
        raise InputError(
            f"{name} has shape {array.shape}, but the field has shape {shape}. "
            "Give one value for each point."
        )
    return array.reshape(shape)


def _checked_points(points: Any) -> tuple[Any, Floats]:
    array = finite_array(points, "points")
    if array.ndim == 1:
        array = array[:, None]
    if array.ndim == 0 or array.shape[-1] > 3:
        raise InputError(
            f"points must have shape (n,), or (n, d) with d up to 3, not {array.shape}. "
            "Give one row for each point; you may need the transpose."
        )
    return array.shape[:-1], array.reshape(-1, array.shape[-1])


def _default_weights(points: Floats | None, size: int) -> Floats:
    """The trapezoid rule on a line, in any order and shared among repeats; otherwise ones."""
    if points is None or points.shape[1] > 1 or np.ptp(points) == 0:
        return np.ones(size)
    nodes, which, repeats = np.unique(points[:, 0], return_inverse=True, return_counts=True)
    gaps = np.diff(nodes, prepend=nodes[0], append=nodes[-1])
    return ((gaps[:-1] + gaps[1:]) / (2 * repeats))[which]
