"""Measure the answers that max_calls gives, beside ES-MDA; see docs/budget.md.

CASES are tomography, pumping, membrane, seismic and advection; all of them by default. All but the
first are held to a long exact chain, which is made in the output folder unless it is there. The
same command resumes, and prints the tables of all that the folder holds. ES-MDA needs `pip install
iterative-ensemble-smoother`.
"""

import json
import sys
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import click
import numpy as np

import fes_mpi as fes
from benchmarks.informed import gradient_chain, membrane, runs, seismic
from benchmarks.informed.measure import FOLDER, SeedsCommand, measure_once
from benchmarks.informed.runs import Result
from fes_mpi.cluster.ending import Ending, EndingWatch
from fes_mpi.core.arrays import Floats
from fes_mpi.examples import advection, pumping, tomography
from fes_mpi.model.evaluation import Evaluator

Moments = tuple[Floats, Floats]

_RAYS = 400
_REFERENCE_SEED, _GRADIENT_DRAWS = 503, 60_000


class Case(NamedTuple):
    """A problem, its field's posterior means and sds, and ES-MDA's numbers of steps."""

    problem: Callable[[Path], fes.Problem]
    reference: Callable[[fes.Problem, Path], Moments]
    steps: tuple[int, ...]


def _closed_form(_: fes.Problem, __: Path) -> Moments:
    exact = tomography.exact_posterior(rays=_RAYS).field
    return exact.mean, np.sqrt(exact.covariance.diagonal())


def _long_run(iterations: int, problem: fes.Problem, folder: Path) -> Moments:
    if not folder.exists() or fes.open_run(folder).iterations < iterations:
        runs.sample(problem, folder, method="informed", iterations=iterations, seed=_REFERENCE_SEED)
    return _moments(fes.open_run(folder).draws(*problem.space.fields), problem)


def _by_gradients(problem: fes.Problem, folder: Path) -> Moments:
    """Sample the membrane, whose far tails a run of the informed method visits too seldom."""
    if not (path := folder / "draws.npy").exists():
        density = partial(membrane.log_posterior, data=np.array(problem.likelihood.data))
        start, rng = np.zeros(problem.space.size), np.random.default_rng(_REFERENCE_SEED)
        folder.mkdir(parents=True, exist_ok=True)
        np.save(path, gradient_chain.draws(density, start, _GRADIENT_DRAWS, rng))
    return _moments(np.load(path), problem)


CASES = {
    "tomography": Case(lambda _: tomography.problem(rays=_RAYS), _closed_form, (1, 2)),
    "pumping": Case(lambda _: pumping.problem(), partial(_long_run, 1500), (2, 3, 4, 5, 8)),
    "membrane": Case(
        lambda data: membrane.problem(np.loadtxt(data / "data.txt")),
        _by_gradients,
        (2, 3, 4, 5, 8, 20),
    ),
    "seismic": Case(lambda _: seismic.problem(), partial(_long_run, 500), (4, 8, 20)),
    "advection": Case(lambda _: advection.problem(), partial(_long_run, 500), (4, 8, 20)),
}


def errors(found: Moments, exact: Moments) -> Result:
    """Return root mean squares: of the means' errors in sds, and of the sds' relative errors."""
    ratios = found[1] / exact[1]
    return {
        "mean": float(np.sqrt(np.mean(np.square((found[0] - exact[0]) / exact[1])))),
        "sd": float(np.sqrt(np.mean(np.square(ratios - 1)))),
        "width": float(np.median(ratios)),
    }


def informed(problem: fes.Problem, exact: Moments, calls: int, seed: int, folder: Path) -> Result:
    """Carry the seed's run on to so many calls."""
    watch = EndingWatch(folder)
    run = fes.sample(problem, folder, method="informed", max_calls=calls, seed=seed, progress=False)
    if watch.ending() == Ending.STOPPED:
        raise runs.StoppedError
    stated = run.approximation
    return errors(_moments(run.draws(*problem.space.fields), problem), exact) | {
        "calls": run.calls_made,
        "exact_iterations": run.iterations,
        "stated_mean": stated and stated.mean_error,
        "stated_sd": stated and stated.sd_error,
    }


