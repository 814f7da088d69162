"""What the runs on disk show."""

import functools

import numpy as np

import fes_mpi as fes
from benchmarks.autocorrelation_times import Estimate, estimate
from benchmarks.paper.experiments import Study
from fes_mpi.core.arrays import Floats

FEWEST_DRAWS = 20


class Results:
    """The runs of a study that have draws; some may be missing or unfinished."""

    def __init__(self, study: Study) -> None:
        self.study = study
        self.runs: dict[str, fes.Run] = {}
        self.iat = functools.cache(self._iat)
        for name in study.experiments:
            if not (study.folder(name) / "chain.h5").exists():
                continue
            run = fes.open_run(study.folder(name))
            if not np.array_equal(run.stored.data, study.case_of(name).problem.likelihood.data):
                raise fes.InputError(f"{run.path} was run on other data. Give the same --data.")
            if run.stored.progress.draws:
                self.runs[name] = run

    def long_enough(self, name: str) -> bool:
        """Whether an experiment has the draws for any statement on its autocorrelation."""
        return name in self.runs and self.runs[name].stored.progress.draws >= FEWEST_DRAWS

    def length(self, name: str) -> float:
        """Return a run's solver calls per walker, after warm-up."""
        run = self.runs[name]
        return (run.solver_calls - run.warmup_calls) / run.settings["walkers"]

    def spacing(self, name: str) -> float:
        """Return the solver calls per walker between two draws."""
        run = self.runs[name]
        return self.length(name) * run.settings["thin"] / run.iterations

    def _iat(self, name: str, observable: str | int) -> Estimate:
        """Return the IAT, in solver calls per walker, of a scalar or of a field's k-th mode."""
        run, case = self.runs[name], self.study.case_of(name)
        if isinstance(observable, str):
            return estimate(run.draws(observable), case.exact.mean(observable), self.spacing(name))
        (field,) = run.stored.fields
        mode = brownian_mode(observable, case.points)
        pieces = run.stored.series(f"parameters/{field}").pieces()
        series = np.concatenate([piece @ mode for piece in pieces])
        return estimate(series, case.reference[field].mean(axis=0) @ mode, self.spacing(name))


def brownian_mode(k: int, points: int) -> Floats:
    """Return the k-th KL mode of Brownian motion on an even grid, up to a factor.

    The authors' scripts project on these modes in both problems, advection included.
    """
    return np.sin((2 * k - 1) * np.pi * np.arange(points) / (2 * points - 1))
