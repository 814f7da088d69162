"""A solver that is run for its outputs alone, with no data to compare them with."""

import contextlib
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from fes_mpi.core.arrays import Definition, Floats, Parameters
from fes_mpi.core.errors import InputError, Interrupted, SolverError, exit_as_error
from fes_mpi.core.labels import Labels, MismatchError, labels_of, listed
from fes_mpi.model.answers import AnswerReader
from fes_mpi.model.forecasts import checked_forecasts
from fes_mpi.model.matching import Matcher
from fes_mpi.model.named_answers import named_rows
from fes_mpi.model.outputs import Outputs
from fes_mpi.solvers.base import Solver, SolverContext

#: The name of the numbers that have none.
NAMELESS = "output"


class Scenario:
    """Calls a solver, and keeps the forecasts that are asked for, or else all its outputs.

    Attributes
    ----------
    solve
        What a call goes to: the solver, or a stand-in for it.
    data_size
        Forecasts without names are the whole answer, or follow so many predictions.
    """

    def __init__(self, solver: Any, forecasts: Any, vectorized: bool) -> None:
        if not callable(solver):
            raise InputError(f"forward must be callable, but is a {type(solver).__name__}.")
        if vectorized and isinstance(solver, Solver):
            raise InputError(f"A {type(solver).__name__} takes no batch. Leave out vectorized.")
        self.solver, self.data_size = solver, 0
        self.solve: Callable[[Parameters], Any] = solver
        self._forecasts, self._vectorized = checked_forecasts(forecasts, ()), vectorized
        self._reader = AnswerReader(
            "The solver", is_log_likelihood=False, vectorized=vectorized, remark=lambda _: None
        )
        self._last: tuple[Labels, tuple[Labels, Any]] | None = None
        self._is_set_up = not hasattr(solver, "setup")
        if isinstance(solver, Solver) and solver.output_labels is not None:
            self._choice(solver.output_labels)

    def definitions(self) -> dict[str, Definition]:
        """What a resume must leave unchanged."""
        asked = ", ".join(each.name for each in self._forecasts) or "all outputs"
        joined = {each.name: f"{', '.join(each.outputs)} {each.shape}" for each in self._forecasts}
        return {"request": {"forecasts": asked}, "forecasts' outputs": dict(joined)}

    def setup(self, context: SolverContext) -> None:
        """Set the solver up, if it wants that."""
        if not self._is_set_up:
            with contextlib.suppress(Interrupted), exit_as_error("The solver's setup()"):
                self.solver.setup(replace(context, predictions_in=self._check))
            self._is_set_up = True

    def close(self) -> None:
        """Close the solver, if it wants that."""
        if self._is_set_up and hasattr(self.solver, "close"):
            with exit_as_error("The solver's close()"):
                self.solver.close()

    def __call__(self, parameters: Parameters) -> tuple[Labels, Floats]:
        """Return the flat outputs and their distinct names, or raise `SolverError`."""
        if self._vectorized:
            parameters = {name: np.asarray(value)[np.newaxis] for name, value in parameters.items()}
        with exit_as_error("The solver"):
            result = self.solve(parameters)
        if named := named_rows(result, 1, self._reader, vectorized=self._vectorized):
            values, labels = named
        else:
            values = self._reader.numbers(result)
            shape = (
                values.shape[1:] if self._vectorized and values.shape[:1] == (1,) else values.shape
            )
            labels = Labels(("",), (shape,))
        kept, indices = self._choice(labels)
        values = values.ravel()[indices]
        if not np.isfinite(values).any():
            raise SolverError("no output is a finite number", cause="non-finite")
        return kept, np.where(np.isfinite(values), values, np.nan)

    def _check(self, answer: Floats) -> Floats:
        """For an outside solver: what is asked for must be there, but may be NaN."""
        self._choice(labels_of(answer))
        return np.zeros(1)

    def _choice(self, labels: Labels) -> tuple[Labels, Any]:
        if self._last is None or self._last[0] != labels:
            self._last = labels, self._asked(labels) if self._forecasts else _all(labels)
        return self._last[1]

    def _asked(self, labels: Labels) -> tuple[Labels, Any]:
        outputs = Outputs(labels)
        is_named = any(outputs.has_any(each.outputs) for each in self._forecasts)
        if is_named or outputs.has_firm_names(np.arange(outputs.size)):
            parts, shapes = zip(*map(outputs.forecast, self._forecasts), strict=True)
            return Labels(tuple(each.name for each in self._forecasts), shapes), np.hstack(parts)
        has_data = outputs.size == self.data_size + sum(each.size for each in self._forecasts)
        match = Matcher(None, self.data_size * has_data, self._forecasts).match(
            Labels(("",), ((outputs.size,),))
        )
        return Labels(tuple(match.shapes), tuple(match.shapes.values())), match.forecasts


def _all(labels: Labels) -> tuple[Labels, Any]:
    keys = tuple(key or NAMELESS for key in labels.keys)
    if not (doubled := [key for key, count in Counter(keys).items() if count > 1]):
        return Labels(keys, labels.entry_shapes), slice(None)
    if labels.loose or doubled == [NAMELESS]:
        return Labels((NAMELESS,), ((Outputs(labels).size,),)), slice(None)
    raise MismatchError(f"The output has {listed(doubled)} twice. Give each value its own name.")
