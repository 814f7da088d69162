"""Two wells and a gauge with named data, noise levels by group and forecasts, and its posterior.

Given the two levels it is linear and Gaussian, so quadrature gives every moment.
"""

import itertools

import numpy as np
from scipy import stats

import fes_mpi as fes

TIMES = np.tile(np.arange(1.0, 7.0), 3)
GROUPS = [group for group in ("north", "south", "gauge") for _ in range(6)]
NAMES = [f"{group}_{time:.0f}" for group, time in zip(GROUPS, TIMES, strict=True)]
GAIN = np.repeat([1.0, 1.0, 100.0], 6)
MODEL = GAIN[:, None] * np.column_stack([np.repeat([1, 0.3, -0.5], 6), TIMES / 6])
WEIGHTS = np.array([1, 2, 1, 0, 1, 0.5, *[1] * 12], float)
SD = {"north": "sd_north", "south": 0.4, "gauge": "sd_gauge"}
LEVELS = {"sd_north": stats.lognorm(0.5, scale=0.3), "sd_gauge": stats.lognorm(0.5, scale=50)}
_NOISE = np.repeat([0.5, 0.4, 30], 6) * np.random.default_rng(0).standard_normal(18)
DATA = MODEL @ [0.8, -0.6] + _NOISE + 3 * (WEIGHTS == 0)
#: The forecast "total", and then the series "later".
AHEAD = np.array([[2.0, 3.0], [1, 1.5], [1, 2], [1, 2.5]])


def forward(p):
    """Every output by name, in another order than the data's, and one that nobody asks for."""
    x = np.stack([p["a"], p["b"]], axis=-1)
    heads, ahead = np.matvec(MODEL, x), np.matvec(AHEAD, x)
    outputs = {name: heads[..., NAMES.index(name)] for name in sorted(NAMES)}
    return {"later": ahead[..., 1:], "unused": p["a"], **outputs, "total": ahead[..., 0]}


def problem(solver=forward, *, sd=SD, forecasts=("total", "later"), vectorized=True):
    noise = fes.GaussianNoise(DATA, sd, names=NAMES, groups=GROUPS, times=TIMES, weights=WEIGHTS)
    priors = {"a": stats.norm(), "b": stats.norm(), **LEVELS}
    return fes.Problem(priors, solver, noise, forecasts=forecasts, vectorized=vectorized)


def sample(folder, wells=None, **options):
    defaults = {"walkers": 12, "warmup": 20, "iterations": 30, "seed": 1, "progress": False}
    return fes.sample(wells or problem(), folder, **defaults | options)


def joined(run):
    """All draws of a, b, the logarithms of the levels, and the forecasts: (draw, walker, 8)."""
    parts = [run.draws("a"), run.draws("b"), *(np.log(run.draws(name)) for name in LEVELS)]
    return np.dstack([*parts, run.forecast("total"), run.forecast("later")])


def exact_moments():
    """The posterior mean and variance of `joined`."""
    used, grid = WEIGHTS > 0, np.linspace(-5, 5, 41)
    model, data, out = MODEL[used], DATA[used], np.vstack([np.eye(2), AHEAD])
    masses, firsts, variances = [], [], []
    for z in itertools.product(grid, grid):
        north, gauge = np.array([0.3, 50]) * np.exp(0.5 * np.array(z))
        sd = np.repeat([north, 0.4, gauge], 6)[used] / WEIGHTS[used]
        spread = model @ model.T + np.diag(sd**2)
        gain = np.linalg.solve(spread, model).T
        misfit = data @ np.linalg.solve(spread, data) + np.linalg.slogdet(spread)[1]
        masses.append(np.exp(-(misfit + np.dot(z, z)) / 2))
        firsts.append(np.insert(out @ gain @ data, 2, np.log([north, gauge])))
        variances.append(np.insert(np.diag(out @ (np.eye(2) - gain @ model) @ out.T), 2, [0, 0]))
    mean = np.average(firsts, axis=0, weights=masses)
    return mean, np.average(variances + np.square(firsts - mean), axis=0, weights=masses)
