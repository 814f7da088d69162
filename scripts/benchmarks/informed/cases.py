"""The benchmark's problems, what is measured on each, and their exact answers."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy import stats

import fes_mpi as fes
from benchmarks.informed import membrane, posteriordb, seismic
from fes_mpi.core.arrays import Floats
from fes_mpi.examples import advection, darcy, langevin, pumping, tomography
from fes_mpi.examples.exact import ExactPosterior

POINTS = np.linspace(0, 1, 50)
FIELD_MEAN = 0.1
HOSTILE_COEFFICIENTS = 5
LEADING = 20
NO_FIELDS = 10**9


@dataclass(frozen=True)
class Check:
    """The exact mean of a function of the quantities, (..., quantity), and that mean's error.

    With `of_field`, the quantities are the field's values in C order.
    """

    name: str
    function: Callable[[Floats], Floats]
    exact: float
    error: float = 0.0
    of_field: bool = False


@dataclass(frozen=True)
class Case:
    """A problem with at most one field.

    Attributes
    ----------
    coefficients
        How many leading coefficients are measured; with 0, the scalars are.
    everything
        The scalars and the log-likelihood are measured too, after the coefficients.
    most_iterations
        Sampling ends here, even if the IAT is not yet reliable.
    budget
        If given, sampling instead goes on to this many solver calls, warm-up included.
    figures
        Further results of a run, by name.
    modes
        In the block of FES.
    truncation
        The modes that the outside peers sample.
    peer_calls
        Solver calls for each peer; with 0 there are no peers.
    """

    problem: fes.Problem
    checks: Callable[[], list[Check]] = list
    coefficients: int = 0
    everything: bool = False
    most_iterations: int = 1200
    budget: int | None = None
    field_thin: int = NO_FIELDS
    figures: Callable[[fes.Run], dict[str, float]] = lambda _: {}
    modes: int = 10
    truncation: int = 20
    peer_calls: int = 500_000

    def of_run(self, run: fes.Run) -> Floats:
        """Return the measured quantities, (draw, walker, quantity)."""
        space = self.problem.space
        columns = [run.coefficients(name)[..., : self.coefficients] for name in space.fields]
        if self.everything or not self.coefficients:
            columns += [run.draws(name) for name in space.scalars]
        if self.everything:
            columns.append(run.log_likelihood())
        return np.dstack(columns)

    def of_coordinates(self, z: Floats) -> Floats:
        """Return the measured quantities of leading coordinates, (draw, walker, k)."""
        if self.coefficients:
            return z[..., : self.coefficients]
        priors = [self.problem.space.priors[name] for name in self.problem.space.scalars]
        values = [prior.to_physical(z[..., i].reshape(-1, 1)) for i, prior in enumerate(priors)]
        return np.stack(values, axis=-1).reshape(*z.shape[:2], -1)


def _advection(folder: Path | None) -> Case:
    data = observations(folder, "advection")
    return Case(
        advection.problem(data), lambda: _scalar_checks(advection.exact_posterior(data), ["c"])
    )


def _langevin(folder: Path | None) -> Case:
    data = observations(folder, "langevin")

    def checks() -> list[Check]:
        exact, cuts = langevin.exact_posterior(data), langevin.BAND_CUTS
        bands = [
            Check(f"band {k + 1}", lambda x, k=k: np.searchsorted(cuts, x[..., 0]) == k, mass)
            for k, mass in enumerate(exact.masses("log_alpha", cuts))
        ]
        return _scalar_checks(exact, ["log_alpha", "log_sigma"]) + bands

    return Case(langevin.problem(data), checks, modes=5, truncation=40)


def _darcy(cells: int, peer_calls: int) -> Case:
    problem = darcy.problem(cells=cells)
    return Case(problem, coefficients=LEADING, truncation=49, peer_calls=peer_calls)


def _large(problem: fes.Problem, **options: Any) -> Case:
    """A case with more informed directions than the peers could handle."""
    return Case(problem, coefficients=LEADING, everything=True, peer_calls=0, **options)


def _tomography(rays: int) -> Case:
    def checks() -> list[Check]:
        coefficients, field = tomography.exact_posterior(rays=rays)
        found = []
        for k in range(LEADING):
            moments = coefficients.mean[k], coefficients.covariance[k, k]
            found += _moment_checks(f"coefficient {k + 1}", k, *moments)
        # From borehole to borehole, and from the top row, which no ray crosses, to the bottom.
        for cell in itertools.product((0, 13, 26, 39), (0, 10, 20, 30, 39)):
            k = int(np.ravel_multi_index(cell, (40, 40)))
            both = _moment_checks(f"cell {cell}", k, field.mean[k], field.covariance[k, k])
            found += [replace(check, of_field=True) for check in both]
        return found

    return _large(tomography.problem(rays=rays), checks=checks, field_thin=2, most_iterations=400)


def _membrane(folder: Path) -> Case:
    reference = np.loadtxt(folder / "means.txt")
    return _large(
        membrane.problem(np.loadtxt(folder / "data.txt")),
        budget=200_000,
        field_thin=1,
        figures=lambda run: membrane.accuracy(run.draws("log_stiffness"), reference),
    )


def _of_posteriordb(folder: Path, name: str) -> Case:
    data, reference = posteriordb.read(folder, name)
    problem = getattr(posteriordb, name)(data)
    scalars = len(problem.space.scalars)
    # The reference has 10,000 independent draws, and quantiles stand heavy tails.
    checks = [
        Check(
            f"{share:.0%} of {key}", lambda x, i=i, q=q: x[..., i] < q, share, error, n >= scalars
        )
        for n, (key, (_, _, *quantiles)) in enumerate(reference.items())
        for i in [n if n < scalars else n - scalars]  # A field's values follow the scalars.
        for q, share, error in zip(
            quantiles, (0.05, 0.5, 0.95), (0.0022, 0.005, 0.0022), strict=True
        )
    ]
    field_thin = 1 if problem.space.fields else NO_FIELDS
    return Case(problem, lambda: checks, field_thin=field_thin, peer_calls=0)


def _squares() -> Case:
    """The field's square at five points: a peak for each choice of signs."""
    field, seen = _field(), [5, 15, 25, 35, 45]
    noise = fes.GaussianNoise([1.2, 0.6, 0.1, 0.8, 1.5], sd=0.1)

    def weighted(rng: np.random.Generator, count: int) -> tuple[Floats, Floats]:
        # Values are drawn by the likelihood, weighted by the prior, and conditioned on.
        grid = np.linspace(-2, 2, 40_001)
        densities = stats.norm.pdf(grid**2, noise.data[:, np.newaxis], 0.1)
        values = np.column_stack([rng.choice(grid, count, p=p / p.sum()) for p in densities])
        effects = field.deviation(np.eye(field.size))[:, seen]
        covariance, z = effects.T @ effects, rng.standard_normal((count, field.size))
        z += (values - FIELD_MEAN - z @ effects) @ np.linalg.solve(covariance, effects.T)
        return z, stats.multivariate_normal(cov=covariance).pdf(values - FIELD_MEAN)

    problem = fes.Problem({"u": field}, lambda p: p["u"][:, seen] ** 2, noise, vectorized=True)
    return Case(problem, lambda: _sampled_checks(weighted), HOSTILE_COEFFICIENTS)


