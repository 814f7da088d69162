"""The advection problem of Coullon and Webber (arXiv 2010.15181, section 4.1).

Nine noisy flows inform the wave speed ``c`` and the initial density ``rho0``. Flow is their
product, so the two are strongly correlated in the posterior.
"""

import functools

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

import fes_mpi as fes
from fes_mpi.core.arrays import Floats, Parameters
from fes_mpi.examples.exact import ExactPosterior, LinearField, centres, log_marginal_likelihood
from fes_mpi.examples.files.advection import model
from fes_mpi.examples.inputs import check_grid, observations

__all__ = ["exact_posterior", "problem", "simulate"]

_MEAN_DENSITY = 100.0
_TOP_SPEED = 1.4
_TRUE_SPEED = 0.5
_NOISE_SD = 0.2
_QUADRATURE_CELLS = 28_000  # the likelihood jumps wherever x - c t passes to the next grid point


def problem(data: ArrayLike | None = None, *, points: int = 200) -> fes.Problem:
    """Return the problem, with parameters ``rho0`` (points,) and ``c``.

    Parameters
    ----------
    data
        The flows, (9,): at x = 2 for t = 1, 1.5 and 2, then at x = 6, then at x = 10. By default
        those of `simulate`.
    points
        The size of the grid on [0, 10].
    """
    check_grid("points", points, 2)
    density = fes.GaussianField.from_covariance(
        model.prior_covariance(points),
        mean=_MEAN_DENSITY,
        points=np.linspace(0, model.LENGTH, points),
    )
    return fes.Problem(
        parameters={"rho0": density, "c": stats.uniform(0, _TOP_SPEED)},
        forward=model.flows,
        likelihood=fes.GaussianNoise(observations("advection", data), sd=_NOISE_SD),
        vectorized=True,
    )


def simulate(seed: int = 1) -> Floats:
    """Return noisy flows, (9,), for c = 0.5 and a prior draw of rho0 on 200 points."""
    rng = np.random.default_rng(seed)
    root = np.linalg.cholesky(model.COVARIANCE)
    density = _MEAN_DENSITY + root @ rng.standard_normal(len(root))
    flows = model.flows({"c": np.array([_TRUE_SPEED]), "rho0": density[None]})[0]
    return rng.normal(flows, _NOISE_SD).round(4)


def exact_posterior(data: ArrayLike | None = None, *, points: int = 200) -> ExactPosterior:
    """Return the exact posterior of ``problem(data, points=points)``."""
    check_grid("points", points, 2)
    flows = observations("advection", data)
    covariance = model.prior_covariance(points)
    matrices = functools.partial(_observation_matrices, points=points)
    root = np.linalg.cholesky(covariance)
    field = LinearField("rho0", _MEAN_DENSITY, root, matrices, flows, _NOISE_SD)

    edges = np.linspace(0, _TOP_SPEED, _QUADRATURE_CELLS + 1)
    speed = centres(edges)[:, None]
    origins = model.origins(speed, points)
    seen = covariance[origins[:, :, None], origins[:, None, :]]
    log_likelihood = log_marginal_likelihood(flows - speed * _MEAN_DENSITY, seen, _NOISE_SD, speed)
    return ExactPosterior({"c": edges}, log_likelihood - np.log(_TOP_SPEED), field)


def _observation_matrices(scalars: Parameters, points: int) -> Floats:
    """Return the matrices from rho0 to the flows, (batch, 9, points)."""
    speed = scalars["c"][:, None]
    return speed[..., None] * (model.origins(speed, points)[..., None] == np.arange(points))
