"""A transient pumping test on the unit square: 360 drawdowns inform conductivity and storage.

The log-conductivity is Matérn-3/2, with length 0.2 and sd 1. The log-storage is normal, with mean 0
and sd 0.5. The posterior has no closed form.
"""

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

import fes_mpi as fes
from fes_mpi.core.arrays import Floats
from fes_mpi.examples.files.pumping import model
from fes_mpi.examples.inputs import check_grid, observations
from fes_mpi.examples.unit_square import matern_draw, matern_prior

__all__ = ["TRUE_LOG_STORAGE", "problem", "simulate", "true_field"]

TRUE_LOG_STORAGE = -0.3

_LENGTH = 0.2
_NOISE_SD = 0.001
_TRUE_CELLS = 48  # finer than the default mesh, so that the data do not flatter it


def problem(data: ArrayLike | None = None, *, cells: int = 24) -> fes.Problem:
    """Return the problem, with ``log_conductivity`` (cells, cells), x first, and ``log_storage``.

    Parameters
    ----------
    data
        The drawdowns, (360,), at t = 0.01, ..., 0.1 and x and y = 1/7, ..., 6/7, with t varying
        slowest and y fastest. By default those of `simulate`, on every mesh.
    cells
        The number of cells along a side. Up to 48 the coefficients are those of the KL modes, and
        so mean the same on every mesh. Beyond, the same prior is applied by fast transforms.
    """
    check_grid("cells", cells, 4)  # on a coarser mesh the outer wells lie beyond the cell centres
    return fes.Problem(
        parameters={
            "log_conductivity": matern_prior(cells, nu=1.5, length=_LENGTH),
            "log_storage": stats.norm(0, 0.5),
        },
        forward=model.drawdowns,
        likelihood=fes.GaussianNoise(observations("pumping", data), sd=_NOISE_SD),
    )


def true_field(seed: int = 1) -> Floats:
    """Return the log-conductivity behind ``simulate(seed)``: a prior draw, (48, 48), x first."""
    return matern_draw(_TRUE_CELLS, nu=1.5, length=_LENGTH, seed=seed)


def simulate(seed: int = 1) -> Floats:
    """Return noisy drawdowns, (360,), solved for ``true_field(seed)`` on its own mesh."""
    truth = {"log_conductivity": true_field(seed), "log_storage": np.array(TRUE_LOG_STORAGE)}
    return np.random.default_rng([seed, 1]).normal(model.drawdowns(truth), _NOISE_SD).round(5)
