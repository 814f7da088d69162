"""SOAP (Vyas et al., 2024): Adam in the eigenbases of a layer's gradient covariances."""

import numpy as np

from fes_mpi.mcmc.informed.surrogate.network import Singles

_MOMENTUM, _MEMORY = 0.9, 0.98
_STEPS_PER_BASIS, _STEPS_PER_COVARIANCE = 50, 4


class Soap:
    """The optimiser of one matrix. It starts from a few `gradients`, so no run has to store it."""

    def __init__(self, gradients: list[Singles]) -> None:
        self._left = np.mean([g @ g.T for g in gradients], axis=0)
        self._right = np.mean([g.T @ g for g in gradients], axis=0)
        self._rows, self._columns = _axes(self._left), _axes(self._right)
        rotated = [self._rows.T @ g @ self._columns for g in gradients]
        self._mean = np.zeros_like(gradients[0])
        self._square = np.mean(np.square(rotated), axis=0)
        self._steps = 0

    def direction(self, gradient: Singles) -> Singles:
        """Return the next step, whose entries are of order 1."""
        self._steps += 1
        if self._steps % _STEPS_PER_COVARIANCE == 0:
            self._left += 0.05 * (gradient @ gradient.T - self._left)
            self._right += 0.05 * (gradient.T @ gradient - self._right)
        if self._steps % _STEPS_PER_BASIS == 0:
            self._turn()
        rotated = self._rows.T @ gradient @ self._columns
        self._mean *= _MOMENTUM
        self._mean += (1 - _MOMENTUM) * rotated
        rotated *= rotated
        self._square *= _MEMORY
        self._square += (1 - _MEMORY) * rotated
        return self._rows @ (self._mean / (np.sqrt(self._square) + 1e-18)) @ self._columns.T

    def _turn(self) -> None:
        rows, columns = _axes(self._left), _axes(self._right)
        left, right = rows.T @ self._rows, self._columns.T @ columns
        self._mean = left @ self._mean @ right
        self._square = np.square(left) @ self._square @ np.square(right)
        self._rows, self._columns = rows, columns


def _axes(covariance: Singles) -> Singles:
    return np.linalg.eigh(covariance)[1].astype(np.float32, copy=False)
