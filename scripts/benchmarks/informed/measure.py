"""Measure the informed method and its peers in solver calls; see docs/reference/benchmarks.md.

CASES are advection, langevin, darcy, darcy-fine, squares, energy, tomography-100, tomography-400,
pumping, pumping-fine, membrane, seismic, lotka-volterra, absorption and gp-poisson; by default all
whose data are there. The same command resumes, and prints the tables of all that the output holds.
Several commands may share that folder, each with its own cases, options or seeds; run none under
mpiexec. The outside peers need `pip install emcee arviz ray` and
`pip install --no-deps tinyDA`.
"""

import functools
import importlib.util
import json
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from benchmarks.informed import peers, runs, table
from benchmarks.informed.cases import CASES, Case

PACKAGES = {"emcee": "emcee", "tinyda": "tinyDA"}
PAPER_CASES = ("advection", "langevin")
#: The option that gives the data of each case that has none of its own.
NEEDED_DATA = {"membrane": "membrane"} | dict.fromkeys(
    ("lotka-volterra", "absorption", "gp-poisson"), "posteriordb"
)
FOLDER = click.Path(exists=True, file_okay=False, path_type=Path)


class SeedsCommand(click.Command):
    """Reads `--seeds 1 2` as `--seeds 1 --seeds 2`, since click's options have a fixed length."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        spelled: list[str] = []
        for word in args:
            if word.isdigit() and spelled[-2:-1] == ["--seeds"]:
                spelled.append("--seeds")
            spelled.append(word)
        return super().parse_args(ctx, spelled)


def measure_once(folder: Path, measure: Callable[[Path], runs.Result]) -> None:
    """Keep the result of the run in `folder` beside it, unless it is there."""
    path = folder.with_suffix(".json")
    if not path.exists():
        result = measure(folder)
        draft = path.with_suffix(".part")
        draft.write_text(json.dumps(result, indent=1), encoding="utf-8")
        draft.replace(path)
        brief = {key: value for key, value in result.items() if key not in ("errors", "informed")}
        print(f"{folder}: {json.dumps(brief)}", file=sys.stderr, flush=True)


def run_informed(case: Case, folder: Path, seeds: tuple[int, ...], options: dict[str, Any]) -> None:
    checks = functools.cache(case.checks)
    for seed in seeds:
        measure_once(
            folder / f"informed-{seed}",
            lambda run, seed=seed: runs.informed(case, checks(), run, seed=seed, **options),
        )


def run_peers(case: Case, folder: Path, seed: int) -> None:
    for name in peers.PEERS if case.peer_calls else ():
        if name in PACKAGES and importlib.util.find_spec(PACKAGES[name]) is None:
            print(f"{PACKAGES[name]} is not installed, so it is left out.", file=sys.stderr)
            continue
        start = folder / f"informed-{seed}"
        measure_once(folder / name, functools.partial(peers.peer, name, case, start))


def variant(options: dict[str, Any], *, paper_data: bool) -> str:
    """Return the name of the folder that keeps results with these options apart from others."""
    parts = ["paper-data"] * paper_data + [f"{key}={value}" for key, value in options.items()]
    return ",".join(parts) or table.DEFAULT


@click.command(
    "informed", cls=SeedsCommand, help=__doc__, short_help="The informed method and its peers."
)
@click.argument("cases", nargs=-1, type=click.Choice(list(CASES)), metavar="[CASES]...")
@click.option(
    "--data",
    type=FOLDER,
    help="A folder with the authors' advection.csv and langevin.csv [default: the examples' data].",
)
@click.option(
    "--membrane",
    type=FOLDER,
    help="A folder with Aristoff and Bangerth's 169 deflections in data.txt and their 64 posterior "
    "means in means.txt. Without it, that case is left out.",
)
@click.option(
    "--posteriordb",
    type=FOLDER,
    help="A folder with posteriordb.json, which holds the `data` and the `reference` (mean, sd, "
    "5%, 50% and 95%) of that project's lotka_volterra, one_comp_mm_elim_abs and gp_pois_regr.",
)
@click.option("--output", type=click.Path(path_type=Path), default="results/informed")
@click.option(
    "--seeds",
    type=click.IntRange(0),
    multiple=True,
    default=(501, 502, 503),
    show_default=True,
    metavar="SEED...",
)
@click.option("--walkers", type=click.IntRange(1), help="[default: the sampler's own]")
@click.option("--no-surrogate", is_flag=True, help="Sample with surrogate=False.")
@click.option("--peers/--no-peers", "with_peers", help="Also run FES, PCN, emcee and tinyDA.")
@click.option("--table", "only_table", is_flag=True, help="Run nothing; only print the tables.")
def main(
    cases: tuple[str, ...],
    data: Path | None,
    membrane: Path | None,
    posteriordb: Path | None,
    output: Path,
    seeds: tuple[int, ...],
    walkers: int | None,
    no_surrogate: bool,
    with_peers: bool,
    only_table: bool,
) -> None:
    folders = {"membrane": membrane, "posteriordb": posteriordb}
    lacking = {name: option for name, option in NEEDED_DATA.items() if folders[option] is None}
    for name in set(cases) & set(lacking):
        raise click.UsageError(
            f"The case {name} needs its authors' data: give --{lacking[name]} FOLDER."
        )
    cases = cases or tuple(name for name in CASES if name not in lacking)
    options: dict[str, Any] = {"walkers": walkers} if walkers else {}
    if no_surrogate:
        options["surrogate"] = False
    for name in () if only_table else cases:
        case = CASES[name](folders[NEEDED_DATA[name]] if name in NEEDED_DATA else data)
        folder = output / name / variant(options, paper_data=bool(data) and name in PAPER_CASES)
        run_informed(case, folder, seeds, options)
        if with_peers:
            run_peers(case, folder, seeds[0])
    print(table.report(output))
