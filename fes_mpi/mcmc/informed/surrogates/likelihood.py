"""The surrogate's likelihood, on the few axes along which it varies."""

import copy
from collections.abc import Iterator
from functools import cache
from typing import Any, Self

import numpy as np

from fes_mpi.core.arrays import Floats
from fes_mpi.mcmc.informed.surrogates.base import ForwardMap
from fes_mpi.mcmc.informed.surrogates.noise import SmoothNoise
from fes_mpi.mcmc.informed.surrogates.smoothing import WIDTH, Smoothing
from fes_mpi.model.centring import Centred

_JACOBIAN_ROWS, _FEWEST_JACOBIANS = 4096, 12
_ROWS_AT_ONCE = 16


def pieces(a: Floats) -> Iterator[tuple[Any, ...]]:
    """Yield indices that cut places (..., n, k) into a few rows each, whose maps fit in memory."""
    for lead in np.ndindex(a.shape[:-2]):
        for start in range(0, a.shape[-2], _ROWS_AT_ONCE):
            yield (*lead, slice(start, start + _ROWS_AT_ONCE))


def spanning_axes(model: ForwardMap, noise: SmoothNoise) -> Floats:
    """Return orthonormal columns, (width, k), outside whose span the likelihood is constant."""
    every = np.eye(model.width)
    columns = np.hstack([model.span(), every[:, noise.coordinates]])
    return every if noise.centring or columns.shape[1] >= model.width else np.linalg.qr(columns)[0]


class SurrogateLikelihood:
    """The surrogate's log-likelihood as a function of a = x @ axes, (..., k).

    Attributes
    ----------
    centring
        If there is one, the model reads the centred coordinates of x, and the axes span them all.
        The hyperparameters then have no gradient; see `Dragging`.
    ramps
        If the model reads facies, the width of their `Smoothing`. At 0 it has the true
        thresholds, and the gradient of the usual width.
    """

    def __init__(self, model: ForwardMap, noise: SmoothNoise, axes: Floats) -> None:
        self.model, self.noise, self.axes = model, noise, axes
        self.centring = noise.centring and noise.centring.leading(model.width)
        axes = np.eye(model.width) if self.centring else axes
        self._levels = axes[noise.coordinates]
        self._smoothing = Smoothing(model, noise, axes) if model.reading else None
        self._outputs = self._smoothing or model.along(axes)
        self.ramps = WIDTH if model.reading else None

    def with_ramps(self, width: float) -> Self:
        """Return it with other `ramps`, if it has any."""
        other = copy.copy(self)
        other.ramps = None if self.ramps is None else width
        return other

    def __call__(self, a: Floats, errors: Floats | None = None) -> tuple[Floats, Floats]:
        """Return the log-likelihood, (...), and its gradient, (..., k).

        `errors`, (..., outputs), are added to the model's outputs.
        """
        if not self.centring:
            return self.at_inputs(a, errors)
        values, gradients = np.empty(a.shape[:-1]), np.empty(a.shape)
        for some in pieces(a):
            maps, u = self.centred(a[some])
            values[some], slopes = self.at_inputs(u, None if errors is None else errors[some])
            values[some] += [each.log_weight for each in maps]
            pulled = np.array(list(map(Centred.transposed, maps, slopes)))
            pulled[:, self.centring.hyperparameters] = 0
            gradients[some] = pulled @ self.axes
        return values, gradients

    def centred(self, a: Floats) -> tuple[list[Centred], Floats]:
        """Return the maps at places (n, k), and the model's inputs there."""
        centring, x = self.centring, a @ self.axes.T
        assert centring is not None
        at = cache(lambda key: centring.at(np.frombuffer(key)))  # Padding is all alike.
        maps = [at(row.tobytes()) for row in x]
        return maps, np.array(list(map(Centred.apply, maps, x)))

    def inputs(self, a: Floats) -> Floats:
        """Return what `at_inputs` takes for places (..., k)."""
        if not self.centring:
            return a
        u = np.empty(a.shape)
        for some in pieces(a):
            u[some] = self.centred(a[some])[1]
        return u

    def at_inputs(self, a: Floats, errors: Floats | None = None) -> tuple[Floats, Floats]:
        """Return the same at `inputs`, with the gradient in those, less the prior's weight."""
        if self._smoothing:
            outputs, pull_back, penalty = self._smoothing.penalised(a, self.ramps or WIDTH)
        else:
            (outputs, pull_back), penalty = self._outputs(a), np.zeros(())
        if errors is not None:
            outputs += errors
        places = np.vecdot(a[..., np.newaxis, :], self._levels)
        slopes = self.noise.slopes(outputs, self.model.basis, places)
        gradient = pull_back(slopes.outputs)
        for index, axis in enumerate(self._levels):
            gradient += slopes.levels[..., index, np.newaxis] * axis
        if self._smoothing and not self.ramps:
            outputs = self._smoothing.sharp(a) + (0 if errors is None else errors)
            return self.noise.slopes(outputs, self.model.basis, places).value, gradient
        return slopes.value + penalty, gradient

    def outputs(self, a: Floats) -> Floats:
        """Return the model's, (..., outputs)."""
        u = self.inputs(a)
        return self._smoothing.sharp(u) if self._smoothing else self._outputs(u)[0]

    def errors(self, a: Floats, residuals: Floats) -> Floats:
        """Return what the outputs lack of the solver's whitened residuals, (..., observations)."""
        return residuals @ self.model.basis - self.outputs(a)

    def information(self, a: Floats) -> Floats:
        """Return the Gauss-Newton curvature in `inputs`, (k, k), over some of the points (n, k)."""
        a = self._some(a)
        points = self._linearised(a)
        return self.noise.information(points, self.model.basis, a @ self.axes.T, self._levels)

    def by_level(self, a: Floats) -> Floats:
        """Return the same from each noise level's data, at a level of 1, (levels + 1, k, k).

        The last is from the data of known noise.
        """
        a, basis = self._some(a), self.model.basis
        # Each factor has no more rows than there are outputs, however many the data.
        factors = [np.linalg.qr(basis[rows], "r") for rows in self.noise.members()]
        total = np.zeros((len(factors), *[a.shape[1]] * 2))
        for _, jacobian in self._linearised(a):
            total += [each.T @ each for each in (factor @ jacobian for factor in factors)]
        return total / len(a)

    def noise_coordinates(self, a: Floats) -> Floats:
        """Return those of the sampled levels, (n, level), at places (n, k)."""
        return a @ self.axes[self.noise.coordinates].T

    def usual_precisions(self, a: Floats) -> Floats:
        """Return `SmoothNoise.precisions` at the median levels of places (n, k)."""
        return self.noise.precisions(np.median(self.noise_coordinates(a), axis=0))

    def _some(self, a: Floats) -> Floats:
        count = min(len(a), max(_JACOBIAN_ROWS // self.model.basis.shape[1], _FEWEST_JACOBIANS))
        return a[np.linspace(0, len(a) - 1, count).astype(int)]

    def _linearised(self, a: Floats) -> Iterator[tuple[Floats, Floats]]:
        """Yield the outputs and their Jacobian at each place."""
        every = np.eye(self.model.basis.shape[1])
        for outputs, pull_back in (self._outputs(point[np.newaxis]) for point in self.inputs(a)):
            yield outputs[0], pull_back(every)
