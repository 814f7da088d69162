"""What a fit learns from: recent solver calls, and recent states of the walkers."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fes_mpi.core.arrays import Flags, Floats, Integers

#: Cross-validation holds out whole walkers, as one walker's points are far from independent.
FOLDS = 3


@dataclass(frozen=True)
class Calls:
    """Proposals, rejected ones too, with the solver's answers.

    Attributes
    ----------
    x : (n, width)
        Leading coordinates.
    residuals : (n, outputs)
        Whitened misfits, scaled so that the tempered likelihood is exp(-|residual|² / 2).
    folds : (n,)
    log_rest : (n,)
        The part of the tempered log-likelihood that `residuals` do not show.
    log_volumes : (n,)
        How much of the scalars' space each call stands for. All -inf where that is of no use.
    """

    x: Floats
    residuals: Floats
    folds: Integers
    log_rest: Floats
    log_volumes: Floats

    def __len__(self) -> int:
        return len(self.x)

    def __getitem__(self, rows: Flags) -> "Calls":
        return Calls(*(column[rows] for column in vars(self).values()))

    def cut_to(self, width: int) -> "Calls":
        """Return the calls on their first `width` coordinates."""
        return replace(self, x=resized(self.x, width))


@dataclass(frozen=True)
class States:
    """Distinct positions of the walkers, weighted to follow the tempered posterior.

    Attributes
    ----------
    x : (n, width)
    weights, folds : (n,)
    """

    x: Floats
    weights: Floats
    folds: Integers

    def __len__(self) -> int:
        return len(self.x)

    def __getitem__(self, rows: Flags) -> "States":
        return States(self.x[rows], self.weights[rows], self.folds[rows])

    def cut_to(self, width: int) -> "States":
        """Return the states on their first `width` coordinates."""
        return replace(self, x=resized(self.x, width))


def resized(x: NDArray[Any], width: int) -> NDArray[Any]:
    """Return a copy of points on `width` coordinates, with zeros for those that they lack."""
    copy = np.zeros((*x.shape[:-1], width), x.dtype)
    copy[..., : x.shape[-1]] = x[..., :width]
    return copy


def effective_size(weights: Floats) -> float:
    """Return Kish's effective number of weighted points."""
    return float(weights.sum() ** 2 / (weights @ weights)) if weights.any() else 0.0


def moments(x: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Return the weighted mean, (d,), and covariance, (d, d), of points, (n, d)."""
    weights = weights / weights.sum()
    mean = weights @ x
    offsets = x - mean
    return mean, (offsets.T * weights) @ offsets
