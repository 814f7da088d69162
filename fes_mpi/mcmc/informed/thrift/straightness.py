"""Whether the solver is so nearly linear that calls teach most when they are drawn from the prior.

Calls near the posterior hardly vary along what the data inform. While they are fewer than the
linear map's columns, its gaps then lie just there, and the posterior's mean stays wrong.
"""

import math

import numpy as np

from fes_mpi.core.arrays import Floats
from fes_mpi.mcmc.informed.surrogate.trainer import NEGLIGIBLE

_PAIRS = 3
_SLIGHT = 0.01  # a bend, as a share of the model's square error
_SPARE_CALLS = 1.1  # for each column


def midpoints(rows: np.ndarray) -> Floats:
    """Return the means of the first few pairs of rows."""
    end = 2 * min(_PAIRS, len(rows) // 2)
    return (rows[0:end:2].astype(float) + rows[1:end:2]) / 2


def bend(calls: np.ndarray, width: int) -> float:
    """Return the largest square by which the residuals at `midpoints` miss the pairs' means.

    A call is a row of `width` inputs and then residuals. It is infinite if one was not answered.
    """
    squares = []
    for middle in midpoints(calls):
        nearest = calls[np.abs(calls[:, :width] - middle[:width]).max(axis=1).argmin()]
        if not np.allclose(nearest[:width], middle[:width], atol=1e-5):
            return math.inf
        squares.append(float(np.square(nearest[width:] - middle[width:]).sum()))
    return max(squares, default=math.inf)


def curved_error(bent: float) -> float:
    """Return the square error of a model up to which a `bend` may be to blame."""
    return bent / _SLIGHT


def wants_the_prior(bent: float, errors: np.ndarray, calls: int, columns: int) -> bool:
    """Whether a model's `errors`, (n, observations), are for want of calls and not from a bend."""
    error = float(np.median(np.square(errors, dtype=float).sum(axis=1)))
    return max(curved_error(bent), NEGLIGIBLE) < error and calls < _SPARE_CALLS * columns
