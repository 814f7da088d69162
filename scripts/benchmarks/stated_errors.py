"""Compare the errors that approximate answers state with their true ones; nothing is run.

FOLDERS are the outputs of the benchmarks budget and realisations; by default their usual ones. All
answers whose true error is known count.
"""

from collections.abc import Iterable
from pathlib import Path

import click
import numpy as np

from benchmarks.informed.measure import FOLDER
from benchmarks.informed.runs import Result
from benchmarks.tabulating import number, results_in, spread_of, table

KINDS = ("mean", "sd", "output")
_USUAL = (Path("results/budget"), Path("results/realisations"))


def ratios(results: list[Result], kind: str) -> list[float]:
    """Return the stated error over the true one, for each answer that has both."""
    pairs = ((each.get(f"stated_{kind}"), each.get(kind)) for each in results)
    return [stated / true for stated, true in pairs if stated is not None and true]


def ratio_cells(results: list[Result]) -> list[str]:
    """Return the median and the range of `ratios`, for each kind of error."""
    return [spread_of(ratios(results, kind)) for kind in KINDS]


def report(outputs: Iterable[Path]) -> str:
    """Return the table of calibration."""
    folders = {folder.resolve() for output in outputs for folder in output.glob("*/[0-9]*")}
    results = [each for folder in folders for each in results_in(folder, "informed")]
    rows = []
    for kind in KINDS:
        if found := ratios(results, kind):
            share = np.mean(np.array(found) >= 0.5)
            rows.append([f"`{kind}_error`", str(len(found)), f"{share:.0%}"])
            rows[-1].append(number(np.median(found)))
    return table(["error", "answers", "stated at least half the true", "stated over true"], rows)


@click.command("stated-errors", help=__doc__, short_help="Stated errors against true ones.")
@click.argument("folders", nargs=-1, type=FOLDER, metavar="[FOLDERS]...")
def main(folders: tuple[Path, ...]) -> None:
    if not (text := report(folders or _USUAL)):
        raise click.UsageError("No answer has a known error. Run budget or realisations first.")
    print(text)
