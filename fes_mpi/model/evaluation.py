"""The log-likelihood of coordinates: synthesis, solver calls and their failures."""

import contextlib
import math
import time
from collections import Counter
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np

from fes_mpi.core.arrays import Floats, Parameters
from fes_mpi.core.errors import InputError, Interrupted, SolverError, exit_as_error, exited
from fes_mpi.core.labels import Labels, Shape
from fes_mpi.core.messages import log
from fes_mpi.model.answers import AnswerReader
from fes_mpi.model.batch import Batch
from fes_mpi.model.likelihoods import Likelihood
from fes_mpi.model.matching import Matcher
from fes_mpi.model.named_answers import named_rows
from fes_mpi.model.problem import Problem
from fes_mpi.model.scoring import Scorer, single_calls
from fes_mpi.solvers.base import SolverContext

# Between faster calls than this, looking for a stop request would cost more than it saves.
_SECONDS_BETWEEN_LOOKS = 0.002


class Evaluator:
    """Calls a problem's solver; as a context manager it sets the solver up and closes it.

    Parameters
    ----------
    around_solver
        Gives a context manager that is entered for each batch of solver calls.

    Attributes
    ----------
    solve
        What a call goes to: the problem's solver, or a stand-in for it.
    failures, last_failure, seconds
        Failed calls by cause, the last one's message, and the time spent in the solver.
    remarks
        What had to be guessed about the results. The first worker also logs each, once.
    coarse
        The evaluator of the coarse solver, if a job has given it one. It is set up and closed too.
    """

    name = "The solver"

    def __init__(
        self,
        problem: Problem,
        context: SolverContext | None = None,
        around_solver: Callable[[], AbstractContextManager[Any]] = contextlib.nullcontext,
    ) -> None:
        self.problem = problem
        self.solve = problem.solver
        self.output_size = problem.output_size
        self._left_out = np.flatnonzero(np.isnan([] if problem.data is None else problem.data))
        self.coarse: Evaluator | None = None
        self._matcher = self._new_matcher()
        self._read_by_likelihood = list(problem.space.priors) if problem.likelihood else []
        if isinstance(problem.likelihood, Likelihood):
            self._read_by_likelihood = list(problem.likelihood.scalar_names)
        self.context = replace(
            context or SolverContext(),
            output_size=self._matcher.nameless_size,
            output_names=self._matcher.nameless_order,
            predictions_in=self._matcher.predictions_in if self._matcher.reads_names else None,
            returns_log_likelihood=problem.likelihood is None,
            left_out=tuple(self._left_out.tolist()),
            element_names={n: p.names for n, p in problem.space.priors.items() if p.names},
            required=problem.space.required(self._read_by_likelihood),
            unmasked=[n for n, p in problem.space.priors.items() if p.active is None],
        )
        self.remarks: list[str] = []
        reader = partial(AnswerReader, vectorized=problem.vectorized, remark=self._remark)
        self._from_solver = reader(self.name, is_log_likelihood=problem.likelihood is None)
        self._scorer = Scorer(
            problem, reader("The likelihood", is_log_likelihood=True), self._count
        )
        self.failures: Counter[str] = Counter()
        self.last_failure = ""
        self.seconds = 0.0
        self._around_solver = around_solver
        self._is_set_up = False

    def __enter__(self) -> Self:
        self.setup()
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def setup(self) -> None:
        """Set the solver up, if it wants that."""
        if setup := getattr(self.problem.solver, "setup", None):
            # After a stop request no call follows, so an unfinished setup does no harm.
            with contextlib.suppress(Interrupted), exit_as_error(f"{self.name}'s setup()"):
                setup(self.context)
            self._is_set_up = True
        if self.coarse:
            self.coarse.setup()

    def close(self) -> None:
        """Close the solver, if it wants that."""
        wants_setup = hasattr(self.problem.solver, "setup")
        close = getattr(self.problem.solver, "close", None)
        try:
            if close and (self._is_set_up or not wants_setup):
                with exit_as_error(f"{self.name}'s close()"):
                    close()
        finally:
            if self.coarse:
                self.coarse.close()

    @property
    def prediction_size(self) -> int:
        """The length of the predictions; 0 if there are none, or none yet."""
        return 0 if self.problem.likelihood is None else self.output_size or 0

    @property
    def forecast_shapes(self) -> dict[str, Shape]:
        """The shape of each forecast; none before an answer or a stored run has told them."""
        return self._matcher.shapes or {}

    @forecast_shapes.setter
    def forecast_shapes(self, shapes: dict[str, Shape]) -> None:
        # In the problem's order, whatever that of a stored header.
        self._matcher.shapes = {each.name: shapes[each.name] for each in self.problem.forecasts}

    @property
    def _forecast_size(self) -> int:
        return sum(map(math.prod, self.forecast_shapes.values()))

    def unanswered(self, z: Floats) -> Batch:
        """Return points without answers, in the shapes that answers have so far had."""
        return Batch.unanswered(z, self.prediction_size, self._forecast_size)

    def __call__(self, z: Floats) -> Batch:
        """Call the solver at coordinates (n, size)."""
        try:
            return self._evaluate(z)
        except SystemExit as error:
            raise exited(f"{self.name} or the likelihood", error) from error

    def log_likelihood(self, z: Floats, predictions: Floats) -> Floats:
        """Return that of predictions (n, m) from elsewhere, at z. No failure is counted."""
        counted = self.failures.copy(), self.last_failure
        values = self._likelihood(predictions, self.problem.space.to_physical(z))
        self.failures, self.last_failure = counted
        return self._weighted(values, z)

    def _weighted(self, values: Floats, z: Floats) -> Floats:
        space = self.problem.space
        return values + space.log_weight(z) if space.is_weighted else values

    def _new_matcher(self) -> Matcher:
        return self.problem.matcher()

    def _handed(self, batch: Parameters) -> Parameters:
        # The solver may work in place on what the likelihood is yet to read.
        return batch | {name: batch[name].copy() for name in self._read_by_likelihood}

    def _evaluate(self, z: Floats) -> Batch:
        if not len(z):
            return self.unanswered(z)
        batch = self.problem.space.to_physical(z)
        handed = self._handed(batch)
        begun = time.perf_counter()
        with self._around_solver():
            if self.problem.vectorized:
                outputs, failed = self._solve_together(handed, z)
            else:
                outputs, failed = self._solve_each(handed, len(z))
        self.seconds += time.perf_counter() - begun
        forecasts = outputs[:, :0]
        if self.problem.forecasts:
            parts = np.hsplit(outputs, [outputs.shape[1] - self._forecast_size])
            outputs, forecasts = parts[0].copy(), np.where(np.isfinite(parts[1]), parts[1], np.nan)
        if self.problem.likelihood is None:
            values, outputs = outputs[:, 0].copy(), np.empty((len(z), 0))
        elif not failed and np.isfinite(outputs).all():
            values = self._likelihood(outputs, batch)
        else:
            values = self._likelihood_of_finite(outputs, batch, failed)
        values = self._weighted(values, z)
        if failed:
            values[failed] = -np.inf
        if not values.max() < np.inf:
            broken = ~(values < np.inf)
            self._count(
                "non-finite", "the log-likelihood is NaN, +inf or masked", int(broken.sum())
            )
            values[broken] = -np.inf
        return Batch(z, values, outputs, forecasts)

    def _solve_together(self, batch: Parameters, z: Floats) -> tuple[Floats, list[int]]:
        if self.context.interrupted():
            raise Interrupted
        try:
            return self._as_rows(self.solve(batch), len(z)), []
        except SolverError:
            # Which walkers share a batch depends on the rank count, so find the guilty rows.
            return self._solve_each(self._handed(self.problem.space.to_physical(z)), len(z))

    def _solve_each(self, batch: Parameters, rows: int) -> tuple[Floats, list[int]]:
        solver, clock = self.solve, time.perf_counter
        outputs = np.zeros((rows, (self.output_size or 0) + self._forecast_size))
        # Such results need no reading, which would show in the cost of a cheap call.
        ready = None if self.problem.forecasts else (self.output_size,)
        numbers = outputs[:, 0] if ready == (1,) else None
        failed, next_look = [], 0.0
        for row, parameters in enumerate(single_calls(batch, rows, self.problem.vectorized)):
            if clock() > next_look:
                if self.context.interrupted():
                    raise Interrupted
                next_look = clock() + _SECONDS_BETWEEN_LOOKS
            try:
                result = solver(parameters)
            except SolverError as error:
                self._count(error.cause, str(error))
                failed.append(row)
                continue
            if numbers is not None and isinstance(result, float):
                numbers[row] = result
                continue
            if type(result) is np.ndarray and result.shape == ready and result.dtype.kind == "f":
                outputs[row] = result
                continue
            result = self._as_rows(result, 1)
            if result.size != outputs.shape[1]:
                outputs = np.zeros((rows, result.size))
            outputs[row] = result
        return outputs, failed

    def _as_rows(self, result: Any, rows: int) -> Floats:
        """Copy a solver's result to an array (rows, predictions and forecasts)."""
        reader, matcher, named = self._from_solver, self._matcher, None
        # Without names in the problem, nothing says what the order of a mapping means.
        if type(result) is not np.ndarray and (
            matcher.reads_names or not isinstance(result, Mapping)
        ):
            named = named_rows(result, rows, reader, vectorized=self.problem.vectorized)
        if named is None and not self.problem.forecasts:
            array = reader.rows(result, rows, self.output_size)
            self.output_size = array.shape[1]
            return array
        if named is None:
            array = reader.rows(result, rows, None)
            named = array, Labels(("",), (array.shape[1:],))
        match = matcher.match(named[1])
        if self.output_size not in (None, size := len(match.predictions)):
            raise InputError(
                f"The solver returned {self.output_size} predictions in one call and {size} in "
                "another. Return the same number always."
            )
        if match.guess:
            self._remark(match.guess)
        self.output_size, matcher.shapes = size, match.shapes
        return match.arrange(named[0])

    def _likelihood(self, predictions: Floats, batch: Parameters) -> Floats:
        return self._scorer(predictions, batch)

    def _likelihood_of_finite(
        self, outputs: Floats, batch: Parameters, failed: list[int]
    ) -> Floats:
        finite = np.isfinite(outputs)
        outputs[~finite] = np.nan
        finite[:, self._left_out] = True
        usable = np.asarray(finite.all(axis=1))
        if unusable := int((~usable).sum()):
            self._count("non-finite", "the predictions hold NaN or inf, or are masked", unusable)
        usable[failed] = False
        outputs[~usable] = 0.0
        values = np.full(len(outputs), -np.inf)
        if usable.any():
            kept = {name: column[usable] for name, column in batch.items()}
            values[usable] = self._likelihood(outputs[usable], kept)
        return values

    def _remark(self, message: str) -> None:
        if message not in self.remarks:
            self.remarks.append(message)
            if self.context.worker == 0:
                log.warning(f"Warning: {message}")

    def _count(self, cause: str, message: str, calls: int = 1) -> None:
        self.failures[cause] += calls
        self.last_failure = message
