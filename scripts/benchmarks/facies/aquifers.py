"""Flow in aquifers of several rock types. Each seed has a truth of its own.

The field ``latent`` is standard normal, and the facies ``k`` is the conductivity, x first. In a
tomography, four wells pump in turn from the unit square, whose edges hold their head. Each time, 25
others read the steady drawdown.
"""

from typing import Any

import numpy as np
from scipy import stats
from scipy.linalg import lapack

import fes_mpi as fes
from benchmarks.realisations.synthetic import Synthetic, from_the_prior
from fes_mpi.core.arrays import Floats, Parameters
from fes_mpi.examples.files.pumping import model

CELLS, NOISE_SD = 24, 0.0015
_PUMPS = [(x, y) for x in (0.3, 0.7) for y in (0.3, 0.7)]
_WELLS = [(x, y) for x in np.linspace(0.1, 0.9, 5) for y in np.linspace(0.1, 0.9, 5)]


def two(seed: int, cells: int = CELLS) -> Synthetic:
    """Sand and clay, with a contrast of 20."""
    rock = fes.Facies(
        "latent", proportions={"clay": 0.4, "sand": 0.6}, values={"clay": 1.0, "sand": 20.0}
    )
    return _tomography({"latent": _latent(cells), "k": rock}, seed)


def three(seed: int) -> Synthetic:
    """Silt lies between them."""
    rock = fes.Facies(
        "latent",
        proportions={"clay": 0.3, "silt": 0.3, "sand": 0.4},
        values={"clay": 1.0, "silt": 5.0, "sand": 20.0},
    )
    return _tomography({"latent": _latent(CELLS), "k": rock}, seed)


def fine(seed: int) -> Synthetic:
    """Sand and clay on four times as many cells, which the surrogate reads in blocks."""
    return two(seed, 2 * CELLS)


def lenses(seed: int) -> Synthetic:
    """A transient test of 360 readings, in sand of varying conductivity with oblique lenses.

    A second field parts those into silt and clay. Two cores are known, and the storage and the
    clay's conductivity are not.
    """

    def smooth(length: float, **options: Any) -> fes.GaussianField:
        centres = (np.indices((CELLS, CELLS)).transpose(1, 2, 0) + 0.5) / CELLS
        return fes.GaussianField.from_kernel(
            centres, "squared_exponential", length=length, modes=40, **options
        )

    latent = fes.GaussianField.on_grid((CELLS, CELLS), "matern", length=[0.35, 0.12], angles=0.5)
    priors = {
        "latent": latent.conditioned([[0.5, 0.5], [0.2, 0.8]], [0.8, -0.9]),
        "second": smooth(0.25),
        "sand": smooth(0.3, mean=1.0, sd=0.4, transform="exp"),
        "clay": stats.loguniform(0.05, 0.3),
        "log_storage": stats.norm(0, 0.5),
        "fines": fes.Facies(
            "second", proportions={"clay": 0.5, "silt": 0.5}, values={"clay": "clay", "silt": 0.6}
        ),
        "k": fes.Facies(
            "latent",
            proportions={"fines": 0.4, "sand": 0.6},
            values={"fines": "fines", "sand": "sand"},
        ),
    }

    def transient(parameters: Parameters) -> Floats:
        found = model.drawdowns(parameters | {"log_conductivity": np.log(parameters["k"])})
        return np.append(found, found[-(len(model.WELL_TICKS) ** 2) :].mean())

    return from_the_prior(priors, transient, ["mean_drawdown"], 0.002, seed)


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


def _latent(cells: int) -> fes.GaussianField:
    return fes.GaussianField.on_grid((cells, cells), "matern", nu=1.5, length=0.2)


def _tomography(priors: dict[str, Any], seed: int) -> Synthetic:
    return from_the_prior(priors, drawdowns, ["mean_drawdown"], NOISE_SD, seed)
