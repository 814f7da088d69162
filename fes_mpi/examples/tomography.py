"""Cross-hole tomography on the unit square: travel times along straight rays inform the slowness.

The prior has an exponential kernel with length 0.2, mean 1 and sd 0.1. The model is linear, so the
posterior is Gaussian, and nearly every ray informs a direction of its own.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg

import fes_mpi as fes
from fes_mpi.core.arrays import Floats
from fes_mpi.core.errors import InputError
from fes_mpi.examples.files.tomography import model
from fes_mpi.examples.inputs import check_grid, given_observations, observations
from fes_mpi.examples.unit_square import matern_draw, matern_prior

__all__ = ["Gaussian", "Posterior", "exact_posterior", "problem", "simulate", "true_field"]

_NU = 0.5  # the exponential kernel
_LENGTH = 0.2
_MEAN = 1.0
_SD = 0.1
_NOISE_SD = 0.002
_SHIPPED_RAYS = 100
_TRUE_CELLS = 40


class Gaussian(NamedTuple):
    """A mean, (n,), and a covariance, (n, n)."""

    mean: Floats
    covariance: Floats


class Posterior(NamedTuple):
    """The posterior of the prior's coefficients, and of the field's values in C order."""

    coefficients: Gaussian
    field: Gaussian


def problem(data: ArrayLike | None = None, *, rays: int = 100, cells: int = 40) -> fes.Problem:
    """Return the problem, with the parameter ``slowness`` (cells, cells), x first.

    Parameters
    ----------
    data
        The travel times, (rays,), with the source varying slowest. By default those of `simulate`,
        on every mesh.
    rays
        A square number: one ray joins each source to each of as many receivers.
    cells
        The number of cells along a side.
    """
    check_grid("cells", cells, 2)
    field = matern_prior(cells, nu=_NU, length=_LENGTH, mean=_MEAN, sd=_SD)
    return fes.Problem(
        parameters={"slowness": field},
        forward=functools.partial(model.travel_times, rays=rays),
        likelihood=fes.GaussianNoise(_travel_times(data, rays), sd=_NOISE_SD),
    )


def exact_posterior(
    data: ArrayLike | None = None, *, rays: int = 100, cells: int = 40
) -> Posterior:
    """Return the posterior of `problem` with the same arguments. It holds dense matrices."""
    field = problem(data, rays=rays, cells=cells).space.fields["slowness"]
    assert isinstance(field, fes.GaussianField)
    modes = field.deviation(np.eye(field.size)).reshape(field.size, -1).T
    paths = model.path_lengths(rays, cells)
    jacobian = paths @ modes / _NOISE_SD
    residual = (_travel_times(data, rays) - _MEAN * paths.sum(axis=1)) / _NOISE_SD
    gain = linalg.solve(jacobian @ jacobian.T + np.eye(rays), jacobian, assume_a="pos").T
    mean, covariance = gain @ residual, np.eye(field.size) - gain @ jacobian
    return Posterior(
        Gaussian(mean, covariance), Gaussian(_MEAN + modes @ mean, modes @ covariance @ modes.T)
    )


def true_field(seed: int = 1) -> Floats:
    """Return the slowness behind ``simulate(seed)``: a prior draw, (40, 40), x first."""
    return _MEAN + _SD * matern_draw(_TRUE_CELLS, nu=_NU, length=_LENGTH, seed=seed)


def simulate(seed: int = 1, *, rays: int = 100) -> Floats:
    """Return noisy travel times, (rays,), through ``true_field(seed)``."""
    _check_rays(rays)
    times = model.travel_times({"slowness": true_field(seed)}, rays)
    return np.random.default_rng([seed, 1]).normal(times, _NOISE_SD).round(5)


def _travel_times(data: ArrayLike | None, rays: int) -> Floats:
    _check_rays(rays)
    if data is not None:
        return given_observations("tomography", data, rays)
    return observations("tomography", None) if rays == _SHIPPED_RAYS else simulate(rays=rays)


def _check_rays(rays: int) -> None:
    check_grid("rays", rays, 1)
    if math.isqrt(rays) ** 2 != rays:
        raise InputError(f"rays must be a square number, such as 100 or 400; got {rays}.")
