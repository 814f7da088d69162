"""Counts and the user's own functions, against posteriors and evidences that quadrature gives."""

import math
from functools import cache

import numpy as np
import pytest
from scipy import special, stats

import fes_mpi as fes
from fes_mpi.mcmc.informed.function.likelihood import OwnLikelihood
from fes_mpi.mcmc.informed.smoother import noise as smoother_noise
from support import coarse, informed, toy, wide

DESIGN = np.column_stack([np.ones(8), np.linspace(-1.5, 1.5, 8)])
COUNTS = np.array([0, 0, 1, 0, 2, 1, 6, 9])
LOG_FACTORIALS = special.gammaln(COUNTS + 1)
DISPERSION = stats.lognorm(1, scale=3)


def rates(p):
    return np.exp(np.matvec(DESIGN, p["x"]))


def poisson(means, _):
    """One call at a time. It raises at a mean that is not positive."""
    terms = (k * math.log(mean) - mean for k, mean in zip(COUNTS, means, strict=True))
    return sum(terms) - LOG_FACTORIALS.sum()


def poisson_rows(means, _):
    return (COUNTS * np.log(means) - means - LOG_FACTORIALS).sum(axis=-1)


def negative_binomial(means, p):
    k = p["k"][:, np.newaxis]
    ways = special.gammaln(COUNTS + k) - special.gammaln(k) - LOG_FACTORIALS
    return (ways - k * np.log1p(means / k) - COUNTS * np.log1p(k / means)).sum(axis=1)


def capped(means, p):
    return np.where(means[:, 6] + means[:, 7] < 14, poisson_rows(means, p), -np.inf)


def gaussian(means, _):
    """The control: noise of the counts' own size."""
    return stats.norm.logpdf(COUNTS, means, np.sqrt(COUNTS + 0.5)).sum(axis=1)


def problem_of(likelihood, **options):
    priors = {"x": fes.GaussianField.from_eigenpairs(np.ones(2), np.eye(2))}
    priors |= {"k": DISPERSION} if likelihood is negative_binomial else {}
    return fes.Problem(priors, rates, likelihood, vectorized=likelihood is not poisson, **options)


@cache
def exact(function):
    """The means and variances of x and of any dispersion's coordinate, and the log evidence."""
    axis, has_scalar = np.linspace(-4, 4, 801), function is negative_binomial
    axes = [axis[::10]] * 2 + [np.linspace(-5, 5, 31)] if has_scalar else [axis] * 2
    grid = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, len(axes))
    logs = function(rates({"x": grid[:, :2]}), {"k": 3 * np.exp(grid[:, -1])})
    logs += stats.norm.logpdf(grid).sum(axis=1) + sum(np.log(x[1] - x[0]) for x in axes)
    return informed.moments_on(grid, logs), special.logsumexp(logs)


def draws_of(run):
    return np.dstack([run.draws("x"), *(np.log(run.draws(k) / 3) for k in run.stored.scalars)])


CASES = {
    "built in": (fes.PoissonNoise(COUNTS), poisson_rows),
    "function": (poisson, poisson_rows),
    "constraint": pytest.param(capped, capped, marks=pytest.mark.slow),
    "dispersion": pytest.param(negative_binomial, negative_binomial, marks=pytest.mark.slow),
}


@pytest.mark.parametrize(("likelihood", "function"), CASES.values(), ids=CASES)
def test_the_surrogates_chain_and_its_evidence_are_exact(tmp_path, likelihood, function):
    run = informed.sample(tmp_path, problem_of(likelihood), iterations=160)
    (moments, log_evidence), (wrong, wrong_evidence) = exact(function), exact(gaussian)
    assert run.summary().informed.surrogate_share == 1 and run.warmup_calls < 3000
    assert toy.worst_error(draws_of(run), *moments) < toy.LIMIT
    assert toy.worst_error(run.draws("x"), *wrong) > toy.LIMIT
    found = run.evidence()
    assert (
        abs(found.log_z - log_evidence)
        < toy.LIMIT * found.error
        < abs(found.log_z - wrong_evidence)
    )


def test_fes_is_exact_for_counts(tmp_path):
    run = toy.sample(tmp_path, problem_of(fes.PoissonNoise(COUNTS)), warmup=200, iterations=3000)
    assert toy.worst_error(run.draws("x"), *exact(poisson_rows)[0]) < toy.LIMIT
    assert toy.worst_error(run.draws("x"), *exact(gaussian)[0]) > toy.LIMIT


@pytest.mark.slow
def test_a_wrong_table_only_costs_acceptances(tmp_path, monkeypatch):
    slopes = OwnLikelihood.slopes
    monkeypatch.setattr(OwnLikelihood, "slopes", lambda self, x, p: slopes(self, x - 0.1, p))
    run = informed.sample(tmp_path, problem_of(poisson_rows), iterations=300)
    assert run.acceptance["surrogate"] < 0.9
    assert toy.worst_error(run.draws("x"), *exact(poisson_rows)[0]) < toy.LIMIT


