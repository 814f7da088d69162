"""One draw of a run, whole: to read, and to hand to a solver."""

import os
import tempfile
import warnings
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from fes_mpi.analysis.provenance import NOT_SOLVED, solved_points
from fes_mpi.analysis.quantities import (
    element_names,
    forecast_shapes,
    parameter_names,
    require_draws,
    whole_spacing,
)
from fes_mpi.analysis.streaming import chunks
from fes_mpi.core.arrays import Floats, Parameters
from fes_mpi.core.errors import InputError
from fes_mpi.model.evaluation import Evaluator
from fes_mpi.model.forecasts import PREFIX
from fes_mpi.model.problem import Problem
from fes_mpi.solvers import CommandSolver
from fes_mpi.solvers.base import SolverContext
from fes_mpi.solvers.command import FileSolver
from fes_mpi.storage.reader import StoredRun


@dataclass(frozen=True, eq=False)
class Draw:
    """One walker at one draw, both counted from 0.

    Beside a surrogate's draws, `walker` counts the points that the solver computed.

    Attributes
    ----------
    parameters
        As the solver got them.
    predictions, forecasts
        What it answered; `predictions` is None for a problem without `forward`.
    """

    draw: int
    walker: int
    log_likelihood: float
    parameters: Parameters
    predictions: Floats | None
    forecasts: dict[str, Any]
    _context: SolverContext = field(repr=False)

    def write_inputs(
        self, folder: str | os.PathLike[str], solver: Any = None, *, overwrite: bool = False
    ) -> list[Path]:
        """Write the files that a solver's program would get for this draw, and return them.

        Parameters
        ----------
        solver
            A `CommandSolver` or `DakotaSolver`, or a `Problem` that has one. Any other gets
            ``<name>.txt`` for each parameter.
        overwrite
            Replace files of those names.
        """
        context, folder = self._context, Path(folder).expanduser()
        if isinstance(solver, Problem):
            solver, context = solver.solver, Evaluator(solver).context
        if solver is not None and not callable(solver):
            raise InputError(f"solver must be a solver or a Problem, not {solver!r:.60}.")
        writer = solver if isinstance(solver, FileSolver) else CommandSolver(["true"])
        try:
            folder.mkdir(parents=True, exist_ok=True)
            # Apart at first, so that a refusal leaves no mix of old and new files.
            with tempfile.TemporaryDirectory(prefix=".inputs-", dir=folder) as draft:
                names = writer.write_inputs(self.parameters, Path(draft), context)
                for name in names:
                    if os.path.lexists(folder / name) and not overwrite:
                        raise InputError(
                            f"{folder / name} exists. Choose another folder, or replace it with "
                            "overwrite (--overwrite)."
                        )
                for name in names:
                    (folder / name).parent.mkdir(parents=True, exist_ok=True)
                    Path(draft, name).replace(folder / name)
        except OSError as error:
            raise InputError(f"Cannot write to {folder}: {error.strerror}.") from None
        return [folder / name for name in names]


def best_draw(stored: StoredRun) -> Draw:
    """Return the draw of highest likelihood, among those that keep every parameter."""
    require_draws(stored)
    solved = stored.solved()
    if facts := stored.approximation:
        which = f"This is the best of {solved_points(solved)}." if solved else NOT_SOLVED
        warnings.warn(f"The draws are {facts.label}. {which}", stacklevel=3)
    if solved:
        return _best_of(solved)
    return replace(_best_of(stored), log_likelihood=np.nan, predictions=None, forecasts={})


def _best_of(stored: StoredRun) -> Draw:
    spacing, best = whole_spacing(stored), (-np.inf, 0, 0)
    for chunk in chunks(stored.series("log_likelihood")):
        first = -chunk.draws.start % spacing
        if (values := chunk.values[first::spacing, :, 0]).size and values.max() > best[0]:
            row, walker = map(int, np.unravel_index(values.argmax(), values.shape))
            draw = chunk.draws.start + first + row * spacing
            best = float(values.max()), draw, chunk.walkers.start + walker
    value, draw, walker = best
    has_predictions = "predictions" in stored.keys
    predictions = entry_at(stored, "predictions", draw, walker) if has_predictions else None
    forecasts = {n: entry_at(stored, PREFIX + n, draw, walker) for n in forecast_shapes(stored)}
    context = SolverContext(
        output_size=1 if predictions is None else predictions.size,
        element_names=element_names(stored),
    )
    parameters = parameters_at(stored, draw, walker)
    return Draw(draw, walker, value, parameters, predictions, forecasts, context)


def parameters_at(stored: StoredRun, draw: int, walker: int) -> Parameters:
    """Return what the solver got for a walker, at a draw that keeps every parameter."""
    return {n: entry_at(stored, f"parameters/{n}", draw, walker) for n in parameter_names(stored)}


def entry_at(stored: StoredRun, key: str, draw: int, walker: int) -> Any:
    """Return one walker's value in a series, at a draw that keeps it."""
    row = draw // stored.setup.draws_per_row(key)
    value = stored.series(key).read(row, row + 1, slice(walker, walker + 1))[0, 0]
    return np.array(value) if value.ndim else float(value)
