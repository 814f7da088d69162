"""Groundwater flow on the unit square: 7 x 7 noisy heads inform the log-permeability.

The head is 1 at x = 0 and 0 at x = 1, with no flow through the other sides. The prior is
Matérn-3/2, with length 0.25 and sd 1. The posterior has no closed form.
"""

import numpy as np
from numpy.typing import ArrayLike

import fes_mpi as fes
from fes_mpi.core.arrays import Floats
from fes_mpi.examples.files.darcy import model
from fes_mpi.examples.inputs import check_grid, observations
from fes_mpi.examples.unit_square import matern_draw, matern_prior

__all__ = ["problem", "simulate", "true_field"]

_LENGTH = 0.25
_NOISE_SD = 0.01
_TRUE_CELLS = 48  # finer than the default mesh, so that the data do not flatter it


def problem(data: ArrayLike | None = None, *, cells: int = 24) -> fes.Problem:
    """Return the problem, with the parameter ``log_permeability`` (cells, cells), x first.

    Parameters
    ----------
    data
        The heads, (49,), at x and y = 1/8, ..., 7/8, with x varying slowest. By default those of
        `simulate`, on every mesh.
    cells
        The number of cells along a side. Up to 48 the coefficients are those of the KL modes, and
        so mean the same on every mesh. Beyond, the same prior is applied by fast transforms.
    """
    check_grid("cells", cells, 4)  # on a coarser mesh the outer wells lie beyond the cell centres
    return fes.Problem(
        parameters={"log_permeability": matern_prior(cells, nu=1.5, length=_LENGTH)},
        forward=model.heads,
        likelihood=fes.GaussianNoise(observations("darcy", data), sd=_NOISE_SD),
    )


def true_field(seed: int = 1) -> Floats:
    """Return the log-permeability behind ``simulate(seed)``: a prior draw, (48, 48), x first."""
    return matern_draw(_TRUE_CELLS, nu=1.5, length=_LENGTH, seed=seed)


def simulate(seed: int = 1) -> Floats:
    """Return noisy heads, (49,), solved for ``true_field(seed)`` on its own mesh."""
    heads = model.heads({"log_permeability": true_field(seed)})
    return np.random.default_rng([seed, 1]).normal(heads, _NOISE_SD).round(5)
