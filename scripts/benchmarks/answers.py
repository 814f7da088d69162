"""Spending a budget of solver calls: by the informed method with its defaults, and by ES-MDA."""

import time
from pathlib import Path

import numpy as np

import fes_mpi as fes
from benchmarks.informed.runs import Result, StoppedError
from benchmarks.judging import Draws
from fes_mpi.cluster.ending import Ending, EndingWatch
from fes_mpi.model.evaluation import Evaluator
from fes_mpi.storage.files import APPROXIMATE


def informed(
    problem: fes.Problem, folder: Path, calls: int, seed: int, overlap: int = 0
) -> tuple[fes.Run, Result]:
    """Return the run, and what it cost and says of itself. A resumed run's time is unknown."""
    resumed, watch, begun = folder.exists(), EndingWatch(folder), time.perf_counter()
    run = fes.sample(
        problem,
        folder,
        method="informed",
        max_calls=calls,
        overlap=overlap,
        seed=seed,
        progress=False,
    )
    seconds = time.perf_counter() - begun
    if watch.ending() == Ending.STOPPED:
        raise StoppedError
    stated = run.approximation
    path = max((folder / APPROXIMATE).glob("*.h5")) if stated else None
    return run, {
        "calls": run.calls_made,
        "exact_iterations": run.iterations,
        "source": stated.source if stated else "exact",
        "draws": Draws.of_run(run).size,
        "megabytes": path and path.stat().st_size / 1e6,
        "seconds": None if resumed else seconds,
        **{f"stated_{k}": getattr(stated, f"{k}_error", None) for k in ("mean", "sd", "output")},
    }


def es_mda(problem: fes.Problem, calls: int, seed: int, steps: int) -> Draws:
    """Return the ensemble after so many equal steps: the largest that the calls allow."""
    from iterative_ensemble_smoother import ESMDA

    rng, noise, evaluate = np.random.default_rng(seed), problem.likelihood, Evaluator(problem)
    smoother = ESMDA(noise.scales({}) ** 2, np.array(noise.data), alpha=steps, seed=rng)
    z = rng.standard_normal((calls // steps, problem.space.size))
    for _ in range(steps):
        answers = evaluate(z)
        kept = np.isfinite(answers.log_likelihood)
        smoother.prepare_assimilation(Y=answers.predictions[kept].T, truncation=1.0)
        z = smoother.assimilate_batch(X=z[kept].T).T
    return Draws.of_arrays(problem.space.to_physical(z))
