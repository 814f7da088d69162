"""Cubic splines of a long vector over the logarithms of a few positive values."""

import math
from bisect import bisect_right
from collections.abc import Sequence

import numpy as np

from fes_mpi.core.arrays import Floats, Integers, NamedArrays


class Spline:
    """A tensor product of B-splines, which is constant beyond its ends.

    Parameters
    ----------
    nodes
        For each of p values, the ascending logarithms at which it was fitted: four or more.
    coefficients
        Shape (*counts of nodes, entries).
    """

    def __init__(self, nodes: Sequence[Floats], coefficients: Floats) -> None:
        self.nodes, self.coefficients = list(nodes), coefficients
        self._knots = [_knots(axis) for axis in nodes]

    @classmethod
    def through(cls, nodes: Sequence[Floats], table: Floats) -> "Spline":
        """Return the spline through a table (*counts of nodes, entries), which it overwrites."""
        for axis, logs in enumerate(nodes):
            inverse = np.linalg.inv(_collocation(logs))
            lines = table.reshape(math.prod(table.shape[:axis]), len(logs), -1)
            for piece in np.array_split(lines, 1 + lines.size // 2**20, axis=2):
                piece[:] = inverse @ piece
        return cls(nodes, table)

    @classmethod
    def restore(cls, arrays: NamedArrays) -> "Spline":
        """Return the spline on stored arrays, without copying them."""
        coefficients = arrays["family_coefficients"]
        nodes = [arrays[f"family_nodes_{axis}"] for axis in range(coefficients.ndim - 1)]
        return cls(nodes, coefficients)

    def arrays(self) -> NamedArrays:
        """Return what `restore` needs."""
        nodes = {f"family_nodes_{axis}": logs for axis, logs in enumerate(self.nodes)}
        return {"family_coefficients": self.coefficients, **nodes}

    def of(self, entries: slice | Integers) -> "Spline":
        """Return the spline of some entries."""
        if isinstance(entries, slice):
            return Spline(self.nodes, self.coefficients[..., entries])
        return Spline(self.nodes, self.coefficients.take(entries, axis=-1))

    def __call__(self, values: Floats) -> Floats:
        """Return the vector (entries,) at values (p,)."""
        spans = [
            _weights(knots, math.log(value) if value > 0 else -math.inf)
            for knots, value in zip(self._knots, values, strict=True)
        ]
        block = self.coefficients[tuple(slice(first, first + 4) for first, _ in spans)]
        for _, weights in reversed(spans):
            block = np.vecmat(weights, block)
        return block


def _knots(nodes: Floats) -> list[float]:
    """The second node from each end is no knot, which needs no slopes there."""
    logs = nodes.tolist()
    return logs[:1] * 4 + logs[2:-2] + logs[-1:] * 4


def _weights(knots: list[float], x: float) -> tuple[int, list[float]]:
    """Return the first of the four B-splines that reach x, and their values (Cox and de Boor)."""
    x = min(max(x, knots[0]), knots[-1])
    span = min(bisect_right(knots, x), len(knots) - 4)
    weights = [1.0]
    for degree in (1, 2, 3):
        carried = 0.0
        for index in range(degree):
            left, right = knots[span + index - degree], knots[span + index]
            share = weights[index] / (right - left)
            weights[index] = carried + (right - x) * share
            carried = (x - left) * share
        weights.append(carried)
    return span - 4, weights


def _collocation(nodes: Floats) -> Floats:
    matrix, knots = np.zeros((len(nodes), len(nodes))), _knots(nodes)
    for row, node in zip(matrix, nodes, strict=True):
        first, weights = _weights(knots, node)
        row[first : first + 4] = weights
    return matrix