def es_mda(problem: fes.Problem, exact: Moments, calls: int, seed: int, steps: int) -> Result:
    """Make so many equal steps, with the largest ensemble that the calls allow."""
    from iterative_ensemble_smoother import ESMDA

    rng, noise, evaluate = np.random.default_rng(seed), problem.likelihood, Evaluator(problem)
    smoother = ESMDA(noise.scales({}) ** 2, np.array(noise.data), alpha=steps, seed=rng)
    z = rng.standard_normal((calls // steps, problem.space.size))
    for _ in range(steps):
        answers = evaluate(z)
        kept = np.isfinite(answers.log_likelihood)
        smoother.prepare_assimilation(Y=answers.predictions[kept].T, truncation=1.0)
        z = smoother.assimilate_batch(X=z[kept].T).T
    (field,) = problem.space.fields
    return errors(_moments(problem.space.to_physical(z)[field], problem), exact)


def _moments(draws: Floats, problem: fes.Problem) -> Moments:
    (field,) = problem.space.fields.values()
    values = draws.reshape(-1, int(np.prod(field.shape)))
    return values.mean(axis=0), values.std(axis=0, ddof=1)


def report(output: Path) -> Iterator[str]:
    """Yield two tables. ES-MDA gets its best ensemble size for the mean, and again for the sd."""
    folders = sorted(output.glob("*/[0-9]*"), key=lambda path: (path.parent, int(path.name)))
    yield (
        "| problem | calls | mean | ES-MDA (members) | sd | ES-MDA (members) |\n" + "|---" * 6 + "|"
    )
    for folder in folders:
        cells, ours = [folder.parent.name, f"{int(folder.name):,}"], _results(folder, "informed")
        sizes = {path.stem.split("-")[1] for path in folder.glob("esmda-*.json")}
        peers = {size: _results(folder, f"esmda-{size}") for size in sizes}
        for key in ("mean", "sd"):
            best = min(sizes, key=lambda n: np.median([r[key] for r in peers[n]]), default=None)
            cells.append(_spread([each[key] for each in ours]))
            cells.append(f"{_spread([r[key] for r in peers[best]])} ({best})" if best else "")
        yield f"| {' | '.join(cells)} |"
    yield "\n| problem | calls | stated over true: mean | sd |\n" + "|---" * 4 + "|"
    for folder in folders:
        if rough := [each for each in _results(folder, "informed") if each["stated_mean"]]:
            ratios = [
                _spread([r[f"stated_{key}"] / r[key] for r in rough]) for key in ("mean", "sd")
            ]
            yield f"| {folder.parent.name} | {int(folder.name):,} | {' | '.join(ratios)} |"


def _results(folder: Path, name: str) -> list[Result]:
    return [json.loads(path.read_text()) for path in sorted(folder.glob(f"{name}-*.json"))]


def _spread(values: list[float]) -> str:
    return f"{np.median(values):.2g} [{min(values):.2g}, {max(values):.2g}]" if values else ""


@click.command("budget", cls=SeedsCommand, help=__doc__, short_help="max_calls beside ES-MDA.")
@click.argument("cases", nargs=-1, type=click.Choice(list(CASES)), metavar="[CASES]...")
@click.option("--membrane", "data", type=FOLDER, help="The folder of Aristoff and Bangerth's data.")
@click.option("--output", type=click.Path(path_type=Path), default="results/budget")
@click.option("--calls", type=int, multiple=True, default=(1500, 8000), show_default=True)
@click.option("--seeds", type=int, multiple=True, default=(781, 782, 783), metavar="SEED...")
@click.option("--only", type=click.Choice(["informed", "esmda", "table"]), help="Skip the rest.")
def main(
    cases: tuple[str, ...],
    data: Path | None,
    output: Path,
    calls: tuple[int, ...],
    seeds: tuple[int, ...],
    only: str | None,
) -> None:
    for name in () if only == "table" else cases or CASES:
        if name == "membrane" and data is None:
            print("The membrane is left out: give --membrane FOLDER.", file=sys.stderr)
            continue
        case = CASES[name]
        problem = case.problem(data)
        exact = case.reference(problem, output / name / "reference")
        for count, seed in ((count, seed) for count in sorted(calls) for seed in seeds):
            folder, given = output / name / str(count), (problem, exact, count, seed)
            run = output / name / f"run-{seed}"
            folder.mkdir(parents=True, exist_ok=True)
            if only != "esmda":
                measure_once(
                    folder / f"informed-{seed}",
                    lambda _, given=given, run=run: informed(*given, run),
                )
            for steps in case.steps if only != "informed" else ():
                peer = folder / f"esmda-{count // steps}-{seed}"
                measure_once(peer, lambda _, given=given, steps=steps: es_mda(*given, steps))
    print("\n".join(report(output)))
