"""Relative, log-normal and correlated noise against posteriors that quadrature gives."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
import pytest
from scipy import linalg, stats

import fes_mpi as fes
from support import informed, toy, wide

RNG = np.random.default_rng(1)
TIMES = np.tile(np.sort(RNG.uniform(0, 10, 20)), 2)
WELLS = np.repeat(["a", "b"], 20)
DESIGN = np.column_stack([np.ones(40), np.where(WELLS == "a", TIMES / 5 - 1, np.sin(TIMES))])
TRUTH, WHITE = np.array([0.4, 1.1]), RNG.standard_normal(40)
PRIORS = {
    "sd": stats.lognorm(0.5, scale=0.15),
    "ell": stats.lognorm(0.7, scale=1.5),
    "floor": stats.lognorm(0.5, scale=0.1),
}


class Case(NamedTuple):
    """`exact` and `wrong` give the means and variances of x and of the noise's scalars."""

    noise: Callable
    link: Callable
    exact: Callable
    wrong: Callable

    def problem(self):
        noise = self.noise()
        priors = {"x": fes.GaussianField.from_eigenpairs(np.ones(2), np.eye(2))}
        priors |= {name: PRIORS[name] for name in noise.scalar_names}
        return fes.Problem(
            priors, lambda p: self.link(np.matvec(DESIGN, p["x"])), noise, vectorized=True
        )

    def draws(self, run):
        scalars = [np.log(run.draws(name)) for name in PRIORS if name in run.stored.scalars]
        return np.dstack([run.draws("x"), *scalars])


def nodes(names, *leading):
    """A grid of the logs of some scalars, after other axes, and their log prior there."""
    normals = np.linspace(-5, 5, 61 if len(names) < 2 or not leading else 35)
    logs = [np.log(PRIORS[name].ppf(stats.norm.cdf(normals))) for name in names]
    grids = (np.meshgrid(*leading, *axes, indexing="ij") for axes in (logs, [normals] * len(logs)))
    grid, standard = (np.stack(each, axis=-1).reshape(-1, len(each)) for each in grids)
    return grid, -np.square(standard).sum(axis=1) / 2


def covariance(kernel, sd, length, nugget):
    r = np.abs(np.subtract.outer(TIMES, TIMES)) / length
    shape = np.exp(-r) if kernel == "exponential" else (1 + 3**0.5 * r) * np.exp(-(3**0.5) * r)
    return sd**2 * ((1 - nugget) * shape * np.equal.outer(WELLS, WELLS) + nugget * np.eye(40))


def correlated(kernel, length):
    data = DESIGN @ TRUTH + np.linalg.cholesky(covariance(kernel, 0.2, 2, 0.1)) @ WHITE

    def moments(nugget):
        grid, log_masses = nodes(["sd", "ell"] if length == "ell" else ["sd"])
        means, variances = [], []
        for at, (sd, ell) in enumerate((*row, length)[:2] for row in np.exp(grid)):
            factor = linalg.cho_factor(DESIGN @ DESIGN.T + covariance(kernel, sd, ell, nugget))
            pull, gain = linalg.cho_solve(factor, data), linalg.cho_solve(factor, DESIGN)
            log_masses[at] -= data @ pull / 2 + np.log(factor[0].diagonal()).sum()
            means.append([*DESIGN.T @ pull, *grid[at]])
            variances.append([*1 - np.diag(DESIGN.T @ gain), *0 * grid[at]])
        mean, spread = informed.moments_on(np.array(means), log_masses)
        return mean, spread + informed.moments_on(np.array(variances), log_masses)[0]

    options = {"length": length, "kernel": kernel, "nugget": 0.1, "times": TIMES, "series": WELLS}
    return Case(
        lambda: fes.CorrelatedNoise(data, "sd", **options),
        lambda line: line,
        cache(lambda: moments(0.1)),
        lambda: moments(0.2),
    )


