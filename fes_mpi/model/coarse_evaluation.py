"""Calling a problem's coarse solver."""

import contextlib
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import Any

import numpy as np

from fes_mpi.core.arrays import Floats, Parameters
from fes_mpi.core.errors import InputError
from fes_mpi.core.labels import MismatchError
from fes_mpi.model.evaluation import Evaluator
from fes_mpi.model.likelihoods import Likelihood
from fes_mpi.model.matching import Match, Matcher
from fes_mpi.model.outputs import Outputs
from fes_mpi.model.problem import Problem
from fes_mpi.solvers.base import Solver, SolverContext


class CoarseEvaluator(Evaluator):
    """Its batches have no forecasts.

    Where there are predictions, the log-likelihood says only whether there is an answer: they are
    yet to be corrected.
    """

    name = "The coarse solver"

    def __init__(
        self,
        problem: Problem,
        context: SolverContext,
        around_solver: Callable[[], AbstractContextManager[Any]] = contextlib.nullcontext,
    ) -> None:
        assert problem.coarse is not None
        self._coarse = coarse = problem.coarse
        vectorized = problem.vectorized and not isinstance(coarse.solver, Solver)
        if folder := context.failure_folder:
            context = replace(context, failure_folder=folder / "coarse")
        own = problem.replacing(solver=coarse.solver, vectorized=vectorized)
        super().__init__(own, context, around_solver)
        # It may well do without a parameter of small effect.
        names = self.context.element_names
        names = {name: each for name, each in names.items() if name not in coarse.restrictions}
        self.context = replace(self.context, required=(), element_names=names)
        self._shares_solver = coarse.solver is problem.solver

    def setup(self) -> None:
        """See `Evaluator`."""
        if not self._shares_solver:
            super().setup()

    def close(self) -> None:
        """See `Evaluator`."""
        if not self._shares_solver:
            super().close()

    def _new_matcher(self) -> Matcher:
        return _PredictionMatcher(self.problem)

    def _handed(self, batch: Parameters) -> Parameters:
        return self._coarse.restricted(batch)

    def _as_rows(self, result: Any, rows: int) -> Floats:
        try:
            return super()._as_rows(result, rows)
        except InputError as error:
            if self.name not in str(error):
                error.args = (f"In a call of the coarse solver: {error}",)
            raise

    def _likelihood(self, predictions: Floats, batch: Parameters) -> Floats:
        return np.zeros(len(predictions))


class _PredictionMatcher(Matcher):
    """Finds the predictions in an answer that may or may not have the problem's forecasts."""

    def __init__(self, problem: Problem) -> None:
        noise = problem.likelihood if isinstance(problem.likelihood, Likelihood) else None
        super().__init__(noise, problem.output_size, problem.forecasts)
        self._without = Matcher(noise, problem.output_size, ())

    def _new_match(self, outputs: Outputs) -> Match:
        try:
            match = super()._new_match(outputs)
        except MismatchError:
            match = self._without.match(outputs.labels)
        return match._replace(forecasts=match.forecasts[:0], shapes={})
