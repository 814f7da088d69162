"""A sediment layer's thickness from 30 wells and a gravity survey, with unknown statistics.

The correlation length, the sd and the mean are sampled.
"""

from typing import NamedTuple

import numpy as np
from scipy import stats

import fes_mpi as fes
from fes_mpi.core.arrays import Floats
from fes_mpi.examples.files.wells import model
from fes_mpi.examples.folders import FILES
from fes_mpi.examples.inputs import observations
from fes_mpi.examples.unit_square import matern_draw

__all__ = ["Survey", "problem", "simulate"]

_CELLS, _WELLS = 16, 30
_TRUE_LENGTH, _TRUE_SD, _TRUE_MEAN = 900.0, 12.0, 80.0
_NOISE_SD = 0.01
_LENGTHS, _SDS = (200.0, 3000.0), (3.0, 60.0)
_MEAN, _SD_OF_MEAN = 70.0, 30.0


class Survey(NamedTuple):
    """The wells' x, y and thickness, (30, 3), and the gravity anomalies, (25,)."""

    wells: Floats
    gravity: Floats


def problem() -> fes.Problem:
    """Return the problem, with ``thickness`` (16, 16), x first, ``length``, ``sd`` and ``mean``."""
    wells, gravity = _shipped()
    field = fes.GaussianField.on_grid(
        (_CELLS, _CELLS), "matern", extent=model.SIDE, length="length", sd="sd", mean="mean"
    )
    parameters = {
        "thickness": field.conditioned(wells[:, :2], wells[:, 2]),
        "length": stats.loguniform(*_LENGTHS),
        "sd": stats.loguniform(*_SDS),
        "mean": stats.norm(_MEAN, _SD_OF_MEAN),
    }
    return fes.Problem(parameters, model.gravity, fes.GaussianNoise(gravity, sd=_NOISE_SD))


def simulate(seed: int = 1) -> Survey:
    """Return the measurements of a draw with length 900 m, sd 12 m and mean 80 m."""
    draw = matern_draw(_CELLS, nu=1.5, length=_TRUE_LENGTH / model.SIDE, seed=seed)
    thickness, random = _TRUE_MEAN + _TRUE_SD * draw, np.random.default_rng([seed, 1])
    cells = np.sort(random.choice(thickness.size, _WELLS, replace=False))
    wells = np.column_stack([model.square_grid(_CELLS)[cells], thickness.flat[cells].round(1)])
    gravity = random.normal(model.gravity({"thickness": thickness}), _NOISE_SD)
    return Survey(wells, gravity.round(3))


def _shipped() -> Survey:
    wells = np.loadtxt(FILES / "wells" / "wells.csv", delimiter=",", skiprows=1)
    return Survey(wells, observations("wells", None))
