"""The Langevin problem of Coullon and Webber (arXiv 2010.15181, section 4.2).

Five noisy positions of an oscillator inform its stiffness alpha, its forcing sigma and the
Brownian motion ``W`` that drives it. Several frequencies fit, so alpha has several peaks.
"""

import functools

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

import fes_mpi as fes
from fes_mpi.core.arrays import Floats, Parameters
from fes_mpi.examples.exact import ExactPosterior, LinearField, centres, log_marginal_likelihood
from fes_mpi.examples.files.langevin import model
from fes_mpi.examples.inputs import check_grid, observations

__all__ = ["BAND_CUTS", "exact_posterior", "paths", "problem", "simulate"]

#: Values of log alpha that cut its posterior into five bands, one around each peak.
BAND_CUTS = np.log([2.5, 10.0, 22.0, 42.0])

# The log of an exponential variable of mean m is a left-skewed Gumbel variable located at log m.
_PRIORS = {"log_alpha": stats.gumbel_l(np.log(12.0)), "log_sigma": stats.gumbel_l(np.log(4.0))}
_NOISE_SD = 0.3
_FEWEST_POINTS = 100  # the Euler scheme is then stable on all but 1e-14 of the prior


def problem(data: ArrayLike | None = None, *, points: int = 200) -> fes.Problem:
    """Return the problem, with parameters ``W`` (points,), ``log_alpha`` and ``log_sigma``.

    Parameters
    ----------
    data
        The positions, (5,), just before t = 1, 3, 5, 7 and 9. By default those of `simulate`.
    points
        The size of the grid on [0, 10].
    """
    check_grid("points", points, _FEWEST_POINTS)
    motion = fes.GaussianField.brownian_motion(np.linspace(0, model.DURATION, points))
    return fes.Problem(
        parameters={"W": motion, **_PRIORS},
        forward=model.positions,
        likelihood=fes.GaussianNoise(observations("langevin", data), sd=_NOISE_SD),
        vectorized=True,
    )


def simulate(seed: int = 1) -> Floats:
    """Return noisy positions, (5,), on the path sin(4 t), which the model only approximates."""
    path = np.sin(4 * np.array(model.TIMES))
    return np.random.default_rng(seed).normal(path, _NOISE_SD).round(4)


def paths(parameters: Parameters) -> Floats:
    """Return X on the whole grid, (batch, points), for a batch of the problem's parameters."""
    points = parameters["W"].shape[1]
    return model.positions(parameters, np.linspace(0, model.DURATION, points).tolist())


def exact_posterior(data: ArrayLike | None = None, *, points: int = 200) -> ExactPosterior:
    """Return the exact posterior of ``problem(data, points=points)``."""
    check_grid("points", points, _FEWEST_POINTS)
    positions = observations("langevin", data)
    root = np.sqrt(model.DURATION / (points - 1)) * np.tri(points, points - 1, k=-1)
    matrices = functools.partial(_observation_matrices, points=points)
    field = LinearField("W", 0.0, root, matrices, positions, _NOISE_SD)

    # The grid leaves out 2e-7 of the prior. The peaks of alpha need the finer spacing.
    edges = {"log_alpha": np.linspace(-14, 5.9, 3981), "log_sigma": np.linspace(-14, 5, 476)}
    log_alpha, log_sigma = map(centres, edges.values())
    whitened = matrices({"log_alpha": log_alpha, "log_sigma": np.zeros_like(log_alpha)}) @ root
    seen = (whitened @ whitened.mT)[:, None]
    log_density = log_marginal_likelihood(positions, seen, _NOISE_SD, np.exp(log_sigma)[:, None])
    log_density += _PRIORS["log_alpha"].logpdf(log_alpha)[:, None]
    log_density += _PRIORS["log_sigma"].logpdf(log_sigma)
    return ExactPosterior(edges, log_density, field)


def _observation_matrices(scalars: Parameters, points: int) -> Floats:
    """Return the matrices from W to the observed positions, (batch, 5, points)."""
    dt = model.DURATION / (points - 1)
    effects = model.response(scalars["log_alpha"], dt, points)
    # The kick W[j] - W[j - 1] has acted for this many steps when each position is observed.
    ages = np.rint(np.array(model.TIMES) / dt).astype(int)[:, None] - np.arange(1, points)
    per_kick = np.where(ages > 0, effects[:, ages - 1], 0.0)
    per_value = -np.diff(per_kick, prepend=0.0, append=0.0)
    return np.exp(scalars["log_sigma"])[:, None, None] * per_value
