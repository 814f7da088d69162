"""Matérn fields at the cell centres of the unit square, as priors and as the truth behind data."""

import numpy as np
from scipy.spatial import distance

import fes_mpi as fes
from fes_mpi.core.arrays import Floats
from fes_mpi.examples.files.darcy.model import cell_centres

_DENSE_CELLS = 48  # up to here a dense eigendecomposition takes seconds


def matern_prior(
    cells: int, *, nu: float, length: float, mean: float = 0.0, sd: float = 1.0
) -> fes.GaussianField:
    """Return the field on (cells, cells): in KL modes up to 48, and beyond by fast transforms."""
    if cells > _DENSE_CELLS:
        shape = (cells, cells)
        return fes.GaussianField.on_grid(shape, "matern", nu=nu, length=length, mean=mean, sd=sd)
    centres = cell_centres(cells).reshape(cells, cells, 2)
    areas = np.full((cells, cells), cells**-2.0)
    return fes.GaussianField.from_kernel(
        centres, "matern", nu=nu, length=length, mean=mean, sd=sd, weights=areas
    )


def matern_draw(cells: int, *, nu: float, length: float, seed: int) -> Floats:
    """Return a draw, (cells, cells), with mean 0 and sd 1, for `nu` of 0.5 or 1.5.

    A Cholesky factor is unique, unlike the modes, so a seed gives the same field on any machine.
    """
    centres = cell_centres(cells)
    scaled = np.sqrt(2 * nu) / length * distance.cdist(centres, centres)
    polynomial = {0.5: 1, 1.5: 1 + scaled}[nu]
    root = np.linalg.cholesky(polynomial * np.exp(-scaled))
    z = np.random.default_rng([seed, 0]).standard_normal(len(root))
    return (root @ z).reshape(cells, cells)
