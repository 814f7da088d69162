"""Moving a field's hyperparameters while the field stays as it is (Yu and Meng, 2011)."""

import math

import numpy as np

from fes_mpi.core.arrays import Floats
from fes_mpi.model.centring import Centring

STEPS = 4
_LONGEST_STEP = 4.0  # in sds, for a walk in one dimension


def interweave(
    x: Floats, centring: Centring, normals: Floats, uniforms: Floats
) -> tuple[Floats, float]:
    """Make random-walk steps of the hyperparameters at fixed centred coordinates.

    The kernel is reversible for the prior times the weight of the point values.

    Parameters
    ----------
    x : (width,)
    normals, uniforms : (STEPS, hyperparameters), (STEPS, 3)

    Returns
    -------
    The new x, and by how much the log of that weight has risen.
    """
    here, scaling, shifting = centring.at(x), centring.of_covariance, centring.of_trends
    u, first = here.apply(x), here.log_weight
    height = here.log_weight - here.log_det - x @ x / 2
    for direction, (kind, size, chance) in zip(normals, uniforms, strict=True):
        trial = u.copy()
        if kind * len(direction) < len(scaling):
            # So many coefficients pin a variance to 1 / sqrt(width), and a length often far less.
            trial[scaling] += direction[: len(scaling)] * len(x) ** (-size / 2)
        else:
            step = _trend_spread(centring, u) @ direction[len(scaling) :]
            trial[shifting] += _LONGEST_STEP * size / math.sqrt(len(step)) * step
        there = centring.at(trial)
        with np.errstate(all="ignore"):
            new_x = there.solve(trial)
            new_height = there.log_weight - there.log_det - new_x @ new_x / 2
        if math.log1p(-chance) < new_height - height:
            x, u, here, height = new_x, trial, there, new_height
    return x, here.log_weight - first


def _trend_spread(centring: Centring, u: Floats) -> Floats:
    """Return a root of the covariance that a fixed field leaves the trends' coordinates.

    It is exact for normal priors, and does not depend on those coordinates.
    """
    points = np.tile(u, (1 + len(centring.of_trends), 1))
    points[:, centring.of_trends] = np.eye(len(points))[:, 1:]
    origin, *others = (centring.at(point).solve(point) for point in points)
    return np.linalg.inv(np.linalg.qr((np.array(others) - origin).T, mode="r"))
