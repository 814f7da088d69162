"""Moving a field's hyperparameters while the field stays as it is (Yu and Meng, 2011)."""

import math

import numpy as np

from fes_mpi.core.arrays import Floats
from fes_mpi.model.centring import Centring

STEPS = 4


def interweave(
    x: Floats, centring: Centring, normals: Floats, uniforms: Floats
) -> tuple[Floats, float]:
    """Make random-walk steps of the covariance's parameters at fixed centred coordinates.

    The kernel is reversible for the prior times the weight of the point values.

    Parameters
    ----------
    x : (width,)
    normals, uniforms : (STEPS, parameters), (STEPS, 2)

    Returns
    -------
    The new x, and by how much the log of that weight has risen.
    """
    moving, here = centring.of_covariance, centring.at(x)
    u, first = here.apply(x), here.log_weight
    height = here.log_weight - here.log_det - x @ x / 2
    for direction, (size, chance) in zip(normals, uniforms, strict=True):
        # So many coefficients pin a variance to 1 / sqrt(width), and a length often far less.
        trial = u.copy()
        trial[moving] += direction * len(x) ** (-size / 2)
        there = centring.at(trial)
        with np.errstate(all="ignore"):
            new_x = there.solve(trial)
            new_height = there.log_weight - there.log_det - new_x @ new_x / 2
        if math.log1p(-chance) < new_height - height:
            x, u, here, height = new_x, trial, there, new_height
    return x, here.log_weight - first
