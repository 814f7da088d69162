"""Any noise model as weighted least squares, for Gauss-Newton steps."""

import itertools
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from fes_mpi.core.arrays import Floats, Parameters
from fes_mpi.mcmc.informed.misfits import Reweighting
from fes_mpi.model.likelihoods import Likelihood
from fes_mpi.model.space import Space

_GRID = np.linspace(-6, 6, 2401)  # of a sampled scalar's coordinate
# A marginal density is found at so many points, on an interval that shrinks to its bulk.
_POINTS, _MOST_ZOOMS, _BULK = 7, 6, 10.0  # the last in nats
_REWEIGHTINGS = 2
# The step for curvatures, and the least one along a ridge, as a share of those across it.
_STEP, _FLATTEST = 0.05, 0.1


class Squares(NamedTuple):
    """The log-likelihood of residuals r, (n, observed), as ``-weights * (r - peak)² / 2``.

    It holds at the scalars' coordinates `places`, (n, scalar).
    """

    weights: Floats
    peak: Floats | float
    places: Floats


class Noise:
    """Residuals are in units of the noise at the median scalars of some points z, (n, size).

    Attributes
    ----------
    coordinates
        The indices in z of the noise's scalars.
    """

    def __init__(self, likelihood: Likelihood, space: Space, z: np.ndarray) -> None:
        self._likelihood = likelihood
        self.coordinates = [space.slices[name].start for name in likelihood.scalar_names]
        self._units: Parameters = {}
        self._values: list[Floats] = []
        for name, index in zip(likelihood.scalar_names, self.coordinates, strict=True):
            values = space.priors[name].to_physical(_GRID[:, np.newaxis])
            if is_level := len(self._values) in likelihood.level_of:
                values = np.clip(values, 1e-100, 1e100)
            unit = np.interp(np.median(z[:, index]), _GRID, values)
            unit = max(unit, 1e-6 * np.median(values)) if is_level else unit
            self._units[name] = np.full(1, unit)
            self._values.append(values)

    def residuals(self, predictions: Floats) -> Floats:
        """Return those, (n, observed), of predictions (n, data)."""
        return self._likelihood.standardize(predictions, self._units)

    def squares(
        self,
        fitted: Floats,
        places: Floats,
        normals: Floats,
        anchors: Floats,
        prior: Floats,
        root: Floats,
    ) -> Squares:
        """Draw the members' scalars, and weigh their residuals.

        Parameters
        ----------
        fitted, places
            The residuals, (n, observed), and scalars' coordinates, (n, scalar), as they stand.
        normals, anchors
            The standard normals behind each member's noise and scalars, in the same shapes.
        prior, root
            The residuals are normal under the prior, with this mean and the covariance
            ``root @ root.T``. Each scalar follows its posterior then, given the others.
        """
        if not self._likelihood.is_plain:
            places = self._scalars_drawn(places, anchors, fitted, prior, root)
            return self._reweighted(fitted, places)
        # A limit counts where it is broken, once moved by the noise. An outlier counts for less.
        residuals = fitted / self._levels_at(places)
        robust = np.where((residuals - normals) * self._likelihood.sides >= 0, 1.0, 0.0)
        robust *= self._likelihood.law.gauss_newton_weights(residuals)
        places = self._levels_drawn(places, anchors, robust.mean(axis=0), prior, root)
        return Squares(robust / np.square(self._levels_at(places)), 0.0, places)

    @cached_property
    def _levels(self) -> list[Floats]:
        """Each one on the grid, in its units."""
        each = zip(self._values, self._units.values(), strict=True)
        return [np.clip(values / unit, 1e-6, 1e6) for values, unit in each]

    def _levels_at(self, places: Floats) -> Floats:
        levels = [np.interp(x, _GRID, each) for x, each in zip(places.T, self._levels, strict=True)]
        return np.column_stack([*levels, np.ones(len(places))])[:, self._likelihood.level_of]

    def _levels_drawn(
        self, places: Floats, anchors: Floats, weights: Floats, residuals: Floats, root: Floats
    ) -> Floats:
        """Those of plain noise have a closed form."""
        places = places.copy()
        for level, levels in enumerate(self._levels):
            own, usual = self._likelihood.level_of == level, np.median(places, axis=0)[np.newaxis]
            precisions = weights * np.where(own, 1, self._levels_at(usual)[0] ** -2)
            mine, rest = (root.T * (precisions * part) for part in (own, ~own))
            strengths, axes = linalg.eigh(mine @ root, np.eye(root.shape[1]) + rest @ root)
            # The residuals' density, with the parameters integrated out, at each precision.
            each = levels[:, np.newaxis] ** -2
            gains = 1 + each * np.maximum(strengths, 0)
            explained = (
                np.square(each * (mine @ residuals @ axes) + rest @ residuals @ axes) / gains
            )
            misfits = each[:, 0] * (precisions * own @ np.square(residuals)) - explained.sum(axis=1)
            volumes = np.log(gains).sum(axis=1) - (own * (weights > 0)).sum() * np.log(each[:, 0])
            logs = -(misfits + volumes + np.square(_GRID)) / 2
            places[:, level] = _quantiles(logs, anchors[:, level])
        return places

    def _scalars(self, places: Floats) -> Parameters:
        values = (np.interp(x, _GRID, each) for x, each in zip(places.T, self._values, strict=True))
        return dict(zip(self._units, values, strict=True))

    def _reweighted(self, fitted: Floats, places: Floats) -> Squares:
        noise, scalars = self._likelihood, self._scalars(places)
        squares, units = Reweighting(noise, scalars), noise.scales(self._units)
        weights = squares.weights(noise.times_noise(fitted, self._units))
        weights = weights * np.square(units / noise.scales(scalars))
        return Squares(weights, squares.peak / units, places)

    @np.errstate(all="ignore")
    def _scalars_drawn(
        self, places: Floats, anchors: Floats, fitted: Floats, prior: Floats, root: Floats
    ) -> Floats:
        """Those of other noise have their posteriors from Laplace's method at a few values."""
        from scipy import interpolate  # It is slow to import.

        if not self.coordinates:
            return places
        places, start = places.copy(), np.linalg.lstsq(root, fitted.mean(axis=0) - prior)[0]
        rows = self._likelihood.times_noise(np.vstack([prior, root.T]), self._units)
        anchors = anchors @ self._coupling(places, rows, start)
        for index in range(places.shape[1]):
            trials, ends = np.tile(np.median(places, axis=0), (_POINTS, 1)), _GRID[[0, -1]]
            for _ in range(_MOST_ZOOMS):
                trials[:, index] = x = np.linspace(ends[0], ends[1], _POINTS)
                logs = np.array([self._log_marginal(each, rows, start) for each in trials])
                logs -= x * x / 2
                if len(bulk := np.flatnonzero(logs >= logs.max() - _BULK)) > _POINTS / 2:
                    break
                ends = x[np.clip(bulk[[0, -1]] + [-1, 1], 0, _POINTS - 1)]
            if np.isfinite(logs.max()):
                spline = interpolate.CubicSpline(x, np.maximum(logs - logs.max(), -3 * _BULK))
                fine = np.linspace(x[0], x[-1], len(_GRID))
                places[:, index] = _quantiles(spline(fine), anchors[:, index], fine)
        return places

    def _coupling(self, places: Floats, rows: Floats, start: Floats) -> Floats:
        """Return what turns anchors into joint draws, in each scalar's sds given the others.

        An sd and a length lie on a ridge, and each is far less certain than it is given the other.
        """
        count, centre = places.shape[1], np.median(places, axis=0)
        every = np.eye(count)

        def bend(direction: Floats) -> float:
            trials = centre + np.outer([-_STEP, 0, _STEP], direction)
            logs = [self._log_marginal(each, rows, start) for each in trials]
            return direction @ direction - np.diff(logs, 2).item() / _STEP**2

        if count == 1:
            return every
        with np.errstate(all="ignore"):
            own, shares = np.array(list(map(bend, every))), np.eye(count)
            for i, j in itertools.combinations(range(count), 2):
                mixed = (bend(every[i] + every[j]) - own[i] - own[j]) / 2
                shares[i, j] = shares[j, i] = mixed / np.sqrt(own[i] * own[j])
        if not (np.isfinite(shares).all() and own.min() > 0):
            return every
        sizes, axes = np.linalg.eigh(shares)
        return axes / np.sqrt(np.maximum(sizes, _FLATTEST)) @ axes.T

    def _log_marginal(self, places: Floats, rows: Floats, v: Floats) -> float:
        """Integrate the likelihood of deviations ``rows[0] + v @ rows[1:]`` over the prior of v."""
        noise, scalars = self._likelihood, self._scalars(places[np.newaxis])
        centre, directions = np.vsplit(rows, [1])
        squares, whitened = Reweighting(noise, scalars), noise.over_noise(directions, scalars)
        (target,) = noise.over_noise(squares.peak - centre, scalars)
        for _ in range(1 if noise.is_correlated else _REWEIGHTINGS):
            weighted = squares.weights(centre + v @ directions) * whitened
            if not np.isfinite(curvature := weighted @ whitened.T).all():
                return -np.inf
            sizes, axes = np.linalg.eigh(curvature)
            v = axes @ (weighted @ target @ axes / (sizes := 1 + np.maximum(sizes, 0)))
        deviations = centre + v @ directions
        (value,) = noise.continued(deviations * (deviations * noise.sides >= 0), scalars)
        return float(np.fmax(value - (v @ v + np.log(sizes).sum()) / 2, -np.inf))


def _quantiles(log_density: Floats, normals: Floats, grid: Floats = _GRID) -> Floats:
    """Return the places on the grid that have the same quantiles as some standard normals."""
    masses = special.softmax(log_density)
    return np.interp(special.ndtr(normals), masses.cumsum() - masses / 2, grid)
