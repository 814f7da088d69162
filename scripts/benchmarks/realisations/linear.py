"""Linear problems with very many standard normal parameters, and their exact posteriors.

The solver is a product of two thin matrices. The data read 40 combinations of the parameters, with
strengths that span a factor 10. Each forecast is in part a combination of the data's predictions,
and in part one of the parameters that no datum reads. The noise has an sd of 1.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import stats

import fes_mpi as fes
from benchmarks.judging import Moments
from benchmarks.realisations.synthetic import Synthetic, from_the_prior
from fes_mpi.core.arrays import Floats, Parameters

RANK = 40
#: The part of each forecast's prior sd that no data can remove.
UNSEEN = np.array([0, 0, 0.01, 0.02, 0.05, 0.1, 0.2, 0.4, 0.7, 0.9])


class Group(NamedTuple):
    """So many parameters, and the root mean square of their joint effect on the data."""

    size: int
    worth: float


class Factored:
    """The solver ``left @ right @ x``, whose last outputs are the forecasts."""

    def __init__(self, left: Floats, right: Floats) -> None:
        self.left, self.right = left, right

    def __call__(self, parameters: Parameters) -> Floats:
        return self.left @ (self.right @ parameters["x"])

    def posterior(self, data: Floats) -> tuple[Moments, Moments]:
        """Return the exact means and sds of the parameters, and those of the outputs."""
        # With an orthonormal basis of the rows, the parameters off it keep their prior.
        root = np.linalg.cholesky(self.right @ self.right.T)
        basis, effects = np.linalg.solve(root, self.right), self.left @ root
        seen, unit = effects[: len(data)], np.eye(len(root))
        covariance = np.linalg.inv(unit + seen.T @ seen)
        mean = covariance @ (seen.T @ data)
        removed = np.einsum("ij,ij->j", basis, (unit - covariance) @ basis)
        variances = np.einsum("ij,ij->i", effects, effects @ covariance)
        return (mean @ basis, np.sqrt(1 - removed)), (effects @ mean, np.sqrt(variances))


def case(groups: Sequence[Group], data: int = RANK, seed: int = 3) -> Synthetic:
    """Return the problem, with the groups shuffled into the one parameter ``x``."""
    rng, size = np.random.default_rng([seed, 0, 1]), sum(group.size for group in groups)
    mixing = rng.standard_normal((data, RANK)) * np.geomspace(1, 0.1, RANK)
    right = rng.standard_normal((RANK + len(UNSEEN), size))
    right[RANK:] /= np.sqrt(size)
    gram, ends = mixing.T @ mixing / data, np.cumsum([group.size for group in groups])
    for group, columns in zip(groups, np.split(rng.permutation(size), ends[:-1]), strict=True):
        block = right[:RANK, columns]
        right[:RANK, columns] = block * (group.worth / np.sqrt(np.sum(gram * (block @ block.T))))

    seen = rng.standard_normal((len(UNSEEN), data)) @ mixing
    seen *= (np.sqrt(1 - UNSEEN**2) / np.linalg.norm(seen @ right[:RANK], axis=1))[:, None]
    left = np.block([[mixing, np.zeros((data, len(UNSEEN)))], [seen, np.diag(UNSEEN)]])
    prior = fes.Vector(stats.norm(np.zeros(size), 1))
    names = [f"forecast_{number}" for number in range(len(UNSEEN))]
    return from_the_prior({"x": prior}, Factored(left, right), names, 1.0, seed)


def dense(size: int, data: int = RANK) -> Synthetic:
    """All parameters matter alike."""
    return case([Group(size, 10.0)], data)


def sparse(size: int) -> Synthetic:
    """Ten parameters matter, and all others together as much as the noise."""
    return case([Group(10, 10.0), Group(size - 10, 1.0)])


def scales() -> Synthetic:
    """Three groups, in which one parameter's effects are as 100 to 10 to 1."""
    return case([Group(8, 8.0), Group(300, 5.0), Group(9692, 3.0)])
