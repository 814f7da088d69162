"""A small problem with an exact posterior, and the statistical check that samplers must pass.

It has two fields with non-zero means, and a bounded scalar that scales one of them. Given the
scalar it is linear and Gaussian, so quadrature gives every moment.
"""

import hashlib

import numpy as np
from scipy import linalg, stats

import fes_mpi as fes

LIMIT = 4.5  # Standard errors. With 40 batches a sound statistic passes it once in 17,000.
BATCHES = 40
#: At this effective sample size a mean that is off by a seventh of the posterior's sd fails.
#: A test with fewer than ten times as many values needs a tenth of their number.
LEAST_ESS = 1000

POINTS = np.linspace(0, 1, 6)
U_MEAN, V_MEAN = 1 + POINTS, np.full(3, -0.5)
U_COV = np.exp(-np.abs(POINTS[:, None] - POINTS) / 0.5)
V_COV = 0.5 * np.eye(3) + 0.3
LOW, HIGH = 0.5, 2.0
FROM_U = np.array([[1, 0, 0, 0, 0, 0], [0, 0, 1, 1, 0, 0], [0, 0, 0, 0, 0, 1], [0] * 6], float)
FROM_V = np.array([[0, 1, 0], [0, 0, 0], [1, 0, 0], [1, 0, -1]], float)
DATA = np.array([0.2, 1.5, 1.9, 0.8])
SD = 0.6


def forward(p):
    """For one set of parameters or a batch."""
    return np.asarray(p["a"])[..., None] * np.matvec(FROM_U, p["u"]) + np.matvec(FROM_V, p["v"])


def priors():
    return {
        "u": fes.GaussianField.from_covariance(U_COV, mean=U_MEAN),
        "a": stats.uniform(LOW, HIGH - LOW),
        "v": fes.GaussianField.from_covariance(V_COV, mean=V_MEAN),
    }


def problem(solver=forward, *, vectorized=True, data=DATA, sd=SD, **changed_priors):
    noise = fes.GaussianNoise(data, sd=sd)
    return fes.Problem(priors() | changed_priors, solver, noise, vectorized=vectorized)


def exact_moments(sd=SD, high=HIGH):
    """The posterior mean and variance of (a, u, v), with `a` cut off at `high`."""
    nodes, weights = np.polynomial.legendre.leggauss(100)
    mean, cov = np.r_[U_MEAN, V_MEAN], linalg.block_diag(U_COV, V_COV)
    masses, firsts, seconds = [], [], []
    for a, weight in zip(LOW + (nodes + 1) / 2 * (high - LOW), weights, strict=True):
        model = np.hstack([a * FROM_U, FROM_V])
        spread = model @ cov @ model.T + sd**2 * np.eye(len(DATA))
        gain = np.linalg.solve(spread, model @ cov).T
        first = np.r_[a, mean + gain @ (DATA - model @ mean)]
        masses.append(weight * stats.multivariate_normal(model @ mean, spread).pdf(DATA))
        firsts.append(first)
        seconds.append(first**2 + np.r_[0, np.diag(cov - gain @ model @ cov)])
    first, second = (np.average(m, axis=0, weights=masses) for m in (firsts, seconds))
    return first, second - first**2


def joined(run):
    """All draws of (a, u, v): (draw, walker, 10)."""
    return np.concatenate([run.draws("a")[..., None], run.draws("u"), run.draws("v")], axis=2)


def worst_error(draws, mean, variance, least_ess=LEAST_ESS):
    """The largest error of the means and variances of (draw, walker, k), in standard errors.

    The errors are those of batch means of the ensemble's average, so they allow for
    autocorrelation and for walkers that depend on each other.

    Slow mixing widens them, and would let anything pass. So draws that are not shown to be wrong,
    but have an effective size below `least_ess`, get `LIMIT` itself: they fail a test of being
    right, and do not serve as a negative control either.
    """
    deviations = draws[len(draws) % BATCHES :] - mean
    errors = np.concatenate([deviations, deviations**2 - variance], axis=2)
    batches = errors.reshape(BATCHES, -1, errors.shape[2]).mean(axis=1)
    standard_errors = batches.std(axis=0, ddof=1) / np.sqrt(BATCHES)
    worst = np.abs(batches.mean(axis=0) / standard_errors).max()
    ess = (errors.var(axis=(0, 1)) / standard_errors**2).min()
    print(f"The worst error is {worst:.2f} standard errors, at an effective size of {ess:.0f}.")
    enough = ess >= min(least_ess, errors[..., 0].size / 10)
    return worst if enough else max(worst, LIMIT)


def digest(run):
    """A hash of all that must be the same at any rank count."""
    stored = run.stored
    arrays = [stored.series(key).read() for key in stored.keys]
    for named in (
        stored.state("walkers"),
        stored.state("logbook"),
        stored.move_counts(),
        stored.tuning(),
    ):
        arrays += [named[name] for name in sorted(named)]
    arrays.append(np.array([run.solver_calls, run.warmup_calls, sum(run.failures.values())]))
    return hashlib.sha256(b"".join(array.tobytes() for array in arrays)).hexdigest()


def sample(folder, toy=None, **options):
    """A short, quiet run."""
    defaults = {"walkers": 14, "modes": 2, "warmup": 20, "iterations": 30, "seed": 1}
    return fes.sample(toy or problem(), folder, **{**defaults, "progress": False, **options})
