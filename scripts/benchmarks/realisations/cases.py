"""The problems with a known truth, and how an ensemble is judged on each."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from benchmarks import judging
from benchmarks.informed import seismic
from benchmarks.informed.runs import Result
from benchmarks.judging import Draws
from benchmarks.realisations import eddies, gravity, linear
from benchmarks.realisations.synthetic import Synthetic
from fes_mpi.examples import pumping

_INFORMED_SD = 0.7  # of the prior's


class Case(NamedTuple):
    """A problem and its budget. One that is `alone` gets a fresh process for each run."""

    make: Callable[[], Synthetic]
    calls: int
    alone: bool = False


def _pumping() -> Synthetic:
    problem, fine = pumping.problem(), pumping.true_field()
    cells = problem.space.fields["log_conductivity"].shape[0]
    field = fine.reshape(cells, len(fine) // cells, cells, -1).mean(axis=(1, 3))
    storage = np.array(pumping.TRUE_LOG_STORAGE)
    return Synthetic(problem, {"log_conductivity": field, "log_storage": storage})


LINEAR = {
    "dense-1e4": Case(partial(linear.dense, 10**4), 500),
    "dense-1e5": Case(partial(linear.dense, 10**5), 500),
    "sparse-1e4": Case(partial(linear.sparse, 10**4), 500),
    "sparse-1e5": Case(partial(linear.sparse, 10**5), 500),
    "scales": Case(linear.scales, 500),
    "large": Case(partial(linear.dense, 10**5, data=10**4), 500, alone=True),
}
NONLINEAR = {
    "gravity": Case(gravity.case, 400),
    "eddies": Case(eddies.case, 400),
    "pumping": Case(_pumping, 400),
    "seismic": Case(lambda: Synthetic(seismic.problem(), {"log_speed": seismic.true_field()}), 400),
}
CASES = LINEAR | NONLINEAR


def judged(case: Synthetic, draws: Draws) -> Result:
    """Return the misfit, the truth's distance z in the ensemble's sds, and any known errors."""
    problem, truth = case
    means, sds = draws.moments(truth)
    values = np.concatenate([np.ravel(each) for each in truth.values()])
    result = {"misfit": judging.misfit(problem, draws), "z": judging.rms((values - means) / sds)}
    if isinstance(problem.solver, linear.Factored):
        exact, outputs = problem.solver.posterior(problem.data)
        result |= judging.errors((means, sds), exact)
        result |= judging.output_errors(problem, draws, outputs)
        result["informed_mean"] = None
        if (informed := exact[1] < _INFORMED_SD).any():
            result["informed_mean"] = judging.rms(((means - exact[0]) / exact[1])[informed])
    return result
