"""Hydraulic tomography in aquifers of several rock types. Each seed has a truth of its own.

Four wells pump in turn from the unit square, whose edges hold their head. Each time, 25 others read
the steady drawdown. The parameter ``k`` is the conductivity, x first.
"""

from typing import Any

import numpy as np
from scipy.linalg import lapack

import fes_mpi as fes
from benchmarks.realisations.synthetic import Synthetic, from_the_prior
from fes_mpi.core.arrays import Floats, Parameters

CELLS, NOISE_SD = 24, 0.0015
_PUMPS = [(x, y) for x in (0.3, 0.7) for y in (0.3, 0.7)]
_WELLS = [(x, y) for x in np.linspace(0.1, 0.9, 5) for y in np.linspace(0.1, 0.9, 5)]


def two(seed: int, cells: int = CELLS) -> Synthetic:
    """Sand and clay, with a contrast of 20."""
    rock = fes.Facies(
        "latent", proportions={"clay": 0.4, "sand": 0.6}, values={"clay": 1.0, "sand": 20.0}
    )
    return _tomography({"latent": _latent(cells, 0.2), "k": rock}, seed)


def three(seed: int) -> Synthetic:
    """Silt lies between them."""
    rock = fes.Facies(
        "latent",
        proportions={"clay": 0.3, "silt": 0.3, "sand": 0.4},
        values={"clay": 1.0, "silt": 5.0, "sand": 20.0},
    )
    return _tomography({"latent": _latent(CELLS, 0.2), "k": rock}, seed)


def drawdowns(parameters: Parameters) -> Floats:
    """Return the 100 readings, and as a forecast the mean drawdown of the first test."""
    k = parameters["k"]
    resistance = np.pad(0.5 / k, 1)  # from a cell's centre to a face
    along_x = 1 / (resistance[:-1, 1:-1] + resistance[1:, 1:-1])
    along_y = 1 / (resistance[1:-1, :-1] + resistance[1:-1, 1:])
    bands = np.zeros((*k.shape, k.shape[1] + 1))
    bands[:, :, 0] = along_x[:-1] + along_x[1:] + along_y[:, :-1] + along_y[:, 1:]
    bands[:, :-1, 1], bands[:-1, :, -1] = -along_y[:, 1:-1], -along_x[1:-1]
    rates = np.zeros((k.size, len(_PUMPS)))
    rates[_cells(_PUMPS, k.shape), np.arange(len(_PUMPS))] = 1
    found = lapack.dpbsv(bands.reshape(k.size, -1).T, rates, lower=True)[1]
    return np.append(found[_cells(_WELLS, k.shape)].T, found[:, 0].mean())


def _cells(points: list[tuple[float, float]], shape: tuple[int, ...]) -> np.ndarray:
    return np.ravel_multi_index((np.array(points) * shape).astype(int).T, shape)


def _latent(cells: int, length: Any) -> fes.GaussianField:
    return fes.GaussianField.on_grid((cells, cells), "matern", nu=1.5, length=length)


def _tomography(priors: dict[str, Any], seed: int) -> Synthetic:
    return from_the_prior(priors, drawdowns, ["mean_drawdown"], NOISE_SD, seed)
