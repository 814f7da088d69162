"""Emission tomography: counts along 96 strips through the unit square inform the activity."""

import functools

import numpy as np
from scipy import special

import fes_mpi as fes
from fes_mpi.core.arrays import Floats, Parameters
from fes_mpi.examples.unit_square import matern_draw, matern_prior

_CELLS, _ANGLES, _STRIPS = 24, 8, 12
_PRIOR = {"nu": 1.5, "length": 0.25}
#: The count of a strip of usual length through an activity of 1.
EXPOSURE = 40.0


def problem(kind: str, exposure: float = EXPOSURE) -> fes.Problem:
    """Return it with the noise "poisson", the same as a "function", or "gaussian" of equal size."""

    def expected_counts(p: Parameters) -> Floats:
        return exposure * _strips() @ np.exp(p["log_activity"]).ravel()

    rng = np.random.default_rng(1)
    means = expected_counts({"log_activity": matern_draw(_CELLS, **_PRIOR, seed=1)})
    counts = rng.poisson(means)

    def own(predictions: Floats, _: Parameters) -> float:
        return np.sum(counts * np.log(predictions) - predictions - special.gammaln(counts + 1))

    likelihood = own if kind == "function" else fes.PoissonNoise(counts)
    if kind == "gaussian":
        likelihood = fes.GaussianNoise(rng.normal(means, means**0.5), means**0.5)
    prior = matern_prior(_CELLS, **_PRIOR, mean=0.0, sd=1.0)
    return fes.Problem({"log_activity": prior}, expected_counts, likelihood)


@functools.cache
def _strips() -> Floats:
    """Return each cell's weight in each strip, (strips, cells²)."""
    ticks = (np.arange(_CELLS) + 0.5) / _CELLS - 0.5
    x, y = (axis.ravel() for axis in np.meshgrid(ticks, ticks, indexing="ij"))
    angles = np.pi * np.arange(_ANGLES)[:, np.newaxis, np.newaxis] / _ANGLES
    offsets = ((np.arange(_STRIPS) + 0.5) / _STRIPS - 0.5)[:, np.newaxis]
    distances = np.abs(x * np.cos(angles) + y * np.sin(angles) - offsets)
    return np.maximum(1 - _STRIPS * distances, 0).reshape(-1, _CELLS**2) * _STRIPS / _CELLS**2
