"""Measure how busy the ranks are over a whole run, warm-up included.

It samples an example from the prior: with the informed method and default settings to an ESS of
1,000, unless OPTIONS of `sample` say otherwise, as in max_calls=600 overlap=60. The solver sleeps
out the rest of each call, and so stands for one with a core of its own. The sampler's own work does
share this machine's cores, so keep the machine quiet.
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
    sigma: float = 0.0,
    example: str = "pumping",
    timeout: float | None = None,
    **options: Any,
) -> Result:
    """Run `fes_mpi.sample` with these options under mpiexec, and return its measurements."""
    with tempfile.TemporaryDirectory() as folder:
        case = json.dumps(
            {
                "folder": folder,
                "example": example,
                "seconds": seconds,
                "sigma": sigma,
                "options": options,
            }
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


@click.command("busy", help=__doc__, short_help="How busy the ranks are in a whole run.")
@click.argument("options", nargs=-1)
@click.option("--ranks", type=click.IntRange(1), default=16, show_default=True)
@click.option(
    "--seconds", type=click.FloatRange(0), default=1.0, show_default=True, help="Of one call."
)
@click.option("--sigma", type=click.FloatRange(0), default=0.0, help="Of the log of a call's time.")
@click.option("--seed", type=click.IntRange(0), default=501, show_default=True)
@click.option(
    "--example",
    type=click.Choice(["pumping", "darcy", "tomography"]),
    default="pumping",
    show_default=True,
)
def main(
    options: tuple[str, ...], ranks: int, seconds: float, sigma: float, seed: int, example: str
) -> None:
    given: dict[str, Any] = {"seed": seed}
    for name, _, value in (option.partition("=") for option in options):
        given[name] = int(value) if value.isdecimal() else value
    if "iterations" not in given:
        given.setdefault("target_ess", ESS)
    print(describe(job(ranks, seconds, sigma=sigma, example=example, **given)))


def describe(result: Result) -> str:
    """Return a job's measurements as text."""
    each = result["solver_seconds"] / result["ranks"]
    ending = "finished" if result["finished"] else "not finished"
    return (
        f"{result['ranks']} ranks, {result['calls']:,} calls ({result['warmup_calls']:,} in "
        f"warm-up), {result['run_seconds']:,.0f} s; {ending}, verdict: {result['verdict']}\n"
        f"Share of the ranks' time in the solver: {each / result['run_seconds']:.1%}\n"
        f"    counting the start of MPI and Python: {each / result['job_seconds']:.1%}"
    )
