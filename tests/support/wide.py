"""Linear problems with many more parameters than calls, and their exact posteriors."""

import numpy as np
from scipy import stats

import fes_mpi as fes

SIZE, DATA = 1500, 12


def matrix(size=SIZE, count=DATA + 2, seed=0):
    """All parameters matter alike, and a draw of the prior moves each output by about 10."""
    return 10 * np.random.default_rng(seed).standard_normal((count, size)) / np.sqrt(size)


def data_of(rows, seed=1):
    rng = np.random.default_rng(seed)
    return rows @ rng.standard_normal(rows.shape[1]) + rng.standard_normal(len(rows))


def problem(rows, noise, solver=None, *, priors=None, **options):
    parameters = {"k": stats.norm(np.zeros(rows.shape[1]), 1), **(priors or {})}
    return fes.Problem(parameters, solver or (lambda p: rows @ p["k"]), noise, **options)


def posterior(rows, seen, data, sd=1.0):
    """The means and sds of `rows` @ k, given `data` of `seen` @ k."""
    cross = rows @ seen.T
    gain = np.linalg.solve(seen @ seen.T + np.diag(np.broadcast_to(sd, len(seen)) ** 2), cross.T).T
    return gain @ data, np.sqrt(np.square(rows).sum(axis=1) - np.vecdot(gain, cross))


def sample(folder, problem, calls=300, **options):
    defaults = {"method": "informed", "walkers": 50, "seed": 1, "progress": False}
    return fes.sample(problem, folder, max_calls=calls, **defaults | options)


def points(run, name="k"):
    draws = run.draws(name)
    return draws.reshape(-1, *draws.shape[2:])


def offset(values, exact):
    """The root mean square error of the means, in sds."""
    return np.sqrt(np.mean(np.square((values.mean(axis=0) - exact[0]) / exact[1])))


def width(values, exact):
    """The root mean square of the sds over the exact ones."""
    return np.sqrt(np.mean(values.var(axis=0, ddof=1) / exact[1] ** 2))


def width_error(values):
    """The standard error of that, if the columns are independent."""
    return 1 / np.sqrt(2 * (len(values) - 1) * values.shape[1])
