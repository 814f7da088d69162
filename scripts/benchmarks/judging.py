"""Judging an ensemble by the real solver and by a known posterior, never by what it stores."""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple, Self

import numpy as np

import fes_mpi as fes
from benchmarks.informed.runs import Result
from fes_mpi.analysis.spread import spread_draws
from fes_mpi.core.arrays import Floats, Parameters

#: Means and sds.
Moments = tuple[Floats, Floats]

MISFIT_DRAWS = 100
#: With fewer, the judge's own Monte Carlo error would pass for the answer's.
OUTPUT_DRAWS = 1000


class Draws(NamedTuple):
    """An ensemble that is read a row at a time, since all of it may not fit in memory.

    Attributes
    ----------
    read
        Gives a row's values by name, each (column, *shape).
    """

    rows: int
    columns: int
    read: Callable[[int], Parameters]

    @classmethod
    def of_run(cls, run: fes.Run, *, predictions: bool = False) -> Self:
        """Return a run's draws that keep every parameter, with their predictions if asked."""
        keys = {name: f"parameters/{name}" for name in run.names}
        keys |= {"predictions": "predictions"} if predictions else {}
        series = {name: run.stored.series(key) for name, key in keys.items()}
        thin = {name: run.stored.setup.draws_per_row(key) for name, key in keys.items()}
        sparsest = max(thin, key=thin.__getitem__)

        def read(row: int) -> Parameters:
            at = {name: row * thin[sparsest] // thin[name] for name in keys}
            return {name: series[name].read(at[name], at[name] + 1)[0] for name in keys}

        return cls(*series[sparsest].shape[:2], read)

    @classmethod
    def of_arrays(cls, values: Parameters) -> Self:
        """Return the draws in arrays (draw, *shape)."""
        count = len(next(iter(values.values())))
        return cls(count, 1, lambda row: {n: each[row : row + 1] for n, each in values.items()})

    @property
    def size(self) -> int:
        """The number of draws."""
        return self.rows * self.columns

    def spread(self, most: int) -> Iterator[Parameters]:
        """Yield up to so many single draws, evenly spread."""
        rows, columns = spread_draws(self.rows, self.columns, min(most, self.size))
        for row in np.unique(rows):
            values = self.read(int(row))
            for column in columns[rows == row]:
                yield {name: each[column] for name, each in values.items()}

    def moments(self, names: Iterable[str]) -> Moments:
        """Return those of all values of some parameters, in one flat array each."""
        names, origin, total, squares = list(names), None, 0.0, 0.0
        for row in map(self.read, range(self.rows)):
            values = np.hstack([row[name].reshape(self.columns, -1) for name in names])
            origin = values[0].copy() if origin is None else origin  # against cancellation
            values -= origin
            total, squares = total + values.sum(axis=0), squares + np.square(values).sum(axis=0)
        variance = (squares - total**2 / self.size) / (self.size - 1)
        return origin + total / self.size, np.sqrt(variance)


def solved(problem: fes.Problem, draws: Draws, most: int) -> Floats:
    """Call a Python solver at up to so many draws.

    Returns
    -------
    Floats
        The predictions and then the forecasts, (draw, output); NaN where a call failed.
    """
    chosen = draws.spread(most)
    size = problem.prediction_size + len(problem.forecasts)
    return np.array([_call(problem, parameters, size) for parameters in chosen])


def _call(problem: fes.Problem, parameters: Parameters, size: int) -> Floats:
    try:
        if problem.vectorized:
            return problem.solver({name: each[None] for name, each in parameters.items()})[0]
        return problem.solver(parameters)
    except fes.SolverError:
        return np.full(size, np.nan)


def misfit(problem: fes.Problem, draws: Draws) -> float:
    """Return the median over draws of the root mean square of the whitened residuals."""
    predictions = solved(problem, draws, MISFIT_DRAWS)[:, : problem.prediction_size]
    residuals = problem.likelihood.standardize(predictions, {})
    misfits = np.sqrt(np.mean(np.square(residuals), axis=1))
    return float(np.median(np.where(np.isnan(misfits), np.inf, misfits)))


def output_moments(problem: fes.Problem, draws: Draws) -> Moments:
    """Return those of the real solver's predictions and forecasts."""
    outputs = solved(problem, draws, OUTPUT_DRAWS)
    return np.nanmean(outputs, axis=0), np.nanstd(outputs, axis=0, ddof=1)


def rms(values: Floats) -> float:
    """Return the root mean square."""
    return float(np.sqrt(np.mean(np.square(values))))


def errors(found: Moments, exact: Moments) -> Result:
    """Return root mean squares: of the means' errors in sds, and of the sds' relative errors."""
    ratios = found[1] / exact[1]
    return {
        "mean": rms((found[0] - exact[0]) / exact[1]),
        "sd": rms(ratios - 1),
        "width": float(np.median(ratios)),
    }


def output_errors(problem: fes.Problem, draws: Draws, exact: Moments) -> Result:
    """Return the error of the outputs' means in posterior sds, and their sds over the exact."""
    means, sds = output_moments(problem, draws)
    ratios = sds / exact[1]
    return {
        "output": rms((means - exact[0]) / exact[1]),
        "output_width": float(np.median(ratios)),
        "narrowest": float(ratios.min()),
        "widest": float(ratios.max()),
    }
