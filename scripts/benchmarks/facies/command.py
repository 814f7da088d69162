"""Measure answers with facies, beside ES-MDA; see docs/reference/benchmarks.md.

CASES are two, three, lenses and fine; the first three by default. Every misfit is the real
solver's, called again outside the budget. The same command resumes, and prints the tables of all
that the output folder holds; run it without mpiexec. ES-MDA needs `pip install
iterative-ensemble-smoother`.
"""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import click
import numpy as np

from benchmarks import answers, judging
from benchmarks.facies import aquifers
from benchmarks.informed.measure import SeedsCommand, measure_once
from benchmarks.informed.runs import Result
from benchmarks.judging import Draws
from benchmarks.realisations.synthetic import Synthetic
from benchmarks.tabulating import best_peer, number, peers_in, results_in, spread, table, values_of

CASES = {
    each.__name__: each for each in (aquifers.two, aquifers.three, aquifers.lenses, aquifers.fine)
}
STEPS = (4, 8, 16, 32)
#: Of the classes into which the stated probabilities fall.
EDGES = np.array([0, 0.02, 0.1, 0.3, 0.7, 0.9, 0.98, 1])

_DRAWS = 1000


def judged(case: Synthetic, draws: Draws) -> Result:
    """Return the misfit, and how the probabilities of the types of ``k`` compare with the truth.

    If they are calibrated, their Brier score is on average the one that they `expected`.
    """
    thresholds = case.problem.space.priors["k"].thresholds
    types = np.arange(len(thresholds) + 1)[:, np.newaxis]

    def has_type(latent: np.ndarray) -> np.ndarray:
        return (latent > thresholds).sum(axis=0).ravel() == types

    drawn = [has_type(each["latent"]) for each in draws.spread(_DRAWS)]
    stated, true = np.mean(drawn, axis=0), has_type(case.truth["latent"])
    classes = np.digitize(stated.ravel(), EDGES[1:-1])
    sums = (np.bincount(classes, x.ravel(), len(EDGES) - 1) for x in (stated**0, stated, true))
    return {
        "misfit": judging.misfit(case.problem, draws),
        "brier": float(np.square(stated - true).sum(axis=0).mean()),
        "expected": float((stated * (1 - stated)).sum(axis=0).mean()),
        "classes": [each.tolist() for each in sums],
    }


def informed(name: str, calls: int, seed: int, folder: Path) -> Result:
    """Measure a run.

    The ESS of a chain's latent values comes from the spread of its walkers' means. Walkers that
    never move count as one draw each, so an ESS near their number means that they have not mixed.
    """
    case = CASES[name](seed)
    run, facts = answers.informed(case.problem, folder, calls, seed)
    if not run.approximation:
        latent = run.draws("latent")
        sizes = latent.shape[1] * latent.var(axis=(0, 1)) / latent.mean(axis=0).var(axis=0, ddof=1)
        facts |= {"ess": float(np.median(sizes)), "least_ess": float(sizes.min())}
    return judged(case, Draws.of_run(run)) | facts


def es_mda(name: str, calls: int, seed: int, steps: int, _: Path) -> Result:
    """Measure ES-MDA with so many steps."""
    case = CASES[name](seed)
    return judged(case, answers.es_mda(case.problem, calls, seed, steps))


def report(output: Path) -> Iterator[str]:
    """Yield the scores, and how often a type is the true one in each class of its probability."""
    scores, classes = [], []
    for folder in sorted(output.glob("*/*"), key=lambda path: (int(path.name), path.parent.name)):
        methods = {"informed": results_in(folder, "informed")}
        for best_by in ("misfit", "brier"):
            size, peer = best_peer(peers_in(folder), best_by)
            methods[f"ES-MDA, {size} members"] = peer
        for method, results in methods.items():
            if not results:
                continue
            label = [folder.parent.name, f"{int(folder.name):,}", method]
            means = [number(np.mean(values_of(results, key)), 3) for key in ("brier", "expected")]
            further = [spread(results, key) for key in ("ess", "least_ess", "seconds")]
            scores.append(
                [*label, str(len(results)), spread(results, "misfit", 3), *means, *further]
            )
            counts, stated, true = np.sum(values_of(results, "classes"), axis=0)
            pairs = zip(stated / counts, true / counts, strict=True)
            classes.append([*label, *(f"{said:.3f}: {found:.3f}" for said, found in pairs)])
    first = ["problem", "calls", "method"]
    yield table(
        [*first, "seeds", "misfit", "Brier", "expected", "ESS", "least ESS", "seconds"], scores
    )
    yield table([*first, *(f"to {edge:g}" for edge in EDGES[1:])], classes)


@click.command("facies", cls=SeedsCommand, help=__doc__, short_help="Rock types from flow data.")
@click.argument("cases", nargs=-1, type=click.Choice(list(CASES)), metavar="[CASES]...")
@click.option("--calls", type=click.IntRange(200), default=1500, show_default=True)
@click.option("--output", type=click.Path(path_type=Path), default="results/facies")
@click.option(
    "--seeds",
    type=click.IntRange(0),
    multiple=True,
    default=(620, 621, 622, 623, 624),
    show_default=True,
    metavar="SEED...",
)
@click.option("--only", type=click.Choice(["informed", "esmda", "table"]), help="Skip the rest.")
def main(
    cases: tuple[str, ...], calls: int, output: Path, seeds: tuple[int, ...], only: str | None
) -> None:
    for name in () if only == "table" else cases or list(CASES)[:3]:
        (folder := output / name / str(calls)).mkdir(parents=True, exist_ok=True)
        for seed in seeds:
            if only != "esmda":
                measure_once(folder / f"informed-{seed}", partial(informed, name, calls, seed))
            for steps in STEPS if only != "informed" else ():
                peer = folder / f"esmda-{calls // steps}-{seed}"
                measure_once(peer, partial(es_mda, name, calls, seed, steps))
    print("\n\n".join(filter(None, report(output))))
