"""One run of a method on a problem with a known truth."""

import contextlib
import multiprocessing
import re
import time
from collections.abc import Callable
from pathlib import Path

from benchmarks import answers
from benchmarks.informed.measure import measure_once
from benchmarks.informed.runs import Result
from benchmarks.judging import Draws
from benchmarks.realisations.cases import CASES, Case, judged
from fes_mpi.core.arrays import Floats, Parameters

STEPS = (1, 2, 4, 8)


class Watched:
    """A solver that keeps the longest time between two of its calls, in seconds."""

    def __init__(self, solver: Callable[[Parameters], Floats]) -> None:
        self.solver, self.pause = solver, 0.0
        self._ended: float | None = None

    def __call__(self, parameters: Parameters) -> Floats:
        if self._ended is not None:
            self.pause = max(self.pause, time.perf_counter() - self._ended)
        try:
            return self.solver(parameters)
        finally:
            self._ended = time.perf_counter()


def run_informed(name: str, folder: Path, seed: int) -> None:
    """Measure the informed method, unless the folder has the result."""
    run = folder / f"informed-{seed}"
    if not CASES[name].alone:
        _informed_once(name, run, seed)
    elif not run.with_suffix(".json").exists():
        context = multiprocessing.get_context("spawn")
        process = context.Process(target=_informed_once, args=(name, run, seed))
        process.start()
        process.join()
        if code := process.exitcode:
            raise SystemExit(code if code > 0 else f"{run} was killed by signal {-code}.")


def run_es_mda(name: str, folder: Path, seed: int) -> None:
    """Measure ES-MDA at each of its sizes that the folder lacks."""
    case = CASES[name]
    for steps in STEPS:
        peer = folder / f"esmda-{case.calls // steps}-{seed}"
        measure_once(peer, lambda _, steps=steps: _es_mda(case, seed, steps))


def _informed_once(name: str, run: Path, seed: int) -> None:
    measure_once(run, lambda _: _informed(CASES[name], run, seed))


def _informed(case: Case, folder: Path, seed: int) -> Result:
    made = case.make()
    solver = Watched(made.problem.solver)
    run, facts = answers.informed(made.problem.replacing(solver=solver), folder, case.calls, seed)
    if facts["seconds"] is not None:  # else the run was resumed, and only a part was seen
        # Before judging, which has needs of its own.
        facts |= {"pause": solver.pause, "gigabytes": _peak_gigabytes() if case.alone else None}
    return judged(made, Draws.of_run(run)) | facts


def _es_mda(case: Case, seed: int, steps: int) -> Result:
    made = case.make()
    return judged(made, answers.es_mda(made.problem, case.calls, seed, steps))


def _peak_gigabytes() -> float | None:
    """Only Linux tells it: `getrusage` would count what the parent process had in use."""
    with contextlib.suppress(OSError):
        if found := re.search(r"VmHWM:\s*(\d+) kB", Path("/proc/self/status").read_text()):
            return int(found[1]) * 1024 / 1e9
    return None
