"""Calling the user's function at predictions that no solver has made."""

import contextlib
from collections.abc import Callable
from typing import Any, Self

import numpy as np

from fes_mpi.core.arrays import Flags, Floats, Parameters
from fes_mpi.model.problem import Problem
from fes_mpi.model.scoring import single_calls

_ROWS_AT_ONCE = 256


class Function:
    """The function at one set of `parameters`, a batch of one row.

    Such predictions may lie outside its domain. So whatever it raises, and any result but a finite
    number, counts as minus infinity. Only proposals rest on this.
    """

    def __init__(self, problem: Problem, parameters: Parameters) -> None:
        assert problem.likelihood is not None
        self._function: Callable[[Floats, Parameters], Any] = problem.likelihood
        self._vectorized, self._parameters = problem.vectorized, parameters

    @classmethod
    def of(cls, problem: Problem, z: Floats) -> Self:
        """Return it at the parameters with these coordinates, (size,)."""
        return cls(problem, problem.space.to_physical(z[np.newaxis]))

    @np.errstate(all="ignore")
    def __call__(self, predictions: Floats) -> Floats:
        """Return its values, (n,), at predictions (n, m)."""
        values = self._together(predictions)
        values = self._each(predictions) if values is None else values
        return np.where(np.isfinite(values), values, -np.inf)

    def at(self, predictions: Floats) -> float:
        """Return its value at predictions (m,)."""
        return float(self(predictions[np.newaxis])[0])

    def along_axes(self, start: Floats, steps: Floats, wanted: Flags) -> Floats:
        """Return its values, (m,), with each `wanted` prediction in turn moved by its step."""
        values, axes = np.full(len(start), np.nan), np.flatnonzero(wanted)
        for first in range(0, len(axes), _ROWS_AT_ONCE):
            some = axes[first : first + _ROWS_AT_ONCE]
            rows = np.tile(start, (len(some), 1))
            rows[np.arange(len(some)), some] += steps[some]
            values[some] = self(rows)
        return values

    def _together(self, predictions: Floats) -> Floats | None:
        if self._vectorized:
            count = len(predictions)
            with contextlib.suppress(Exception):
                batch = {
                    name: np.broadcast_to(row, (count, *row.shape[1:]))
                    for name, row in self._parameters.items()
                }
                return _numbers(self._function(predictions.copy(), batch), count)
        return None

    def _each(self, predictions: Floats) -> Floats:
        # It gets copies, as it may work in place.
        rows = predictions.copy()[:, np.newaxis] if self._vectorized else predictions.copy()
        copies = {name: row.copy() for name, row in self._parameters.items()}
        (parameters,) = single_calls(copies, 1, self._vectorized)
        values = np.full(len(rows), -np.inf)
        for index, row in enumerate(rows):
            try:
                result = self._function(row, dict(parameters))
                values[index] = result if isinstance(result, float) else _numbers(result, 1)[0]
            except Exception:
                continue
        return values


def _numbers(result: Any, count: int) -> Floats:
    return np.asarray(np.ma.filled(result, np.nan), dtype=float).reshape(count)
