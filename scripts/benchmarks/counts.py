"""What counts cost the informed method; see docs/reference/benchmarks.md.

In emission tomography, counts along 96 strips through the unit square inform the log activity of
24 x 24 cells. KINDS are poisson; function, which is the same as the user's own likelihood; and
gaussian, with independent noise of equal size. Each seed has its own truth. The same command
resumes, and prints all that the output folder holds.
"""

from functools import cache, partial
from pathlib import Path

import click
import numpy as np
from scipy import special

import fes_mpi as fes
from benchmarks import answers, judging, tabulating
from benchmarks.informed import runs
from benchmarks.informed.cases import LEADING, Case
from benchmarks.informed.measure import SeedsCommand, measure_once
from fes_mpi.core.arrays import Floats, Parameters
from fes_mpi.examples.unit_square import matern_draw, matern_prior

KINDS = ("gaussian", "poisson", "function")
CELLS, ANGLES, STRIPS = 24, 8, 12
PRIOR = {"nu": 1.5, "length": 0.25}
BUDGET = 1500


def problem_of(kind: str, exposure: float, seed: int) -> fes.Problem:
    """Return the problem. A strip through an activity of 1 counts about `exposure`."""

    def expected_counts(p: Parameters) -> Floats:
        return exposure * _strips() @ np.exp(p["log_activity"]).ravel()

    rng = np.random.default_rng(seed)
    means = expected_counts({"log_activity": matern_draw(CELLS, **PRIOR, seed=seed)})
    counts = rng.poisson(means)
    constant = special.gammaln(counts + 1).sum()
    likelihood = {
        "gaussian": fes.GaussianNoise(rng.normal(means, means**0.5), means**0.5),
        "poisson": fes.PoissonNoise(counts),
        "function": lambda x, _: counts @ np.log(x) - x.sum() - constant,
    }[kind]
    return fes.Problem({"log_activity": matern_prior(CELLS, **PRIOR)}, expected_counts, likelihood)


def measure(kind: str, exposure: float, seed: int, folder: Path) -> runs.Result:
    """Measure an exact chain, and the answer within the budget against that."""
    problem = problem_of(kind, exposure, seed)
    case = Case(problem, coefficients=LEADING, everything=True, field_thin=2, most_iterations=300)
    found = runs.informed(case, [], folder / "exact", seed=seed)
    brief = answers.informed(problem, folder / "budget", BUDGET, seed)[0]
    exact, drawn = map(judging.Draws.of_run, (fes.open_run(folder / "exact"), brief))
    found |= judging.errors(*(each.moments(["log_activity"]) for each in (drawn, exact)))
    judge = problem_of("poisson", exposure, seed) if kind == "function" else problem
    misfits = {"misfit": judging.misfit(judge, drawn), "exact_misfit": judging.misfit(judge, exact)}
    return found | misfits | {"seed": seed}


def report(output: Path) -> str:
    """Return a table of the medians and ranges over the seeds. Ratios are seed by seed."""
    usual = {x["seed"]: x["calls_to_ess"] for x in tabulating.results_in(output / KINDS[0], "run")}
    rows, keys = [], ("calls_to_ess", "misfit", "exact_misfit", "mean")
    for kind in KINDS:
        if found := tabulating.results_in(output / kind, "run"):
            ratios = [x["calls_to_ess"] / usual[x["seed"]] for x in found if x["seed"] in usual]
            calls, *figures = (tabulating.spread(found, key, 3) for key in keys)
            rows.append([kind, str(len(found)), calls, tabulating.spread_of(ratios, 3), *figures])
    header = "all calls", "ratio", f"misfit at {BUDGET:,}", "of the chain", "means' error in sds"
    return tabulating.table(("likelihood", "runs", *header), rows)


@cache
def _strips() -> Floats:
    """Return each cell's weight in each strip, (strips, cells²)."""
    ticks = (np.arange(CELLS) + 0.5) / CELLS - 0.5
    x, y = (axis.ravel() for axis in np.meshgrid(ticks, ticks, indexing="ij"))
    angles = np.pi * np.arange(ANGLES)[:, np.newaxis, np.newaxis] / ANGLES
    offsets = ((np.arange(STRIPS) + 0.5) / STRIPS - 0.5)[:, np.newaxis]
    distances = np.abs(x * np.cos(angles) + y * np.sin(angles) - offsets)
    return np.maximum(1 - STRIPS * distances, 0).reshape(-1, CELLS**2) * STRIPS / CELLS**2


@click.command("counts", cls=SeedsCommand, help=__doc__, short_help="The cost of counts.")
@click.argument("kinds", nargs=-1, type=click.Choice(KINDS), metavar="[KINDS]...")
@click.option("--exposure", type=click.IntRange(1), default=40, show_default=True)
@click.option("--output", type=click.Path(path_type=Path), default="results/counts")
@click.option(
    "--seeds", type=click.IntRange(0), multiple=True, default=(620, 621, 622), metavar="SEED..."
)
def main(kinds: tuple[str, ...], exposure: int, output: Path, seeds: tuple[int, ...]) -> None:
    output /= f"exposure-{exposure}"
    for seed in seeds:
        for kind in kinds or KINDS:
            measure_once(output / kind / f"run-{seed}", partial(measure, kind, exposure, seed))
    print(report(output))
