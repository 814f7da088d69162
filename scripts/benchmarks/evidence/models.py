"""Problems whose evidence is known from a formula or by quadrature."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import special, stats

import fes_mpi as fes
from benchmarks.informed.cases import observations
from fes_mpi.core.arrays import Floats
from fes_mpi.examples import advection, langevin, tomography
from fes_mpi.examples.exact import log_marginal_likelihood

TIMES = np.linspace(0, 1, 12)
COVARIANCE = np.exp(-np.abs(np.subtract.outer(TIMES, TIMES)) / 0.5)
DATA = np.array([0.31, 0.52, 0.29, 0.86, 0.74, 1.12, 0.81, 1.35, 1.02, 1.49, 1.71, 1.38])
SD = 0.2
_GRID = np.linspace(-6, 6, 1201)
_LOG_MASSES = stats.norm.logpdf(_GRID) + np.log(_GRID[1] - _GRID[0])
#: For the small problems, which are run with many seeds.
SMALL = {"walkers": 32, "iterations": 100}


class Model(NamedTuple):
    """A problem, its exact log evidence, and the options of `sample` that are not the defaults."""

    problem: fes.Problem
    exact: float
    options: dict[str, Any] = SMALL

    def by_mixture(self) -> "Model":
        """Return the same, to be sampled without the surrogate."""
        return self._replace(options=self.options | {"surrogate": False})


def linear(mean: float = 0.0) -> Model:
    """A field that is observed at each of its 12 points."""
    problem = _of_field(lambda p: p["u"], fes.GaussianNoise(DATA, SD), mean)
    return Model(problem, float(log_marginal_likelihood(DATA - mean, COVARIANCE, SD)))


def failing(share: float = 0.4) -> Model:
    """The same, with a solver that has no answer on this `share` of the posterior."""
    gain = np.linalg.solve(COVARIANCE + SD**2 * np.eye(len(DATA)), COVARIANCE)
    edge = stats.norm(DATA @ gain[:, 5], SD * gain[5, 5] ** 0.5).isf(share)
    problem = _of_field(
        lambda p: np.where(p["u"][:, [5]] < edge, p["u"], np.nan), fes.GaussianNoise(DATA, SD)
    )
    return Model(problem, linear().exact + np.log1p(-share))


def unknown_noise() -> Model:
    """The linear problem with a sampled noise sd."""
    prior = stats.lognorm(0.7, scale=SD)
    problem = _of_field(lambda p: p["u"], fes.GaussianNoise(DATA, "sd"), sd=prior)
    sds = SD * np.exp(0.7 * _GRID)
    each = [log_marginal_likelihood(DATA, COVARIANCE, sd) for sd in sds]
    return Model(problem, float(special.logsumexp(each + _LOG_MASSES)))


def outlier() -> Model:
    """A straight line with Student-t noise, through data with one outlier."""
    data = DATA + 3 * (np.arange(len(DATA)) == 3)
    noise = fes.StudentTNoise(data, SD, dof=3)
    return _of_two(lambda x, y: x + y * TIMES, noise, data, stats.t(3, scale=SD))


def curved() -> Model:
    """Two scalars whose posterior is a bent ridge."""
    data = np.array([0.5])
    return _of_two(lambda x, y: x + y**2 / 2, fes.GaussianNoise(data, SD), data, stats.norm(0, SD))


def peaks() -> Model:
    """Two scalars that are known up to their signs: four peaks of unequal mass."""

    def squares(x: Floats, y: Floats) -> Floats:
        return np.hstack([(x - 0.3) ** 2, (y + 0.2) ** 2])

    data = np.array([1.5, 2.0])
    return _of_two(squares, fes.GaussianNoise(data, SD), data, stats.norm(0, SD))


def ridges(count: int = 20) -> Model:
    """So many independent copies of `curved`, which together are far from any normal law."""
    prior = fes.GaussianField.from_eigenpairs(np.ones(2 * count), np.eye(2 * count))
    problem = fes.Problem(
        {"u": prior},
        lambda p: p["u"][:, :count] + p["u"][:, count:] ** 2 / 2,
        fes.GaussianNoise(np.full(count, 0.5), SD),
        vectorized=True,
    )
    return Model(problem, count * curved().exact, {"iterations": 100})


def _example(module: Any, name: str, folder: Path | None) -> Model:
    data = observations(folder, name)
    exact = module.exact_posterior(data).log_evidence
    return Model(module.problem(data), exact, {"iterations": 100})


def _tomography(rays: int) -> Model:
    problem = tomography.problem(rays=rays)
    noise, field = problem.likelihood, problem.space.fields["slowness"]
    corners = field.to_physical(np.eye(field.size + 1, field.size, -1))
    times = np.array([tomography.model.travel_times({"slowness": c}, rays) for c in corners])
    effects, sd = times[1:] - times[0], noise.scales({})[0]
    exact = log_marginal_likelihood(noise.data - times[0], effects.T @ effects, sd)
    return Model(problem, float(exact), {"iterations": 30, "field_thin": 10})


def _of_field(forward: Any, noise: Any, mean: float = 0.0, **scalars: Any) -> fes.Problem:
    field = fes.GaussianField.from_covariance(COVARIANCE, mean=mean)
    return fes.Problem({"u": field, **scalars}, forward, noise, vectorized=True)


def _of_two(forward: Any, noise: Any, data: Floats, law: Any) -> Model:
    """Two standard normal scalars. The quadrature takes the noise's `law` from SciPy."""
    problem = fes.Problem(
        {"x": stats.norm(), "y": stats.norm()},
        lambda p: forward(p["x"][:, np.newaxis], p["y"][:, np.newaxis]),
        noise,
        vectorized=True,
    )
    grid, masses = _GRID[::3, np.newaxis], _LOG_MASSES[::3] + np.log(3)
    rows = [law.logpdf(data - forward(np.full_like(grid, x), grid)).sum(axis=1) for x in grid[:, 0]]
    return Model(problem, float(special.logsumexp(rows + np.add.outer(masses, masses))))


#: By name, from the folder of the paper's data.
SMALL_MODELS: dict[str, Callable[[Path | None], Model]] = {
    "curved": lambda _: curved(),
    "peaks": lambda _: peaks(),
    "failing": lambda _: failing(),
    "failing-mixture": lambda _: failing().by_mixture(),
    "unknown-noise": lambda _: unknown_noise(),
    "outlier": lambda _: outlier(),
}
LARGE_MODELS: dict[str, Callable[[Path | None], Model]] = {
    "advection": lambda folder: _example(advection, "advection", folder),
    "langevin": lambda folder: _example(langevin, "langevin", folder),
    "tomography-100": lambda _: _tomography(100),
    "tomography-400": lambda _: _tomography(400),
    "ridges": lambda _: ridges(),
}