def _energy() -> Case:
    """The field's mean square on each half of its domain: a thin, curved shell."""
    field, noise = _field(), fes.GaussianNoise([1.0, 0.5], sd=0.05)

    def energies(parameters: dict[str, Floats]) -> Floats:
        return np.square(parameters["u"]).reshape(-1, 2, len(POINTS) // 2).mean(axis=2)

    def weighted(rng: np.random.Generator, count: int) -> tuple[Floats, Floats]:
        z = rng.standard_normal((count, field.size))
        return z, np.exp(noise(energies({"u": field.to_physical(z)}), {}))

    problem = fes.Problem({"u": field}, energies, noise, vectorized=True)
    return Case(
        problem, lambda: _sampled_checks(weighted), HOSTILE_COEFFICIENTS, most_iterations=6000
    )


#: Each case by name, from the folder of its authors' data.
CASES: dict[str, Callable[[Path | None], Case]] = {
    "advection": _advection,
    "langevin": _langevin,
    "darcy": lambda _: _darcy(24, 40_000),
    "darcy-fine": lambda _: _darcy(48, 0),
    "squares": lambda _: _squares(),
    "energy": lambda _: _energy(),
    "tomography-100": lambda _: _tomography(100),
    "tomography-400": lambda _: _tomography(400),
    "pumping": lambda _: _large(pumping.problem(), most_iterations=600),
    "pumping-fine": lambda _: _large(pumping.problem(cells=96), most_iterations=600),
    "membrane": _membrane,
    "seismic": lambda _: _large(seismic.problem()),
    "lotka-volterra": lambda folder: _of_posteriordb(folder, "lotka_volterra"),
    "absorption": lambda folder: _of_posteriordb(folder, "one_comp_mm_elim_abs"),
    "gp-poisson": lambda folder: _of_posteriordb(folder, "gp_pois_regr"),
}


def observations(folder: Path | None, name: str) -> Floats | None:
    """Return the paper's data of an example from a folder; without one, None."""
    if folder is None:
        return None
    return np.loadtxt(folder / f"{name}.csv", delimiter=",", skiprows=1)[:, -1]


def _field() -> fes.GaussianField:
    return fes.GaussianField.from_kernel(POINTS, "matern", nu=1.5, length=0.4, mean=FIELD_MEAN)


def _moment_checks(name: str, column: int, mean: float, variance: float) -> list[Check]:
    return [
        Check(f"mean of {name}", lambda x: x[..., column], mean),
        Check(f"variance of {name}", lambda x: (x[..., column] - mean) ** 2, variance),
    ]


def _scalar_checks(exact: ExactPosterior, names: list[str]) -> list[Check]:
    moments = [(name, i, exact.mean(name), exact.sd(name) ** 2) for i, name in enumerate(names)]
    return [check for each in moments for check in _moment_checks(*each)]


def _sampled_checks(
    weighted: Callable[[np.random.Generator, int], tuple[Floats, Floats]],
) -> list[Check]:
    """Return checks of the leading coefficients from independent, weighted draws."""
    rng = np.random.default_rng(0)
    batches = (weighted(rng, 100_000) for _ in range(20))
    kept = [(z[:, :HOSTILE_COEFFICIENTS].copy(), weights) for z, weights in batches]
    z, weights = map(np.concatenate, zip(*kept, strict=True))
    weights /= weights.sum()
    checks = []
    for column, mean in enumerate(weights @ z):
        variance = weights @ (z[:, column] - mean) ** 2
        for check in _moment_checks(f"coefficient {column + 1}", column, mean, variance):
            error = np.linalg.norm(weights * (check.function(z) - check.exact))
            checks.append(Check(check.name, check.function, check.exact, float(error)))
    return checks
