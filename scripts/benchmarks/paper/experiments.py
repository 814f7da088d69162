"""The runs behind the reproduction, most important first."""

import functools
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

import fes_mpi as fes
from benchmarks.paper import published
from fes_mpi.core.arrays import Floats
from fes_mpi.examples import advection, langevin
from fes_mpi.examples.exact import ExactPosterior

EXAMPLES = {"advection": advection, "langevin": langevin}
REFERENCE_DRAWS = 40_000
SEEDS = range(1, 6)


@dataclass(frozen=True)
class Case:
    """An example on some data and some grid."""

    example: str
    data: tuple[float, ...] | None
    points: int

    @functools.cached_property
    def problem(self) -> fes.Problem:
        return EXAMPLES[self.example].problem(self.data, points=self.points)

    @functools.cached_property
    def exact(self) -> ExactPosterior:
        return EXAMPLES[self.example].exact_posterior(self.data, points=self.points)

    @functools.cached_property
    def reference(self) -> dict[str, Floats]:
        """Many exact draws, for the moments that quadrature does not give."""
        return self.exact.draws(REFERENCE_DRAWS, seed=0)


@dataclass(frozen=True)
class Experiment:
    """One run. `options` go to `sample`; it starts from exact draws unless `from_prior`."""

    name: str
    label: str
    iterations: int
    thin: int
    options: dict[str, Any] = field(default_factory=dict)
    from_prior: bool = False
    points: int = 200

    @property
    def example(self) -> str:
        return self.name.split("-")[0]

    def run(self, case: Case, folder: Path, effort: float) -> fes.Run:
        """Start, resume or extend the run to `effort` times its planned length."""
        options = {"walkers": 100, "warmup": 0, "seed": 1, **self.options}
        if options.get("method") in ("pcn", "hybrid"):
            options["walk_covariance"] = walk_covariance(case, options.get("modes", 0))
        if not self.from_prior:
            options["start"] = case.exact.draws(options["walkers"], seed=options["seed"])
        iterations = self.thin * max(round(effort * self.iterations / self.thin), 1)
        return fes.sample(case.problem, folder, iterations=iterations, thin=self.thin, **options)


def walk_covariance(case: Case, modes: int) -> Floats:
    """Return the paper's random walk in standard normal coordinates.

    Where the paper estimates the posterior covariance, this takes it from exact draws. So the
    hybrid sampler is fully adapted from its first step.
    """
    space = case.problem.space
    block = space.to_coordinates(case.exact.draws(10_000, seed=0))[:, space.block(modes)]
    if case.example == "advection":
        scale = 5e-5 / case.exact.sd("c") ** 2
    else:
        scale = 0.15**2 if modes else 0.05
    return (scale * np.atleast_2d(np.cov(block.T))).round(10)  # a resume must repeat every bit


def _advection_fes(modes: int, iterations: int, thin: int, **options: Any) -> Experiment:
    options = {"modes": modes, "omega": published.STEP_SIZES[modes], "seed": 100 + modes, **options}
    return Experiment(f"advection-m{modes}", f"M = {modes}", iterations, thin, options)


def _langevin(name: str, label: str, iterations: int, thin: int, **options: Any) -> Experiment:
    return Experiment(f"langevin-{name}", label, iterations, thin, options)


_JOINT = {"method": "fes-joint", "modes": 5, "omega": 0.15}

EXPERIMENTS = [
    Experiment(
        "advection-prior",
        "M = 10, from the prior",
        iterations=40_000,
        thin=25,
        options={"modes": 10, "warmup": 2000, "field_thin": 100},
        from_prior=True,
    ),
    _advection_fes(10, 50_000, 40),
    Experiment(
        "langevin-fes",
        "FES, L = 100",
        iterations=100_000,
        thin=40,
        options={"modes": 5, "omega": 0.6, "warmup": 10_000},
        from_prior=True,
    ),
    Experiment(
        "advection-pcn",
        "PCN",
        iterations=500_000,
        thin=1000,
        options={"method": "pcn", "omega": 0.01, "walkers": 64, "seed": 2},
    ),
    Experiment(
        "advection-fine",
        "M = 10, 400 points",
        iterations=30_000,
        thin=40,
        options={"modes": 10, "omega": 0.6, "seed": 3},
        points=400,
    ),
    *(
        Experiment(
            f"advection-step{modes}",
            f"M = {modes}",
            iterations=500,
            thin=100,
            options={"modes": modes, "warmup": 1000, "seed": 200 + modes},
        )
        for modes in published.STEP_SIZES
    ),
    *(
        Experiment(
            f"{example}-auto{seed}",
            f"seed {seed}",
            iterations=200,
            thin=100,
            options={"modes": "auto", "warmup": 2000, "seed": seed},
            from_prior=True,
        )
        for example in EXAMPLES
        for seed in SEEDS
    ),
    _langevin("joint100", "Joint, L = 100", 150_000, 100, **_JOINT, seed=2),
    _langevin("m0", "FES, M = 0", 100_000, 40, modes=0, omega=0.5, seed=6),
    _advection_fes(5, 50_000, 100),
    _advection_fes(20, 30_000, 50),
    _langevin("pcn", "PCN", 500_000, 250, method="pcn", omega=0.08, walkers=32, seed=3),
    _langevin(
        "hybrid", "Hybrid", 1_000_000, 200, method="hybrid", modes=5, omega=0.15, walkers=16, seed=4
    ),
    _langevin("joint8", "Joint, L = 8", 800_000, 200, **_JOINT, walkers=8, seed=5),
    _advection_fes(1, 150_000, 500),
    _advection_fes(0, 150_000, 500),
]


class Study:
    """The experiments on one set of data, with their runs under one folder."""

    def __init__(self, data_folder: Path | None, output: Path) -> None:
        self.output = output
        self.experiments = {experiment.name: experiment for experiment in EXPERIMENTS}
        data = {name: data_folder and _read_data(data_folder / f"{name}.csv") for name in EXAMPLES}
        grids = {(experiment.example, experiment.points) for experiment in EXPERIMENTS}
        self._cases = {(name, points): Case(name, data[name], points) for name, points in grids}

    def case(self, example: str, points: int = 200) -> Case:
        return self._cases[example, points]

    def case_of(self, name: str) -> Case:
        return self.case(self.experiments[name].example, self.experiments[name].points)

    def folder(self, name: str) -> Path:
        return self.output / "runs" / name

    def run(self, name: str, effort: float) -> fes.Run:
        return self.experiments[name].run(self.case_of(name), self.folder(name), effort)


def _read_data(path: Path) -> tuple[float, ...]:
    try:
        return tuple(np.loadtxt(path, delimiter=",", skiprows=1, ndmin=2)[:, -1])
    except (OSError, ValueError) as error:
        raise fes.InputError(
            f"Cannot read {path}: {error} It should hold a header line, then the observations in "
            "the last of its comma-separated columns."
        ) from error
