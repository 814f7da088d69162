"""How busy the ranks are, beside emcee with schwimmbad's MPI pool and beside the cost model.

A sleeping solver stands for one with a core of its own, so that 32 ranks fit on a small machine.
emcee gets one more process, for its master, which is not counted.
"""

import json
import math
import os
import statistics
import subprocess
import sys
import tempfile
from typing import Any

from benchmarks.speed.common import show
from fes_mpi.driver.checking.cost_model import efficiency
from fes_mpi.mcmc.settings import Settings

BLOCK, SLEEP = 6, 0.05
OPEN_MPI = {
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
}


def job(method: str, ranks: int, walkers: int, sweeps: int, **solver: Any) -> dict[str, float]:
    """Run `sweeps` calls per walker."""
    with tempfile.TemporaryDirectory() as folder:
        case = {"method": method, "ranks": ranks, "walkers": walkers, "sweeps": sweeps}
        case |= {"folder": folder, "seconds": SLEEP, "sigma": 0.0, "busy": False, **solver}
        return launch(ranks + (method == "emcee"), "scaling_job", json.dumps(case))


def example_seconds(ranks: int) -> float:
    with tempfile.TemporaryDirectory() as folder:
        return launch(ranks, "scaling_example", folder)


def launch(ranks: int, module: str, argument: str) -> Any:
    """Run a module of this folder on some ranks, and return the JSON that it prints last."""
    done = subprocess.run(
        ["mpiexec", "-n", str(ranks), sys.executable, "-m", f"benchmarks.speed.{module}", argument],
        env={**OPEN_MPI, **os.environ},
        stdout=subprocess.PIPE,
        timeout=600,
        check=True,
    )
    return json.loads(done.stdout.splitlines()[-1])


def modelled(method: str, ranks: int, walkers: int, sigma: float, seconds: float = SLEEP) -> float:
    spread = math.sqrt(math.expm1(sigma**2))
    settings = Settings(method=method, walkers=walkers)
    return efficiency(settings, ranks, block=BLOCK, seconds=seconds, spread=spread)


def speed_up() -> None:
    print("A solver that computes for 1 ms, 100 walkers: speed on 2 ranks over that on 1")
    for method in ("fes", "emcee"):
        one, two = (job(method, ranks, 100, 60, seconds=1e-3, busy=True) for ranks in (1, 2))
        ratio = two["calls_per_second"] / one["calls_per_second"]
        show(method, ratio)
        show("    calls a second on 2 ranks", two["calls_per_second"])


def cheap_solver() -> None:
    print("The advection example: time on 2 ranks over that on 1")
    ratios = [example_seconds(2) / example_seconds(1) for _ in range(3)]
    show("median of three rounds", statistics.median(ratios))


def busy_ranks() -> None:
    cases = [
        ("fes", 16, 64, 0.0, 40),
        ("fes", 32, 128, 0.0, 40),
        ("fes", 16, 16, 0.0, 100),
        ("fes", 32, 32, 0.0, 100),
        ("fes", 16, 64, 0.5, 100),
        ("informed", 16, 64, 0.5, 256),
    ]
    for method, ranks, walkers, sigma, sweeps in cases:
        print(f"A solver that sleeps 50 ms (sigma {sigma}), {ranks} ranks, {walkers} walkers")
        ours = job(method, ranks, walkers, sweeps, sigma=sigma)
        show(f"{method}: share of time in the solver", ours["in_solver"])
        show("    by the cost model", modelled(method, ranks, walkers, sigma))
        show("    share of a core that a rank uses", ours["cpu"])
        if method == "fes":
            theirs = job("emcee", ranks, walkers, 30, sigma=sigma)
            show("emcee: share of time in the solver", theirs["in_solver"])


def slower_solver() -> None:
    """Ranks that share a core queue for it between calls, which a longer call makes matter less."""
    print("A solver that sleeps 200 ms, 32 ranks, 32 walkers")
    show("fes: share of time in the solver", job("fes", 32, 32, 60, seconds=0.2)["in_solver"])
    show("    by the cost model", modelled("fes", 32, 32, 0.0, seconds=0.2))


def projection() -> None:
    print("PROJECTION by the cost model, not measured: share of time in a solver of 1 s")
    for method, each, sigma in [
        ("fes", 1, 0.0),
        ("fes", 4, 0.1),
        ("fes", 4, 0.5),
        ("informed", 4, 0.5),
    ]:
        for ranks in (1024, 4096):
            label = f"{method}, {ranks} ranks, {each} a rank, sigma {sigma}"
            show(label, modelled(method, ranks, each * ranks, sigma, seconds=1.0))


def main() -> None:
    speed_up()
    cheap_solver()
    busy_ranks()
    slower_solver()
    projection()
