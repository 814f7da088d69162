"""A pumping test in a confined aquifer on the unit square, by finite volumes.

    S ds/dt = div(K grad s) + q,    s = 0 at t = 0 and on the boundary

s is the drawdown, K the conductivity and S the storage. The pump q draws at unit rate from a small
patch in the middle. Implicit Euler steps of equal length share one Cholesky factorisation.
"""

import functools
import math

import numpy as np
from scipy import sparse, special
from scipy.linalg import lapack

from fes_mpi import SolverError

TIME_STEP = 0.01
TIMES = TIME_STEP * np.arange(1, 11)
WELL_TICKS = np.arange(1, 7) / 7  # a well stands at each pair (x, y) of these
PUMP_RADIUS = 0.05  # the sd of a Gaussian patch


def drawdowns(parameters: dict[str, np.ndarray], substeps: int = 1) -> np.ndarray:
    """Return the drawdown at 10 times in 6 x 6 wells, (360,), in the order of data.csv.

    There are `substeps` steps from each of those times to the next.
    """
    log_conductivity = parameters["log_conductivity"]
    cells = math.isqrt(log_conductivity.size)
    conductivity = np.exp(log_conductivity).reshape(cells, cells)
    history = solve(conductivity, np.exp(parameters["log_storage"]), substeps)
    return (interpolation(cells) @ history.T).T.ravel()


def solve(conductivity: np.ndarray, storage: float, substeps: int = 1) -> np.ndarray:
    """Return the drawdown, (times, cells²), for a conductivity of shape (cells, cells), x first."""
    cells = len(conductivity)
    capacity = storage / (cells**2 * TIME_STEP / substeps)
    resistance = np.zeros((cells + 2, cells + 2))  # from a cell's centre to a face; none outside
    resistance[1:-1, 1:-1] = 0.5 / conductivity
    along_x = 1 / (resistance[:-1, 1:-1] + resistance[1:, 1:-1])
    along_y = 1 / (resistance[1:-1, :-1] + resistance[1:-1, 1:])

    # The matrix in LAPACK's lower band form: bands[i, j, d] couples cell (i, j) to the d-th next.
    bands = np.zeros((cells, cells, cells + 1))
    bands[:, :, 0] = capacity + along_x[:-1] + along_x[1:] + along_y[:, :-1] + along_y[:, 1:]
    bands[:, :-1, 1] = -along_y[:, 1:-1]
    bands[:-1, :, cells] = -along_x[1:-1]
    factor, failed = lapack.dpbtrf(bands.reshape(cells**2, -1).T, lower=True, overwrite_ab=True)
    if failed:
        # SolverError rejects this proposal and is counted. Any other exception stops the run.
        raise SolverError("the flow equations are singular")

    history, drawdown = np.zeros((len(TIMES), cells**2)), np.zeros(cells**2)
    for step in range(len(TIMES) * substeps):
        load = capacity * drawdown + pump_rates(cells)
        drawdown, _ = lapack.dpbtrs(factor, load, lower=True, overwrite_b=True)
        history[step // substeps] = drawdown
    return history


@functools.cache
def pump_rates(cells: int) -> np.ndarray:
    """Return each cell's share of the pump's rate, (cells²,)."""
    shares = np.diff(special.ndtr(np.linspace(-0.5, 0.5, cells + 1) / PUMP_RADIUS))
    return np.outer(shares, shares).ravel()


@functools.cache
def interpolation(cells: int) -> sparse.csr_array:
    """Return the (36, cells²) matrix of bilinear interpolation from cell centres to the wells."""
    offsets = np.abs(WELL_TICKS[:, None] * cells - (np.arange(cells) + 0.5))
    hats = np.maximum(1 - offsets, 0)
    return sparse.csr_array(np.kron(hats, hats))
