"""A linear problem whose field has an unknown length, sd and trend, with its exact posterior.

The reference uses the Matern formula and quadrature, and nothing of the package.
"""

import functools
from typing import NamedTuple

import numpy as np
from scipy import special, stats

import fes_mpi as fes

CELLS = 24
CENTRES = (np.arange(CELLS) + 0.5) / CELLS
LENGTH, SD, SLOPE = stats.uniform(0.08, 0.4), stats.lognorm(0.4), stats.norm(0.5, 1)
#: Means over eight stretches of the line.
MODEL = np.repeat(np.eye(8), 3, axis=1) / 3
DATA = np.array([0.9, 1.5, 0.4, -0.6, 0.3, 1.9, 2.2, 1.1])
WELL_CELLS = np.array([1, 4, 10, 16, 21])
WELLS = np.array([1.0, 1.6, -0.8, 2.0, 1.3])
WELL_SDS = np.array([0, 0, 0.2, 0, 0.1])
WATCHED = np.array([0, 6, 10, 13, 23])


def matern(length, points=CENTRES):
    r = np.sqrt(3) * np.abs(points[:, None] - points) / length
    return (1 + r) * np.exp(-r)


def forward(p):
    return np.matvec(MODEL, p["u"])


def problem(noise=0.1, *, wells=False, solver=forward, on_points=False):
    options = {"length": "length", "sd": "sd", "mean": {"slope": CENTRES}}
    if on_points:
        field = fes.GaussianField.from_kernel(CENTRES, "matern", **options)
    else:
        field = fes.GaussianField.on_grid([CELLS], "matern", **options)
    if wells:
        field = field.conditioned(CENTRES[WELL_CELLS], WELLS, WELL_SDS)
    priors = {"u": field, "length": LENGTH, "sd": SD, "slope": SLOPE}
    return fes.Problem(priors, solver, fes.GaussianNoise(DATA, sd=noise), vectorized=True)


class Exact(NamedTuple):
    """Moments of what `joined` returns, and the log density of the data given the wells."""

    mean: np.ndarray
    variance: np.ndarray
    log_evidence: float
    #: For each node of the quadrature: its share; and its length, sd, mean and covariance.
    shares: np.ndarray
    nodes: list

    def draws(self, count):
        """Independent ones, as `sample` takes for `start`."""
        rng, rows = np.random.default_rng(0), []
        for node in rng.choice(len(self.nodes), count, p=self.shares):
            length, sd, *normal = self.nodes[node]
            rows.append(np.r_[length, sd, rng.multivariate_normal(*normal, tol=1e-6)])
        length, sd, slope, *cells = np.transpose(rows)
        return {"length": length, "sd": sd, "slope": slope, "u": np.transpose(cells)}


@functools.cache
def exact(noise=0.1, *, wells=False, offset=0.0):
    """With `offset`, the predictions also rise by so much times the length."""
    rows, seen, sds = MODEL, DATA, np.full(len(DATA), noise)
    if wells:
        rows = np.vstack([rows, np.eye(CELLS)[WELL_CELLS]])
        seen, sds = np.r_[seen, WELLS], np.r_[sds, WELL_SDS]
    nodes, weights = np.polynomial.legendre.leggauss(48)
    is_datum = np.arange(len(seen)) < len(DATA)
    logs, of_wells, firsts, seconds, laws = [], [], [], [], []
    for length, first_weight in zip(LENGTH.ppf((nodes + 1) / 2), weights / 2, strict=True):
        for level in np.linspace(-6, 6, 81):
            sd, weight = SD.ppf(special.ndtr(level)), first_weight * 0.15 * stats.norm.pdf(level)
            # The unknowns that are normal: the slope, and then the field.
            trend = np.r_[1, CENTRES]
            mean, covariance = SLOPE.mean() * trend, SLOPE.var() * np.outer(trend, trend)
            covariance[1:, 1:] += sd**2 * matern(length)
            spread = rows @ covariance[1:, 1:] @ rows.T + np.diag(sds**2)
            misfit = seen - rows @ mean[1:] - offset * length * is_datum
            gain = np.linalg.solve(spread, rows @ covariance[1:]).T
            kept = np.r_[0, 1 + WATCHED]
            mean, covariance = mean + gain @ misfit, covariance - gain @ rows @ covariance[1:]
            laws.append((length, sd, mean, covariance))
            first, variances = np.r_[length, sd, mean[kept]], np.diag(covariance)[kept]
            firsts.append(first)
            seconds.append(first**2 + np.r_[0, 0, variances])
            logs.append(np.log(weight) + log_normal(misfit, spread))
            at_wells = misfit[~is_datum], spread[~is_datum][:, ~is_datum]
            of_wells.append(np.log(weight) + log_normal(*at_wells))
    first, second = (special.softmax(logs) @ np.array(each) for each in (firsts, seconds))
    log_evidence = special.logsumexp(logs) - special.logsumexp(of_wells)
    return Exact(first, second - first**2, log_evidence, special.softmax(logs), laws)


def log_normal(misfit, covariance):
    logdet = np.linalg.slogdet(2 * np.pi * covariance)[1]
    return -(misfit @ np.linalg.solve(covariance, misfit) + logdet) / 2


def joined(run):
    """The draws of the length, the sd, the slope and some cells: (draw, walker, 8)."""
    scalars = [run.draws(name) for name in ("length", "sd", "slope")]
    return np.dstack([*scalars, run.draws("u")[..., WATCHED]])
