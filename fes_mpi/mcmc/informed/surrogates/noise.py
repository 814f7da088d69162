"""The noise model as the surrogate sees it: a smooth function of whitened residuals."""

import math
from collections.abc import Iterable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fes_mpi.core.arrays import Flags, Floats
from fes_mpi.mcmc.informed.layout import Layout
from fes_mpi.mcmc.informed.misfits import Reweighting
from fes_mpi.model.centring import Centring, shapings_of
from fes_mpi.model.likelihoods import Likelihood
from fes_mpi.model.noise_laws import Normal
from fes_mpi.model.problem import Problem
from fes_mpi.model.space import Space

_GRID = np.linspace(-9, 9, 3601)
_SMALLEST_LEVEL = 1e-12  # of the median, where a prior reaches down to zero
# Steps in the scalars' coordinates, for slopes and for curvatures. Correlated noise is evaluated at
# the nodes of a lattice, so that it can keep its factorisations.
_STEP, _NODE_STEP, _LONG_STEP = 1e-4, 0.01, 0.03
# A noise level is measured so many times, each at deviations of the size that the last one found.
# This quantile over the data counts as the lowest.
_MEASUREMENTS, _LOW = 4, 0.25


class Slopes(NamedTuple):
    """A log-likelihood, (...), and its gradients in the outputs and in the levels' coordinates."""

    value: Floats
    outputs: Floats
    levels: Floats


