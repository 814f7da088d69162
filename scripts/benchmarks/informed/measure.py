"""Measure the informed method and its peers in solver calls; see docs/informed.md.

CASES are advection, langevin, darcy, darcy-fine, squares and energy; all of them by default. The
same command resumes, and prints the tables of all that the output folder holds. Run it as one
process. The outside peers need `pip install emcee arviz ray` and `pip install --no-deps tinyDA`.
"""

import functools
import importlib.util
import json
import sys
from collections.abc import Callable
from pathlib import Path

import click

from benchmarks.informed import samplers, table
from benchmarks.informed.cases import CASES, Case

STOPPED = 75
PACKAGES = {"emcee": "emcee", "tinyda": "tinyDA"}


def measure_once(folder: Path, measure: Callable[[Path], samplers.Result]) -> None:
    """Keep the result of the run in `folder` beside it, unless it is there."""
    path = folder.with_suffix(".json")
    if not path.exists():
        result = json.dumps(measure(folder))
        draft = path.with_suffix(".part")
        draft.write_text(result, encoding="utf-8")
        draft.replace(path)
        print(f"{folder}: {result}", file=sys.stderr, flush=True)


def run_case(case: Case, folder: Path, seeds: range, *, peers: bool) -> None:
    checks = functools.cache(case.checks)
    for seed in seeds:
        measure_once(
            folder / f"informed-{seed}",
            lambda run, seed=seed: samplers.informed(case, checks(), run, seed),
        )
    for name in samplers.PEERS if peers and case.peer_calls else ():
        if name in PACKAGES and importlib.util.find_spec(PACKAGES[name]) is None:
            print(f"{PACKAGES[name]} is not installed, so it is left out.", file=sys.stderr)
            continue
        start = folder / f"informed-{seeds[0]}"
        measure_once(folder / name, functools.partial(samplers.peer, name, case, start))


@click.command("informed", help=__doc__, short_help="The informed method and its peers.")
@click.argument("cases", nargs=-1, type=click.Choice(list(CASES)), metavar="[CASES]...")
@click.option(
    "--data",
    type=click.Path(exists=True, file_okay=False, path_type=Path),
    help="A folder with the authors' advection.csv and langevin.csv [default: the examples' data].",
)
@click.option("--output", type=click.Path(path_type=Path), default="results/informed")
@click.option("--first-seed", type=click.IntRange(0), default=301, show_default=True)
@click.option("--seeds", type=click.IntRange(1), help="How many [default: 3 to 10, by the case].")
@click.option("--peers/--no-peers", default=True, help="Also run FES, PCN, emcee and tinyDA.")
def main(
    cases: tuple[str, ...],
    data: Path | None,
    output: Path,
    first_seed: int,
    seeds: int | None,
    peers: bool,
) -> None:
    for name in cases or CASES:
        case = CASES[name](data)
        chosen = range(first_seed, first_seed + (seeds or case.seeds))
        try:
            run_case(case, output / name, chosen, peers=peers)
        except samplers.StoppedError:
            sys.exit(STOPPED)
    print(table.report(output))
