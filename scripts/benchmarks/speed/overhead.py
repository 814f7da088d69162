"""The sampler's own time per solver call, with output on, on one rank.

A time is that of a whole call of `sample`: start, warm-up, draws and checkpoints. The contenders
take turns, and each one's median is used.
"""

import statistics
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import emcee
import numpy as np

import fes_mpi as fes
from benchmarks.speed.common import COORDINATES, cheap_problem, log_density, show
from fes_mpi.examples import advection

WALKERS, ROUNDS = 100, 5
Contender = Callable[[Path], int]


def microseconds_per_call(*contenders: Contender) -> list[float]:
    """Time functions that work in a folder and return how many calls they made."""
    times: list[list[float]] = [[] for _ in contenders]
    for _ in range(ROUNDS):
        for contender, own in zip(contenders, times, strict=True):
            with tempfile.TemporaryDirectory() as folder:
                begun = time.perf_counter()
                calls = contender(Path(folder))
                own.append(1e6 * (time.perf_counter() - begun) / calls)
    return [statistics.median(own) for own in times]


def ours(problem: fes.Problem, folder: Path, **options: Any) -> int:
    settings = {"walkers": WALKERS, "warmup": 200, "iterations": 2000, "seed": 1}
    return fes.sample(problem, folder, progress=False, **settings, **options).solver_calls


def theirs(steps: int, folder: Path, *, on_disk: bool) -> int:
    backend = emcee.backends.HDFBackend(folder / "chain.h5") if on_disk else None
    sampler = emcee.EnsembleSampler(WALKERS, COORDINATES, log_density, backend=backend)
    sampler.run_mcmc(np.random.default_rng(1).standard_normal((WALKERS, COORDINATES)), steps)
    return WALKERS * (steps + 1)


def floor(problem: fes.Problem, folder: Path) -> int:
    """FES's unavoidable work: normals for every other call, synthesis and the forward model."""
    rng, field = np.random.default_rng(1), problem.space.fields["rho0"]
    modes = np.ascontiguousarray(field.deviation(np.eye(field.size)).T)
    speeds, rounds = rng.uniform(0.4, 0.6, WALKERS), 1000
    for _ in range(rounds):
        z = rng.standard_normal((WALKERS, field.size))
        for _ in range(2):
            problem.solver({"rho0": np.matvec(modes, z), "c": speeds})
    return 2 * rounds * WALKERS


def main() -> None:
    print(
        f"A plain Python function of {COORDINATES} coordinates, {WALKERS} walkers, every draw kept"
    )
    fes_time, in_memory, on_disk = microseconds_per_call(
        partial(ours, cheap_problem()),
        partial(theirs, 2000, on_disk=False),
        partial(theirs, 200, on_disk=True),
    )
    show("fes_mpi, us a call", fes_time)
    show("emcee in memory, us a call", in_memory)
    show("emcee with its HDF5 backend, us a call", on_disk)
    show("fes_mpi / emcee in memory", fes_time / in_memory)

    print("Vectorized advection, 10 modes")
    problem = advection.problem()
    thinned, whole, least = microseconds_per_call(
        partial(ours, problem, modes=10, thin=10),
        partial(ours, problem, modes=10),
        partial(floor, problem),
    )
    show("floor, us a call", least)
    show("fes_mpi with thin = 10, us a call", thinned)
    show("fes_mpi with thin = 10 / floor", thinned / least)
    show("fes_mpi keeping every field of every iteration / floor", whole / least)
