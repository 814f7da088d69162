"""What each noise model costs the informed method; see docs/reference/benchmarks.md.

Heat diffuses through a rod of 24 unknown conductivities, and three loggers read it 80 times. Each
seed has its own truth, and noise of the kind that is fitted. The same command resumes, and prints
all that the output folder holds.
"""

from functools import partial
from pathlib import Path

import click
import numpy as np
from scipy import linalg, stats

import fes_mpi as fes
from benchmarks import tabulating
from benchmarks.informed import runs
from benchmarks.informed.cases import Case
from benchmarks.informed.measure import SeedsCommand, measure_once
from fes_mpi.core.arrays import Floats, Parameters

CELLS, LOGGERS, TIMES = 24, [3, 10, 18], np.linspace(0.02, 0.6, 80)
SD, SHARE, LENGTH, NUGGET = 0.01, 0.03, 0.05, 0.1
KINDS = ("independent", "independent-sampled", "correlated", "correlated-sampled")
OTHER_KINDS = ("relative", "relative-sampled", "log-normal")


def temperatures(parameters: Parameters) -> Floats:
    """The ends are held at 1 and 0, and the rod starts at 0.1. Time varies fastest."""
    links = np.pad(np.exp(parameters["log_k"]), (0, 1), "edge") * CELLS**2 / 2
    rates, modes = linalg.eigh_tridiagonal(links[:-1] + links[1:], -links[1:-1])
    steady = modes[0] * links[0] / rates
    left = (0.1 * modes.sum(axis=0) - steady)[:, None] * np.exp(-np.outer(rates, TIMES))
    return (modes[LOGGERS] @ (steady[:, None] + left)).ravel()


def case_of(kind: str, seed: int) -> Case:
    """Return a problem whose truth is a draw from the prior. Sampled scalars have wide priors."""
    rng, is_sampled = np.random.default_rng(seed), kind.endswith("-sampled")
    priors = {"log_k": fes.GaussianField.on_grid(CELLS, "matern", length=0.2, sd=0.7)}
    space = fes.Problem(priors, log_likelihood=temperatures).space
    exact = temperatures({"log_k": space.to_physical(rng.normal(size=(1, space.size)))["log_k"][0]})
    white = rng.standard_normal(len(exact))

    def option(name: str, value: float) -> float | str:
        if is_sampled:
            priors[name] = stats.loguniform(value / 10, value * 10)
        return name if is_sampled else value

    if kind.startswith("independent"):
        noise = fes.GaussianNoise(exact + SD * white, option("sd", SD))
    elif kind.startswith("correlated"):
        decays = np.exp(-np.abs(np.subtract.outer(TIMES, TIMES)) / LENGTH)
        factor = np.linalg.cholesky((1 - NUGGET) * decays + NUGGET * np.eye(len(TIMES)))
        noise = fes.CorrelatedNoise(
            exact + SD * np.matvec(factor, white.reshape(len(LOGGERS), -1)).ravel(),
            option("sd", SD),
            length=option("length", LENGTH),
            nugget=NUGGET,
            times=np.tile(TIMES, len(LOGGERS)),
            series=np.repeat(LOGGERS, len(TIMES)),
        )
    elif kind.startswith("relative"):
        data = exact + (SD / 3 + SHARE * exact) * white
        noise = fes.RelativeNoise(data, option("share", SHARE), floor=option("floor", SD / 3))
    else:
        noise = fes.LogNormalNoise(exact * np.exp(SHARE * white), SHARE)
    problem = fes.Problem(priors, temperatures, noise)
    return Case(problem, coefficients=10, everything=True, most_iterations=300)


def report(output: Path) -> str:
    """Return a table of the medians and ranges over the seeds. Ratios are seed by seed."""
    rows, keys = [], ("warmup_calls", "iat", "calls_to_ess")
    usual = {x["seed"]: x["calls_to_ess"] for x in tabulating.results_in(output / KINDS[0], "run")}
    for kind in (*KINDS, *OTHER_KINDS):
        if found := tabulating.results_in(output / kind, "run"):
            ratios = [x["calls_to_ess"] / usual[x["seed"]] for x in found if x["seed"] in usual]
            times = [1000 * each for each in tabulating.values_of(found, "cpu_per_call")]
            figures = [tabulating.spread(found, key) for key in keys]
            spreads = tabulating.spread_of(ratios, 3), tabulating.spread_of(times)
            rows.append([kind, str(len(found)), *figures, *spreads])
    header = "noise", "runs", "warm-up calls", "IAT", "all calls", "ratio", "sampler's ms a call"
    return tabulating.table(header, rows)


def measure(kind: str, seed: int, folder: Path) -> runs.Result:
    return runs.informed(case_of(kind, seed), [], folder, seed=seed) | {"seed": seed}


@click.command("noise", cls=SeedsCommand, help=__doc__, short_help="The cost of noise models.")
@click.argument("kinds", nargs=-1, type=click.Choice([*KINDS, *OTHER_KINDS]), metavar="[KINDS]...")
@click.option("--output", type=click.Path(path_type=Path), default="results/noise")
@click.option(
    "--seeds", type=click.IntRange(0), multiple=True, default=(620, 621, 622), metavar="SEED..."
)
def main(kinds: tuple[str, ...], output: Path, seeds: tuple[int, ...]) -> None:
    for seed in seeds:
        for kind in kinds or (*KINDS, *OTHER_KINDS):
            measure_once(output / kind / f"run-{seed}", partial(measure, kind, seed))
    print(report(output))
