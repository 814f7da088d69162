"""One MPI job of scaling.py: it takes a case as JSON, and prints its measurements as JSON.

The solver keeps its own time, the same way for fes_mpi and emcee. The window is from the first
timed call on any rank to the end of the last.
"""

import json
import sys
import time
from typing import Any

import numpy as np
from mpi4py import MPI

import fes_mpi as fes
from benchmarks.speed.common import COORDINATES, cheap_problem
from fes_mpi.parallel import world


class Stopwatch:
    """Makes a call take its time, once `running`."""

    def __init__(self, case: dict[str, Any]) -> None:
        self.case, self.running = case, False
        self.rng = np.random.default_rng(MPI.COMM_WORLD.rank)
        self.calls: list[tuple[float, float, float]] = []

    def spend(self) -> None:
        if not self.running:
            return
        begun, sigma = time.time(), self.case["sigma"]
        seconds = self.case["seconds"] * self.rng.lognormal(-(sigma**2) / 2, sigma)
        if self.case["busy"]:
            end = time.thread_time() + seconds
            while time.thread_time() < end:
                pass
        else:
            time.sleep(seconds)
        self.calls.append((begun, time.time(), time.process_time()))


WATCH = Stopwatch(json.loads(sys.argv[1]))


def solver(p: dict[str, Any]) -> np.ndarray:
    WATCH.spend()
    return p["u"][:3] + p["c"]


def log_probability(x: np.ndarray) -> float:
    WATCH.spend()
    return -0.5 * np.dot(x, x)


def run_ours(case: dict[str, Any]) -> None:
    noise = fes.GaussianNoise([1.0, 0.0, 0.5], sd=0.2)
    problem = fes.Problem(cheap_problem().space.priors, solver, noise)
    warmup = None if case["method"] == "informed" else 0
    options = {"method": case["method"], "walkers": case["walkers"], "warmup": warmup, "seed": 1}
    fes.sample(problem, case["folder"], iterations=0, progress=False, **options)
    WATCH.running = True
    fes.sample(problem, case["folder"], iterations=case["sweeps"] // 2, progress=False, **options)


def run_emcee(case: dict[str, Any]) -> None:
    import emcee
    from schwimmbad import MPIPool

    WATCH.running = True
    start = np.random.default_rng(1).standard_normal((case["walkers"], COORDINATES // 2 + 1))
    try:
        pool = MPIPool()
    except SystemExit:  # How the pool lets its workers go.
        return
    with pool:
        sampler = emcee.EnsembleSampler(*start.shape, log_probability, pool=pool)
        sampler.run_mcmc(emcee.State(start, log_prob=-0.5 * (start**2).sum(1)), case["sweeps"])


def main() -> None:
    (run_emcee if WATCH.case["method"] == "emcee" else run_ours)(WATCH.case)
    ranks = [np.array(calls) for calls in world().collect(WATCH.calls) if calls]
    if ranks:
        window = max(calls[-1, 1] for calls in ranks) - min(calls[0, 0] for calls in ranks)
        solvers = WATCH.case["ranks"]
        result = {
            "calls_per_second": sum(map(len, ranks)) / window,
            "in_solver": sum((calls[:, 1] - calls[:, 0]).sum() for calls in ranks)
            / window
            / solvers,
            "cpu": sum(calls[-1, 2] - calls[0, 2] for calls in ranks) / window / solvers,
        }
        print(json.dumps(result))


if __name__ == "__main__":
    main()
