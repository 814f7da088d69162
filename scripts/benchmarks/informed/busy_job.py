"""The MPI job of busy.py: it takes a case as JSON, and prints its measurements as JSON."""

import importlib
import json
import sys
import time
import zlib
from collections.abc import Callable

import numpy as np
from mpi4py import MPI

import fes_mpi as fes
from fes_mpi.core.arrays import Floats, Parameters
from fes_mpi.parallel import world


class SlowSolver:
    """A solver, made to take `seconds` a call on average. It keeps its own time.

    The times are log-normal, with this `sigma`, and go with the parameters.
    """

    def __init__(self, solve: Callable[[Parameters], Floats], seconds: float, sigma: float) -> None:
        self.solve, self.seconds, self.sigma, self.spent = solve, seconds, sigma, 0.0

    def __call__(self, parameters: Parameters) -> Floats:
        begun = time.monotonic()
        seed = zlib.crc32(np.hstack([np.ravel(each) for each in parameters.values()]).data)
        seconds = self.seconds * np.random.default_rng(seed).lognormal(
            -(self.sigma**2) / 2, self.sigma
        )
        try:
            return self.solve(parameters)
        finally:
            time.sleep(max(begun + seconds - time.monotonic(), 0))
            # Oversleeping is waiting for a core, and must not count as work.
            self.spent += min(time.monotonic() - begun, seconds)


def main() -> None:
    case = json.loads(sys.argv[1])
    problem = importlib.import_module(f"fes_mpi.examples.{case['example']}").problem()
    solver = SlowSolver(problem.solver, case["seconds"], case["sigma"])
    problem = problem.replacing(solver=solver)
    MPI.COMM_WORLD.Barrier()
    begun = time.monotonic()
    run = fes.sample(problem, case["folder"], **{"method": "informed"} | case["options"])
    ranks = world().collect((solver.spent, time.monotonic() - begun))
    if ranks:
        result = {
            "ranks": len(ranks),
            "solver_seconds": sum(spent for spent, _ in ranks),
            "run_seconds": max(elapsed for _, elapsed in ranks),
            "calls": run.solver_calls,
            "warmup_calls": run.warmup_calls,
            "finished": run.finished,
            "verdict": run.summary().verdict.status,
        }
        print(json.dumps(result))


if __name__ == "__main__":
    main()
