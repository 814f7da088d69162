"""A transient pumping test on the unit square: 360 drawdowns inform conductivity and storage.

The log-conductivity is Matérn-3/2, with length 0.2 and sd 1. The log-storage is normal, with mean 0
and sd 0.5. The posterior has no closed form.
"""

from functools import partial

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

import fes_mpi as fes
from fes_mpi.core.arrays import Floats
from fes_mpi.core.checks import whole_number
from fes_mpi.examples.files.pumping import model
from fes_mpi.examples.inputs import check_grid, observations
from fes_mpi.examples.unit_square import matern_draw, matern_prior

__all__ = ["TRUE_LOG_STORAGE", "problem", "simulate", "true_field"]

TRUE_LOG_STORAGE = -0.3

_LENGTH = 0.2
_NOISE_SD = 0.001
_TRUE_CELLS = 48  # finer than the default mesh, so that the data do not flatter it


def problem(
    data: ArrayLike | None = None,
    *,
    cells: int = 24,
    substeps: int = 1,
    coarse_cells: int | None = None,
    coarse_cost: float | None = None,
) -> fes.Problem:
    """Return the problem, with ``log_conductivity`` (cells, cells), x first, and ``log_storage``.

    Parameters
    ----------
    data
        The drawdowns, (360,), at t = 0.01, ..., 0.1 and x and y = 1/7, ..., 6/7, with t varying
        slowest and y fastest. By default those of `simulate`, on every mesh.
    cells
        The number of cells along a side. Up to 48 the coefficients are those of the KL modes, and
        so mean the same on every mesh. Beyond, the same prior is applied by fast transforms.
    substeps
        The solver's time steps between two readings. The default data are simulated with as many.
    coarse_cells, coarse_cost
        Either adds a coarse solver: the same one with a single step between readings, on a mesh of
        so many cells along a side, by default `cells`.
    """
    check_grid("cells", cells, 4)  # on a coarser mesh the outer wells lie beyond the cell centres
    whole_number(substeps, "substeps", least=1)
    if data is None and substeps > 1:
        data = simulate(substeps=substeps)
    grids = None
    if coarse_cells is not None:
        check_grid("coarse_cells", coarse_cells, 4)
        grids = {"log_conductivity": (coarse_cells, coarse_cells)}
    return fes.Problem(
        parameters={
            "log_conductivity": matern_prior(cells, nu=1.5, length=_LENGTH),
            "log_storage": stats.norm(0, 0.5),
        },
        forward=partial(model.drawdowns, substeps=substeps),
        likelihood=fes.GaussianNoise(observations("pumping", data), sd=_NOISE_SD),
        coarse=None if grids is None and coarse_cost is None else model.drawdowns,
        coarse_cost=coarse_cost,
        coarse_grids=grids,
    )


def true_field(seed: int = 1) -> Floats:
    """Return the log-conductivity behind ``simulate(seed)``: a prior draw, (48, 48), x first."""
    return matern_draw(_TRUE_CELLS, nu=1.5, length=_LENGTH, seed=seed)


def simulate(seed: int = 1, *, substeps: int = 1) -> Floats:
    """Return noisy drawdowns, (360,), solved for ``true_field(seed)`` on its own mesh."""
    truth = {"log_conductivity": true_field(seed), "log_storage": np.array(TRUE_LOG_STORAGE)}
    exact = model.drawdowns(truth, substeps)
    return np.random.default_rng([seed, 1]).normal(exact, _NOISE_SD).round(5)