@pytest.mark.slow
@pytest.mark.parametrize("likelihood", [fes.PoissonNoise(COUNTS), poisson_rows])
def test_a_coarse_solver_that_predicts_negative_counts_serves(tmp_path, monkeypatch, likelihood):
    coarse.force(monkeypatch)
    problem = problem_of(likelihood, coarse=lambda p: 1.2 * rates(p) - 0.05, coarse_cost=0.05)
    # A walker lingers for some 20 iterations where that is so, and batches must outlast it.
    run = informed.sample(tmp_path, problem, iterations=1000)
    assert run.acceptance["multilevel"] > 0.5
    assert toy.worst_error(run.draws("x"), *exact(poisson_rows)[0]) < toy.LIMIT


@pytest.mark.parametrize(("likelihood", "function"), CASES.values(), ids=CASES)
def test_a_small_budget_is_within_its_stated_error(tmp_path, likelihood, function):
    run, (mean, variance) = wide.sample(tmp_path, problem_of(likelihood), 400), exact(function)[0]
    draws = draws_of(run).reshape(-1, len(mean))
    assert wide.offset(draws, (mean, variance**0.5)) < toy.LIMIT * run.approximation.mean_error
    assert run.approximation.source == "surrogate"


@pytest.mark.slow
@pytest.mark.parametrize("folded", ["by the solver", "by the function"])
def test_both_peaks_get_their_share(tmp_path, folded):
    def log_likelihood(x, _=None):
        return -np.square((x**2 - [1.2, 0.8, 1.5]) / 0.2).sum(axis=1) / 2

    parts = (lambda seen: seen, log_likelihood)
    if folded == "by the solver":
        parts = (
            np.square,
            lambda squares, _: -np.square((squares - [1.2, 0.8, 1.5]) / 0.2).sum(1) / 2,
        )
    run = informed.sample(tmp_path, informed.observing(*parts, mean=0.5), iterations=600)
    assert informed.seen_error(run, informed.seen_moments(log_likelihood, 0.5, 2.5)) < toy.LIMIT
    is_refused = any("several peaks in the predictions" in note for note in run.stored.notes)
    assert is_refused == (folded == "by the function")


ROWS = wide.matrix()[:4]


@pytest.mark.parametrize("route", ["built in", "function", "stand-in alone"])
def test_realisations_of_low_counts_are_not_biased(tmp_path, monkeypatch, route):
    """Four rates are each counted 40 times. Weights from the counts would pull them down."""
    counts = np.random.default_rng(1).poisson([[0.6], [1], [2], [4]], (4, 40))
    rows = np.linalg.qr(ROWS.T)[0].T / 2
    likelihood = fes.PoissonNoise(counts.ravel())
    if route != "built in":
        likelihood = lambda means, _: counts.ravel() @ np.log(means) - means.sum()  # noqa: E731
    if route == "stand-in alone":
        plain = lambda _, fitted, places: (np.ones(fitted.shape), 0.0, places)  # noqa: E731
        monkeypatch.setattr(smoother_noise.Noise, "_reweighted", plain)
    problem = wide.problem(rows, likelihood, lambda p: np.exp(rows @ p["k"]).repeat(40))
    run, grid = wide.sample(tmp_path, problem, 400), np.linspace(-2, 2, 401)
    moments = [
        informed.moments_on(grid, each.sum() * grid - 40 * np.exp(grid) - 2 * grid**2)
        for each in counts
    ]
    logs, (means, variances) = wide.points(run) @ rows.T, np.transpose(moments)
    assert run.approximation.source == "realisations"
    error = wide.offset(logs, (means, variances**0.5))
    assert (error < 2 * run.approximation.output_error) == (route != "stand-in alone")


@pytest.mark.slow
def test_realisations_draw_the_functions_level_from_its_posterior(tmp_path):
    rows = np.repeat(ROWS, 10, axis=0)
    data = wide.data_of(rows)

    def function(predictions, p):
        return -np.square(predictions - data).sum() / p["s"] ** 2 / 2 - 40 * np.log(p["s"])

    problem = wide.problem(rows, function, priors={"s": stats.loguniform(0.01, 100)})
    run, grid = wide.sample(tmp_path, problem, 400), np.geomspace(0.3, 4, 150)
    laws = (stats.multivariate_normal(cov=rows @ rows.T + s**2 * np.eye(40)) for s in grid)
    mean, variance = informed.moments_on(grid, np.array([law.logpdf(data) for law in laws]))
    levels, outputs = wide.points(run, "s"), wide.points(run) @ ROWS.T
    assert run.approximation.source == "realisations"
    assert abs(levels.mean() - mean) < toy.LIMIT * np.sqrt(variance / len(levels))
    assert abs(levels.std() / variance**0.5 - 1) < toy.LIMIT / np.sqrt(2 * len(levels))
    exact_outputs = wide.posterior(ROWS, rows, data, mean)
    assert wide.offset(outputs, exact_outputs) < toy.LIMIT / np.sqrt(len(outputs))
    assert abs(wide.width(outputs, exact_outputs) - 1) < toy.LIMIT * wide.width_error(outputs)
