"""Airborne gravity over a sedimentary basin: 144 anomalies inform the depth of its floor.

The light sediments fill 64 x 64 columns, each of which attracts as a vertical line of mass. The
depth is log-normal, and the deeper the floor lies, the less a change in it shows.
"""

import functools

import numpy as np
from scipy.spatial import distance

import fes_mpi as fes
from benchmarks.realisations.synthetic import Synthetic, from_the_prior
from fes_mpi.core.arrays import Floats, Parameters

CELLS, SIDE = 64, 32.0  # km
HEIGHT = 0.5  # km; from a cell's width away, a column is as good as a line
CONTRAST = -400.0  # kg/m³, of the sediments against the basement
DEPTH, LENGTH, SD = 2.0, 5.0, 0.4  # the prior's median and length in km, and the sd of the log
NOISE_SD = 0.3  # mGal
FORECASTS = ("volume", "depth_at_well", "anomaly_between_lines")

_G = 6.674e-3  # mGal / (km kg/m³)
_AREA = (SIDE / CELLS) ** 2
_LINES = np.linspace(2.25, 29.75, 12)
_WELL, _BETWEEN = (21, 40), (16.0, 16.0)


def case() -> Synthetic:
    """Return the problem, with the parameter ``log_depth``, (64, 64), x first."""
    prior = fes.GaussianField.on_grid(
        (CELLS, CELLS), "matern", nu=1.5, length=LENGTH, sd=SD, mean=np.log(DEPTH), extent=SIDE
    )
    return from_the_prior({"log_depth": prior}, outputs, FORECASTS, NOISE_SD, seed=1)


def outputs(parameters: Parameters) -> Floats:
    """Return the anomalies in mGal, (144,), with x varying slowest, and then the forecasts."""
    depth = np.exp(parameters["log_depth"])
    squares, tops = _geometry()
    bottoms = (1 / np.sqrt(squares + np.square(HEIGHT + depth.ravel()))).sum(axis=1)
    anomalies = _G * CONTRAST * _AREA * (tops - bottoms)
    return np.append(anomalies[:-1], [_AREA * depth.sum(), depth[_WELL], anomalies[-1]])


@functools.cache
def _geometry() -> tuple[Floats, Floats]:
    """Return the squared distances from stations to columns, and the sums over the tops."""
    centres = (np.arange(CELLS) + 0.5) * SIDE / CELLS
    stations = [*((x, y) for x in _LINES for y in _LINES), _BETWEEN]
    squares = distance.cdist(stations, [(x, y) for x in centres for y in centres], "sqeuclidean")
    return squares, (1 / np.sqrt(squares + HEIGHT**2)).sum(axis=1)
