"""The MPI job of busy.py: it takes a case as JSON, and prints its measurements as JSON."""

import importlib
import json
import sys
import time
from collections.abc import Callable

from mpi4py import MPI

import fes_mpi as fes
from fes_mpi.core.arrays import Floats
from fes_mpi.parallel import world


class SlowSolver:
    """A solver, made to take `seconds` a call. It keeps its own time."""

    def __init__(self, solve: Callable[[dict[str, Floats]], Floats], seconds: float) -> None:
        self.solve, self.seconds, self.spent = solve, seconds, 0.0

    def __call__(self, parameters: dict[str, Floats]) -> Floats:
        begun = time.monotonic()
        try:
            return self.solve(parameters)
        finally:
            time.sleep(max(begun + self.seconds - time.monotonic(), 0))
            # Oversleeping is waiting for a core, and must not count as work.
            self.spent += min(time.monotonic() - begun, self.seconds)


def main() -> None:
    case = json.loads(sys.argv[1])
    problem = importlib.import_module(f"fes_mpi.examples.{case['example']}").problem()
    solver = SlowSolver(problem.solver, case["seconds"])
    problem = problem.replacing(solver=solver)
    MPI.COMM_WORLD.Barrier()
    begun = time.monotonic()
    run = fes.sample(problem, case["folder"], method="informed", **case["options"])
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
