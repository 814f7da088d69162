"""Whether time per call, memory and the cost of a checkpoint stay level as a run grows."""

import multiprocessing
import resource
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import fes_mpi as fes
from benchmarks.speed.common import cheap_problem, show


class Cost(NamedTuple):
    per_call: float
    per_checkpoint: float
    peak_megabytes: float
    files: int


def measure(folder: Path, **options: Any) -> Cost:
    """The cost of one run, in a fresh process so that its peak memory is its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_measure, folder, options).result()


def _measure(folder: Path, options: dict[str, Any]) -> Cost:
    stored = fes.sample(cheap_problem(), folder, warmup=0, seed=1, progress=False, **options).stored
    seconds = stored.progress.seconds
    return Cost(
        seconds["total"] / stored.progress.solver_calls,
        seconds["output"] / (stored.last.number if stored.last else 1),
        resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024,
        len(list(folder.rglob("*.h5"))),
    )


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        base = measure(folder / "base", iterations=5000)
        longer = measure(folder / "longer", iterations=50_000)
        wider = measure(folder / "wider", iterations=2000, walkers=1000)
        print("Against 100 walkers and 5,000 iterations, every draw kept")
        show("time per call, 10 x the iterations", longer.per_call / base.per_call)
        show("peak memory, 10 x the iterations", longer.peak_megabytes / base.peak_megabytes)
        show("time per call, 10 x the walkers", wider.per_call / base.per_call)

        few = measure(folder / "few", iterations=100, checkpoint_every=0)
        many = measure(folder / "many", iterations=1000, checkpoint_every=0)
        print("A checkpoint after every iteration: 1,000 checkpoints against 100")
        show("time per checkpoint", many.per_checkpoint / few.per_checkpoint)
        show("peak memory", many.peak_megabytes / few.peak_megabytes)
        show("a checkpoint, ms", 1e3 * many.per_checkpoint)
        show("HDF5 files after 1,000 checkpoints", many.files)
        begun = time.perf_counter()
        fes.open_run(folder / "many").summary()
        show("summary after 1,000 checkpoints, s", time.perf_counter() - begun)