def growing(noise, names, exact, wrong):
    """Predictions that span a decade. The densities take them and the scalars."""

    def moments(log_density):
        grid, log_masses = nodes(names, *(np.linspace(x - 0.35, x + 0.35, 35) for x in TRUTH))
        for some in np.array_split(np.arange(len(grid)), 1 + len(grid) // 5000):
            predictions, scalars = np.exp(grid[some, :2] @ DESIGN.T), np.exp(grid[some, 2:])
            log_masses[some] += log_density(predictions, *scalars.T[..., None]).sum(axis=1)
        return informed.moments_on(grid, log_masses)

    return Case(noise, np.exp, cache(lambda: moments(exact)), lambda: moments(wrong))


def normal(data, mean, sd):
    return -np.square((data - mean) / sd) / 2 - np.log(sd)


SCALED = np.exp(DESIGN @ TRUTH) * (1 + 0.2 * WHITE)
FLOORED = SCALED + 0.1 * WHITE
CASES = {
    "fixed length": correlated("exponential", 2.0),
    "sampled length": correlated("exponential", "ell"),
    "dense kernel": correlated("matern", "ell"),
    # The controls scale the noise by the data, and take the prediction for the mean.
    "share": growing(
        lambda: fes.RelativeNoise(SCALED, "sd"),
        ["sd"],
        lambda p, sd: normal(SCALED, p, sd * p),
        lambda p, sd: normal(SCALED, p, sd * SCALED),
    ),
    "share and floor": growing(
        lambda: fes.RelativeNoise(FLOORED, "sd", floor="floor"),
        ["sd", "floor"],
        lambda p, sd, floor: normal(FLOORED, p, floor + sd * p),
        lambda p, sd, floor: normal(FLOORED, p, floor + sd * np.abs(FLOORED)),
    ),
    "log-normal": growing(
        lambda: fes.LogNormalNoise(SCALED, "sd"),
        ["sd"],
        lambda p, sd: normal(np.log(SCALED), np.log(p), sd),
        lambda p, sd: normal(np.log(SCALED), np.log(p) - sd**2 / 2, sd),
    ),
}
OPTIONS = {
    "fes": {"walkers": 16, "warmup": 300, "iterations": 6000},
    "informed": {"method": "informed", "walkers": 60, "warmup": None, "iterations": 160},
}
QUICK = ("sampled length", "share")
every_case = pytest.mark.parametrize(
    "case",
    [pytest.param(x, id=n, marks=[pytest.mark.slow] * (n not in QUICK)) for n, x in CASES.items()],
)


@every_case
@pytest.mark.parametrize("method", OPTIONS)
def test_the_chain_is_exact(case, method, tmp_path):
    # The share and the floor trade off slowly, and shorter batches understate their errors.
    longer = {"iterations": 24_000} if (case, method) == (CASES["share and floor"], "fes") else {}
    run = toy.sample(tmp_path, case.problem(), **OPTIONS[method] | longer)
    assert toy.worst_error(case.draws(run), *case.exact()) < toy.LIMIT
    assert toy.worst_error(case.draws(run), *case.wrong()) > toy.LIMIT
    assert run.summary().verdict.model_warnings == []


@every_case
def test_a_small_budget_comes_close(case, tmp_path):
    options = {"method": "informed", "max_calls": 400, "seed": 1, "progress": False}
    run, (mean, variance) = fes.sample(case.problem(), tmp_path, **options), case.exact()
    draws = case.draws(run).reshape(-1, len(mean))
    assert run.approximation.source == "surrogate"
    assert np.abs((draws.mean(axis=0) - mean) / np.sqrt(variance)).max() < 0.2
    assert np.abs(np.sqrt(draws.var(axis=0) / variance) - 1).max() < 0.15


@pytest.mark.slow
def test_realisations_find_the_sd_and_the_length(tmp_path):
    """There are more parameters than calls, and they act through those of the other tests."""
    case, mixing = CASES["sampled length"], np.linalg.qr(wide.matrix(count=2).T)[0].T
    priors = {name: PRIORS[name] for name in ("sd", "ell")}
    run = wide.sample(tmp_path, wide.problem(DESIGN @ mixing, case.noise(), priors=priors))
    scalars = [np.log(run.draws(name)).ravel() for name in priors]
    draws = np.column_stack([wide.points(run) @ mixing.T, *scalars])
    mean, variance = case.exact()
    assert run.approximation.source == "realisations"
    assert np.abs((draws.mean(axis=0) - mean) / np.sqrt(variance / len(draws))).max() < toy.LIMIT
    widths = np.sqrt(draws.var(axis=0) / variance)
    assert np.abs(widths - 1).max() < toy.LIMIT / np.sqrt(2 * len(draws))
    assert np.corrcoef(*scalars)[0, 1] > 0.3, "they lie on a ridge"