class SmoothNoise:
    """A noise model with its derivatives.

    Residuals are whitened with a sampled level of 1 if all data share it. Other scalars may have
    any units, so they are at their priors' medians, and levels count in multiples of those.

    Attributes
    ----------
    coordinates, counts
        The indices in z of the noise's scalars, and of how many data each one is the level.
    shaping
        Which of them shape a correlation, as a length or a nugget does.
    centring
        If fields have hyperparameters, the other known part of the problem: the map from all
        leading coordinates to the model's inputs.
    """

    def __init__(self, noise: Likelihood, space: Space) -> None:
        self._noise = noise
        self.centring = Centring(space, Layout.of(space).leading) if shapings_of(space) else None
        self.coordinates = [space.slices[name].start for name in noise.scalar_names]
        self._members = 1.0 * (noise.level_of[:, np.newaxis] == np.arange(len(self.coordinates)))
        self.counts = self._members.sum(axis=0)
        self.shaping = noise.is_correlated & (self.counts == 0)
        self._is_shared = noise.is_plain and len(set(noise.level_of.tolist())) == 1
        self._unit: dict[str, Floats] = {}
        self._values = np.empty((len(self.coordinates), len(_GRID)))
        self._log_levels = np.zeros(self._values.shape)
        for index, name in enumerate(noise.scalar_names):
            self._values[index] = values = space.priors[name].to_physical(_GRID[:, np.newaxis])
            self._unit[name] = values[[len(_GRID) // 2]]
            if self.counts[index]:
                median = abs(self._unit[name].item()) or 1.0
                self._unit[name] = unit = np.full(1, 1.0 if self._is_shared else median)
                self._values[index] = np.clip(values, _SMALLEST_LEVEL * median, 1e100)
                self._log_levels[index] = np.log(self._values[index] / unit)
        self._latest = np.zeros(0), np.zeros(0)
        self._log_slopes = np.array([np.gradient(row, _GRID) for row in self._log_levels])

    @classmethod
    def of(cls, problem: Problem) -> "SmoothNoise":
        """Return that of a problem whose likelihood is a noise model."""
        assert isinstance(problem.likelihood, Likelihood)
        return cls(problem.likelihood, problem.space)

    def inputs(self, x: Floats) -> Floats:
        """Return what the model reads at all leading coordinates, (n, width)."""
        if not (centring := self.centring):
            return x
        return np.array([centring.at(row).apply(row) for row in x]).reshape(x.shape)

    def residuals(self, predictions: Floats) -> Floats:
        """Whiten predictions (n, data) to (n, observed)."""
        with np.errstate(all="ignore"):
            return self._noise.whiten(self._noise.deviations(predictions), self._unit)

    def coordinates_of(self, inputs: np.ndarray) -> Floats:
        """Invert `inputs`."""
        x, centring = inputs.astype(float), self.centring
        return np.array([centring.at(row).solve(row) for row in x]) if centring else x

    def predictions(self, residuals: np.ndarray) -> Floats:
        """Invert `residuals`. What is left out of the likelihood is NaN."""
        deviations = np.full((len(residuals), len(self._noise.data)), np.nan)
        deviations[:, self._noise.observed] = self._deviations(residuals)
        return self._noise.predictions_at(deviations)

    def usual_level(self, x: Floats) -> float:
        """Return the median of the lowest noise level of any datum, at coordinates (n, width)."""
        places = x[:, self.coordinates]
        if self._noise.is_plain:
            levels = np.exp(self._of_data(_at(places, self._log_levels)))
            return float(np.median(levels.min(axis=-1)))
        noise, scalars = self._noise, self._scalars(np.median(places, axis=0, keepdims=True))
        usual = noise.times_noise(np.resize([1.0, -1, -1], (1, len(self._members))), scalars)
        levels, squares = np.ones(usual.shape), Reweighting(noise, scalars)
        for _ in range(_MEASUREMENTS):
            weights = squares.weights(squares.peak + levels * usual)
            levels = np.where(weights > 0, weights, 1) ** -0.5
        levels = levels * noise.scales(scalars) / noise.scales(self._unit)
        return float(np.quantile(levels, _LOW))

    def precisions(self, places: Floats) -> Floats:
        """Return 1 / level^2 at their coordinates, (..., level), and a last 1 for known noise."""
        sampled = np.exp(-2 * _at(places, self._log_levels))
        return np.concatenate([sampled, np.ones_like(sampled[..., :1])], axis=-1)

    def members(self) -> list[Flags]:
        """Return which observations each level scales, and last those of known noise."""
        return [self._noise.level_of == level for level in (*range(len(self.coordinates)), -1)]

    def best_levels(self, outputs: Floats, basis: Floats, places: Floats) -> Floats:
        """Return the levels' coordinates that fit best, given those of the `shaping` scalars.

        Those and the `places` have the shape (..., scalar). The entries of other scalars are 0.
        """
        nodes = self.shaping * self._on_nodes(places)
        white = self._noise.over_noise(outputs @ self._directions(basis), self._scalars(nodes))
        squares, best = np.square(white) @ self._members, np.zeros(places.shape)
        for index in np.flatnonzero(self.counts):
            logs = np.log(squares[..., index] / self.counts[index]) / 2
            best[..., index] = np.interp(logs, self._log_levels[index], _GRID)
        return best

    def information(
        self, points: Iterable[tuple[Floats, Floats]], basis: Floats, x: Floats, axes: Floats
    ) -> Floats:
        """Return the mean Gauss-Newton curvature, (k, k), of minus the log-likelihood.

        Parameters
        ----------
        points
            The outputs and their Jacobian, (outputs, k), at each of the coordinates x, (n, width).
        axes : (scalar, k)
            Those of the noise's scalars.
        """
        if not self._noise.is_plain:
            each = zip(points, x[:, self.coordinates], strict=True)
            total = sum(self._curvature(*point, basis, places, axes) for point, places in each)
            sizes, directions = np.linalg.eigh(total / len(x))
            return directions * np.maximum(sizes, 0) @ directions.T
        total = np.zeros((axes.shape[1],) * 2)
        every_slope = _at(x[:, self.coordinates], self._log_slopes).T
        for count, slopes, axis in zip(self.counts, every_slope, axes, strict=True):
            of_level = count * self._noise.law.scale_information
            total += of_level * np.square(slopes).mean() * np.outer(axis, axis)
        for (_, jacobian), places in zip(points, x[:, self.coordinates], strict=True):
            levels = np.exp(self._of_data(_at(places, self._log_levels)))
            whitened = (jacobian if self._is_shared else basis @ jacobian) / levels[:, np.newaxis]
            total += whitened.T @ whitened / len(x)
        return total

    def slopes(self, outputs: Floats, basis: Floats, places: Floats) -> Slopes:
        """Evaluate residuals ``outputs @ basis.T``, at the scalars' coordinates (..., scalar)."""
        if not self._noise.is_plain:
            return self._differenced(outputs, basis, places)
        log_levels, law = _at(places, self._log_levels), self._noise.law
        factor = np.exp(-self._of_data(log_levels)) / math.sqrt(law.information)
        # One level for all leaves Gaussian noise round, so the outputs serve as the residuals.
        is_round = isinstance(law, Normal) and self._is_shared
        residuals = outputs if is_round else outputs @ basis.T
        standardized = residuals * factor
        misfit = law.misfit(standardized)
        each = standardized * (factor * law.gauss_newton_weights(standardized))
        pull = each if is_round else each @ basis
        if self._is_shared:
            squares = np.vecdot(outputs, pull)[..., np.newaxis]
        else:
            squares = (residuals * each) @ self._members
        value = self._constant - misfit - (self.counts * log_levels).sum(axis=-1)
        return Slopes(value, -pull, (squares - self.counts) * _at(places, self._log_slopes))

    @np.errstate(all="ignore")
    def _differenced(self, outputs: Floats, basis: Floats, places: Floats) -> Slopes:
        """Return `slopes` from the noise model's own, and from a step in each of its scalars."""
        directions = self._directions(basis)
        deviations = outputs @ directions
        nodes = self._on_nodes(places)
        steps = np.where(self.shaping, np.copysign(_NODE_STEP, places - nodes), _STEP)
        value, gradient = self._noise.slopes(deviations, self._scalars(nodes))
        levels = np.empty(places.shape)
        for index, axis in enumerate(np.eye(len(self.coordinates))):
            ahead = self._on_nodes(nodes + steps * axis)
            beside = self._noise.continued(deviations, self._scalars(ahead))
            levels[..., index] = (beside - value) / steps[..., index]
        return Slopes(value + np.vecdot(levels, places - nodes), gradient @ directions.T, levels)

    def _curvature(
        self, outputs: Floats, jacobian: Floats, basis: Floats, places: Floats, axes: Floats
    ) -> Floats:
        """Return `information` at one point: by reweighting, and by differences in the scalars."""
        directions, scalars = self._directions(basis), self._scalars(places[np.newaxis])
        weights = Reweighting(self._noise, scalars).weights(outputs[np.newaxis] @ directions)
        whitened = self._noise.over_noise(jacobian.T @ directions, scalars)
        steps = _LONG_STEP * np.eye(len(places))
        outputs = np.broadcast_to(outputs, (len(places), len(outputs)))
        behind, ahead = (self._differenced(outputs, basis, places + s) for s in (-steps, steps))
        mixed = (behind.outputs - ahead.outputs) @ jacobian
        rows = np.nan_to_num(mixed + (behind.levels - ahead.levels) @ axes / 2) / (2 * _LONG_STEP)
        return weights * whitened @ whitened.T + axes.T @ rows + rows.T @ axes

    def _on_nodes(self, places: Floats) -> Floats:
        """Round the coordinates of the `shaping` scalars to the lattice."""
        return np.where(self.shaping, _NODE_STEP * np.round(places / _NODE_STEP), places)

    def _scalars(self, places: Floats) -> dict[str, Floats]:
        values = np.moveaxis(_at(places, self._values), -1, 0)
        return dict(zip(self._noise.scalar_names, values, strict=True))

    def _deviations(self, residuals: np.ndarray) -> Floats:
        return self._noise.times_noise(residuals, self._unit) / self._noise.law.information**0.5

    def _directions(self, basis: Floats) -> Floats:
        """Return the deviations that each output stands for, (outputs, observed)."""
        if basis is not self._latest[0]:
            self._latest = basis, np.ascontiguousarray(self._deviations(basis.T))
        return self._latest[1]

    @cached_property
    def _constant(self) -> float:
        """The log-likelihood of plain noise where there are no residuals."""
        return float(self._noise(np.nan_to_num(self._noise.data)[np.newaxis], self._unit)[0])

    def _of_data(self, log_levels: Floats) -> Floats:
        """Spread (..., level) to a shape that broadcasts to (..., observed)."""
        if self._is_shared:
            return log_levels.sum(axis=-1, keepdims=True)
        return log_levels @ self._members.T


def _at(places: Floats, tables: Floats) -> Floats:
    """Look each level's coordinate, (..., level), up in its own table."""
    values = np.empty(places.shape)
    for index, table in enumerate(tables):
        values[..., index] = np.interp(places[..., index], _GRID, table)
    return values
