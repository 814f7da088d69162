"""Plain Hamiltonian Monte Carlo, for a reference that owes nothing to the package's samplers."""

import contextlib
import math
from collections.abc import Callable

import numpy as np
from scipy import optimize

import fes_mpi as fes
from fes_mpi.core.arrays import Floats

#: Maps a point to its log density and the gradient of that.
Density = Callable[[Floats], tuple[float, Floats]]

_WINDOWS = (100, 100, 200, 400, 800)  # of warm-up; after each, the masses are fitted to its draws
_ACCEPTANCE = 0.85
_LENGTH, _MOST_STEPS = 2.0, 100  # of a usual trajectory; the first in sds


def draws(density: Density, start: Floats, count: int, rng: np.random.Generator) -> Floats:
    """Return so many, (count, size), after a warm-up."""
    x = optimize.minimize(lambda x: tuple(-part for part in density(x)), start, jac=True).x
    root, step = np.eye(len(x)), 0.01
    for window in _WINDOWS:
        seen = np.empty((window, len(x)))
        for index in range(window):
            x, chance = _moved(density, x, root, step, rng)
            seen[index] = x
            step *= math.exp((chance - _ACCEPTANCE) / math.sqrt(1 + index))
        covariance, shrinkage = np.cov(seen.T), len(x) / window**2
        root = np.linalg.cholesky(covariance + shrinkage * np.diag(covariance.diagonal()))
    return np.array([x := _moved(density, x, root, step, rng)[0] for _ in range(count)])


@np.errstate(all="ignore")  # A trajectory that diverges is rejected.
def _moved(
    density: Density, start: Floats, root: Floats, step: float, rng: np.random.Generator
) -> tuple[Floats, float]:
    """Return the next point, and its chance of having moved. `root` is that of the covariance."""
    steps = min(math.ceil(_LENGTH / step), _MOST_STEPS)
    step *= rng.uniform(0.3, 1.5)  # Short ones pass where the posterior is stiff.
    x, momentum, (value, gradient) = start, rng.standard_normal(len(start)), density(start)
    energy, chance = momentum @ momentum / 2 - value, 0.0
    with contextlib.suppress(fes.SolverError):
        for _ in range(steps):
            momentum += step / 2 * gradient @ root
            x = x + step * root @ momentum
            value, gradient = density(x)
            momentum += step / 2 * gradient @ root
        gain = energy - (momentum @ momentum / 2 - value)
        chance = float(np.nan_to_num(np.exp(np.minimum(gain, 0))))
    return (x if rng.random() < chance else start), chance
