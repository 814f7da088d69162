"""The Freyberg case of PEST++ on MODFLOW 6: from its control file to ensembles that pyemu reads."""

import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np

import fes_mpi as fes
from benchmarks import answers
from benchmarks.informed.runs import Result
from benchmarks.judging import MISFIT_DRAWS, Draws, rms
from fes_mpi.config import load_config
from fes_mpi.core.arrays import Floats
from fes_mpi.model.evaluation import Evaluator

NAME = "freyberg"
CALLS, REFERENCE_CALLS, REFERENCE_SEED = 300, 3000, 503
FORECASTS = ("headwater_20171130", "tailwater_20161130", "trgw_0_9_1_20161130")
CONTROL_FILE = "model/freyberg6_run_ies.pst"

_CHECKED_DRAWS = 10
_TOLERANCE = 1e-6  # of an output's size


def imported(source: Path, copy: Path) -> fes.Problem:
    """Return the problem, from a copy of the case that is made and imported unless it is there."""
    if not (config := copy / "bayes" / "run.toml").exists():
        shutil.rmtree(copy, ignore_errors=True)
        # File by file, so as not to copy the modes of a read-only source.
        for path in filter(Path.is_file, sorted(source.rglob("*"))):
            (target := copy / path.relative_to(source)).parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(path, target)
        choices = ["--ignore", "ies_par_en", "--pilot-points", "cells.csv", "struct.dat"]
        _fes_mpi(copy, "import", CONTROL_FILE, "bayes", *choices)
    return load_config(config).problem


def measure(source: Path, copy: Path, folder: Path, *, calls: int, seed: int) -> Result:
    """Return phi and the forecasts' sds, of the stored predictions only if they are the solver's.

    Otherwise the solver is called at a tenth as many draws as the budget has calls, or at 100.
    """
    problem = imported(source, copy)
    run, facts = answers.informed(problem, folder, calls, seed)
    draws = Draws.of_run(run, predictions=True)
    real, stored = solved(problem, draws, _CHECKED_DRAWS)
    confirmed = bool((np.abs(real - stored) <= _TOLERANCE * np.abs(real).max(axis=0)).all())
    if confirmed:
        predictions = run.predictions().reshape(-1, problem.prediction_size)
    else:
        predictions = solved(problem, draws, max(MISFIT_DRAWS, calls // 10))[0]
    names = list(run.observations.names)
    return facts | {
        "phi": float(np.median(phi(problem, predictions))),
        **{f"sd_{n}": float(np.nanstd(predictions[:, names.index(n)], ddof=1)) for n in FORECASTS},
        "confirmed": confirmed,
        "stored_off": rms(problem.likelihood.whiten(real - stored, {})),
        "pyemu": pyemu_fault(problem, copy, folder) or "reads both",
    }


def solved(problem: fes.Problem, draws: Draws, most: int) -> tuple[Floats, Floats]:
    """Return the solver's predictions at some draws, NaN where it failed, and the stored ones."""
    chosen, space = list(draws.spread(most)), problem.space
    values = ({name: each[name].copy() for name in space.priors} for each in chosen)
    with Evaluator(problem) as evaluate:
        # The very values, not their coordinates: the outputs can move with the last digit.
        evaluate.solve = lambda _: problem.solver(next(values))
        batch = evaluate(np.zeros((len(chosen), space.size)))
    real = np.where(np.isfinite(batch.log_likelihood)[:, None], batch.predictions, np.nan)
    return real, np.array([each["predictions"] for each in chosen])


def phi(problem: fes.Problem, predictions: Floats) -> Floats:
    """Return each draw's sum of squared weighted residuals; infinite for a failed call."""
    sums = np.square(problem.likelihood.whiten(predictions - problem.data, {})).sum(axis=1)
    return np.where(np.isnan(predictions).all(axis=1), np.inf, sums)


def pyemu_fault(problem: fes.Problem, copy: Path, folder: Path) -> str | None:
    """Export both ensembles beside the run, and say what is wrong with them in pyemu, if any."""
    import pyemu

    pst, rows = pyemu.Pst(str(copy / CONTROL_FILE)), []
    kinds = {
        ".par.csv": (pyemu.ParameterEnsemble, pst.par_names),
        ".obs.csv": (pyemu.ObservationEnsemble, pst.obs_names),
    }
    for suffix, (kind, names) in kinds.items():
        path = folder.with_suffix(suffix)
        try:
            _fes_mpi(Path.cwd(), "export", str(folder), str(path), "--overwrite")
        except RuntimeError as error:
            print(error, file=sys.stderr)
            return f"no {suffix}"
        ensemble = kind.from_csv(pst, str(path))
        if set(ensemble.columns) != set(names) or not np.isfinite(ensemble.values).all():
            return f"gaps in {suffix}"
        rows.append(list(ensemble.index))
    if rows[0] != rows[1]:
        return "rows differ"
    ours = phi(problem, ensemble.loc[:, list(problem.likelihood.observations.names)].values)
    return None if np.allclose(ensemble.phi_vector, ours, rtol=1e-4) else "phi differs"


def _fes_mpi(folder: Path, *arguments: str) -> None:
    command = [sys.executable, "-m", "fes_mpi", *arguments]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=False)
    if done.returncode:
        raise RuntimeError(f"fes-mpi {arguments[0]} failed: {done.stderr.strip()}")
