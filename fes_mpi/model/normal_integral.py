"""The mean of a peaked function of a few standard normals."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy import special

from fes_mpi.core.arrays import Floats

_POINTS_PER_ROUND, _ROUNDS = 256, 3
_DEGREES_OF_FREEDOM = 6


def log_mean_exp(
    log_function: Callable[[Floats], Floats], indices: Sequence[int], size: int
) -> tuple[float, Floats]:
    """Return the log of the mean of exp(log_function), and the peak of the integrand, (size,).

    The function maps (n, size) to (n,), and reads the columns `indices`. The method is importance
    sampling on Sobol points, from a Student's t law that is fitted at the peak and then to the
    weighted points. It draws no numbers that depend on a run's seed.
    """
    from scipy import optimize, stats  # Slow to import.

    places = np.eye(size)[list(indices)]

    def log_integrand(points: Floats) -> Floats:
        return log_function(points @ places) + stats.norm.logpdf(points).sum(axis=1)

    def depth(point: Floats) -> float:
        return -float(log_integrand(point[np.newaxis])[0])

    count = len(places)
    peak = optimize.minimize(depth, np.zeros(count), method="BFGS", options={"eps": 1e-5}).x
    mean, root = peak, _laplace_root(depth, peak)
    standard = stats.t(_DEGREES_OF_FREEDOM)
    unit = standard.ppf(stats.qmc.Sobol(count, seed=0).random(_POINTS_PER_ROUND * 4))
    for number in range(_ROUNDS):
        some = unit if number == _ROUNDS - 1 else unit[:_POINTS_PER_ROUND]
        points = mean + some @ root.T
        logs = log_integrand(points) - standard.logpdf(some).sum(axis=1)
        logs += np.log(root.diagonal()).sum()
        weights = special.softmax(logs)
        mean = weights @ points
        away, trust = points - mean, count * (weights @ weights)
        root = np.linalg.cholesky((away.T * weights @ away + trust * root @ root.T) / (1 + trust))
    return float(special.logsumexp(logs) - np.log(len(logs))), peak @ places


def _laplace_root(depth: Callable[[Floats], float], peak: Floats) -> Floats:
    """Return a Cholesky factor of the inverse curvature, which is no wider than the prior."""
    steps = 1e-2 * np.eye(len(peak))
    corners = [(1, 1), (1, -1), (-1, 1), (-1, -1)]
    sums = [
        [sum(s * t * depth(peak + s * a + t * b) for s, t in corners) for a in steps] for b in steps
    ]
    curvatures, axes = np.linalg.eigh(np.array(sums) / (2 * steps[0, 0]) ** 2)
    return np.linalg.cholesky(axes / np.maximum(curvatures, 1) @ axes.T)
