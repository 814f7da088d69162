"""Measure how busy the informed method keeps the ranks over a whole run, warm-up included.

It samples an example from the prior, with default settings, to an ESS of 1,000. The solver
sleeps out the rest of each call, and so stands for one with a core of its own. The sampler's own
work does share this machine's cores, so keep the machine quiet.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from typing import Any

import click

from benchmarks.informed.runs import ESS, Result
from benchmarks.speed.scaling import OPEN_MPI


def job(
    ranks: int,
    seconds: float,
    *,
    example: str = "pumping",
    timeout: float | None = None,
    **options: Any,
) -> Result:
    """Run `fes_mpi.sample` with these options under mpiexec, and return its measurements."""
    with tempfile.TemporaryDirectory() as folder:
        case = json.dumps(
            {"folder": folder, "example": example, "seconds": seconds, "options": options}
        )
        program = [sys.executable, "-m", "benchmarks.informed.busy_job", case]
        begun = time.monotonic()
        done = subprocess.run(
            ["mpiexec", "-n", str(ranks), *program],
            env={**OPEN_MPI, **os.environ},
            stdout=subprocess.PIPE,
            timeout=timeout,
            check=True,
        )
        launched = time.monotonic() - begun
    return json.loads(done.stdout.splitlines()[-1]) | {"job_seconds": launched}


@click.command("busy", help=__doc__, short_help="How busy the informed method keeps the ranks.")
@click.option("--ranks", type=click.IntRange(1), default=16, show_default=True)
@click.option(
    "--seconds", type=click.FloatRange(0), default=1.0, show_default=True, help="Of one call."
)
@click.option("--seed", type=click.IntRange(0), default=501, show_default=True)
@click.option(
    "--example",
    type=click.Choice(["pumping", "darcy", "tomography"]),
    default="pumping",
    show_default=True,
)
def main(ranks: int, seconds: float, seed: int, example: str) -> None:
    print(describe(job(ranks, seconds, example=example, seed=seed, target_ess=ESS)))


def describe(result: Result) -> str:
    """Return a job's measurements as text."""
    each = result["solver_seconds"] / result["ranks"]
    ending = "finished" if result["finished"] else "STOPPED EARLY"
    return (
        f"{result['ranks']} ranks, {result['calls']:,} calls ({result['warmup_calls']:,} in "
        f"warm-up), {result['run_seconds']:,.0f} s; {ending}, verdict: {result['verdict']}\n"
        f"Share of the ranks' time in the solver: {each / result['run_seconds']:.1%}\n"
        f"    counting the start of MPI and Python: {each / result['job_seconds']:.1%}"
    )
