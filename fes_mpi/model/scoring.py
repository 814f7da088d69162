"""From a batch's predictions to its log-likelihoods, by a noise model or the user's function."""

import contextlib
from collections.abc import Callable
from typing import Any

import numpy as np

from fes_mpi.core.arrays import Floats, Parameters
from fes_mpi.core.errors import SolverError
from fes_mpi.model.answers import AnswerReader
from fes_mpi.model.likelihoods import Likelihood
from fes_mpi.model.problem import Problem


class Scorer:
    """`reader` reads the function's results, and `failed` is told a cause and a message."""

    def __init__(
        self, problem: Problem, reader: AnswerReader, failed: Callable[[str, str], None]
    ) -> None:
        self._likelihood, self._vectorized = problem.likelihood, problem.vectorized
        self._read, self._failed = reader.rows, failed

    def __call__(self, predictions: Floats, batch: Parameters) -> Floats:
        """Return the log-likelihoods, (n,), of predictions (n, m) at a batch of parameters."""
        if isinstance(self._likelihood, Likelihood):
            return self._likelihood(predictions, batch)
        return self._by_function(self._likelihood, predictions, batch)

    def _by_function(self, likelihood: Any, predictions: Floats, batch: Parameters) -> Floats:
        # It gets copies, as it may work in place on what is yet to be stored or tried again.
        if self._vectorized:
            with contextlib.suppress(SolverError):
                result = likelihood(predictions.copy(), {n: v.copy() for n, v in batch.items()})
                return self._read(result, len(predictions), 1)[:, 0]
        rows = predictions.copy()[:, np.newaxis] if self._vectorized else predictions.copy()
        values = np.full(len(rows), -np.inf)
        for row, parameters in enumerate(single_calls(batch, len(rows), self._vectorized)):
            try:
                result = likelihood(rows[row], parameters)
            except SolverError as error:
                self._failed(error.cause, str(error))
            else:
                values[row] = (
                    result if isinstance(result, float) else self._read(result, 1, 1).item()
                )
        return values


def single_calls(batch: Parameters, rows: int, vectorized: bool) -> list[Parameters]:
    """Split a batch into the arguments of single calls."""
    # Filling by name takes half the time of a dict(zip(...)) for each call.
    calls: list[Parameters] = [{} for _ in range(rows)]
    for name, values in batch.items():
        if vectorized:
            values = values[:, np.newaxis]
        elif values.ndim == 1:
            values = values.tolist()
        for call, value in zip(calls, values, strict=True):
            call[name] = value
    return calls
