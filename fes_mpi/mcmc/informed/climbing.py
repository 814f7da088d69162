"""Gauss-Newton ascent of the posterior from many starts at once, one solver call at a time."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fes_mpi.core.arrays import Flags, Floats

#: Maps places, (n, d), to whitened residuals and then the rest of the log-likelihood, (n, m + 1).
Measure = Callable[[Floats], Floats]

# In prior standard deviations: far above the rounding of outputs that are printed as text.
_DIFFERENCE = 3e-3
_STEPS_PER_JACOBIAN, _MOST_JACOBIANS = 5, 5
_CLOSE_ENOUGH = 0.1  # nats below the peak
_DAMPINGS = np.append(0, np.geomspace(1e-1, 1e14, 46))


class Climbers(NamedTuple):
    """Searches in d coordinates with a standard normal prior. Each row is computed by itself.

    Attributes
    ----------
    place : (n, d)
    outputs : (n, m + 1)
        As from a `Measure`. A search whose outputs are not finite has been given up.
    slopes : (n, d, m + 1)
    radius : (n,)
        The longest step that the slopes are trusted for.
    active : (n,)
    """

    place: Floats
    outputs: Floats
    slopes: Floats
    radius: Floats
    active: Flags

    @classmethod
    def start(cls, place: Floats, measure: Measure, wanted: Flags | None = None) -> "Climbers":
        """Make the first call of each search, or of the `wanted` ones."""
        rows = slice(None) if wanted is None else wanted
        measured = measure(place[rows])
        outputs = np.full((len(place), measured.shape[1]), np.nan)
        outputs[rows] = measured
        slopes = np.zeros((*place.shape, outputs.shape[1]))
        return cls(place, outputs, slopes, np.ones(len(place)), _is_finite(outputs))

    def advanced(self, call: int, measure: Measure) -> "Climbers":
        """Make one more call of each active search; `call` counts them from 0."""
        if not self.active.any():
            return self
        part = Climbers._make(array[self.active] for array in self)
        size = self.place.shape[1]
        jacobians, turn = divmod(call, size + _STEPS_PER_JACOBIAN)
        if turn < size:
            part._differentiate(turn, measure)
        else:
            part._step(measure)
        if turn == size - 1:
            part.active[:] &= (jacobians + 1 < _MOST_JACOBIANS) & (part._rise() > _CLOSE_ENOUGH)
        whole = Climbers._make(array.copy() for array in self)
        for array, rows in zip(whole, part, strict=True):
            array[self.active] = rows
        return whole

    @property
    def log_likelihood(self) -> Floats:
        """At each place, (n,)."""
        return _log_likelihood(self.outputs)

    @property
    def precision(self) -> Floats:
        """The Gauss-Newton curvature of minus the log posterior, (n, d, d)."""
        jacobian = self.slopes[..., :-1]
        return np.vecdot(jacobian[:, :, None], jacobian[:, None]) + np.eye(self.place.shape[1])

    def _differentiate(self, coordinate: int, measure: Measure) -> None:
        beside = self.place.copy()
        beside[:, coordinate] += _DIFFERENCE
        outputs = measure(beside)
        self.active[:] = _is_finite(outputs)
        self.slopes[self.active, coordinate] = (outputs - self.outputs)[self.active] / _DIFFERENCE
        self.outputs[~self.active] = np.nan

    def _step(self, measure: Measure) -> None:
        curvatures, axes, gradient = self._quadratic()
        trials = gradient[:, None] / (curvatures[:, None] + _DAMPINGS[:, None])
        too_long = np.vecdot(trials, trials)[:, :-1] > self.radius[:, None] ** 2
        step = np.matvec(axes, trials[np.arange(len(trials)), too_long.sum(axis=1)])
        length = np.sqrt(np.vecdot(step, step))
        outputs = measure(self.place + step)
        outputs[~_is_finite(outputs)] = np.nan
        prior_change = -np.vecdot(step, self.place + step / 2)
        better = _log_likelihood(outputs) + prior_change > self.log_likelihood
        # Broyden's update keeps the slopes of use until they are measured again.
        surprise = (outputs - self.outputs - np.vecmat(step, self.slopes))[better]
        along = step[better] / length[better, None] ** 2
        self.slopes[better] += along[:, :, None] * surprise[:, None]
        self.place[better] += step[better]
        self.outputs[better] = outputs[better]
        self.radius[:] = np.where(better, np.maximum(self.radius, 2 * length), length / 3)

    def _rise(self) -> Floats:
        """How far the log posterior is expected to rise yet."""
        curvatures, _, gradient = self._quadratic()
        return np.vecdot(gradient, gradient / curvatures) / 2

    def _quadratic(self) -> tuple[Floats, Floats, Floats]:
        """The principal curvatures, their axes, and the log posterior's gradient along those."""
        curvatures, axes = np.linalg.eigh(self.precision)
        pull = np.vecdot(self.slopes[..., :-1], self.outputs[:, None, :-1])
        gradient = self.slopes[..., -1] - pull - self.place
        return np.maximum(curvatures, 1), axes, np.vecmat(gradient, axes)


def _log_likelihood(outputs: Floats) -> Floats:
    return outputs[:, -1] - np.vecdot(outputs[:, :-1], outputs[:, :-1]) / 2


def _is_finite(outputs: Floats) -> Flags:
    # The bound keeps the squares of the slopes finite too.
    return np.abs(outputs).max(axis=1) < 1e100
