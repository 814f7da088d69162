"""Noise models: the density of the data, given the solver's predictions.

Each row of a batch gets the same bits whatever the batch's size and memory layout.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fes_mpi.core.alignment import matrix_in_order
from fes_mpi.core.arrays import Definition, Flags, Floats, Integers, Parameters
from fes_mpi.core.checks import choice, positive_number, require_all, words
from fes_mpi.core.descriptors import Items
from fes_mpi.core.errors import InputError
from fes_mpi.model.noise_laws import NoiseLaw, Normal, StudentT
from fes_mpi.model.noise_scales import Covariance, NoiseScales, independent_scales
from fes_mpi.model.observations import Observations

_SIDES = {"none": 0.0, "upper": 1.0, "lower": -1.0}


class Likelihood(ABC):
    """Data, and a model of their noise.

    All that samplers know of it is this. Predictions have `deviations` from the data, which a
    surrogate learns. Divided by the noise's size, those follow a `law`, exactly or as a stand-in.

    A new noise model calls ``__init__``, and supplies:

    - `law`, `definition`, and as ``_noise`` the size of the deviations. That is a `NoiseScales`,
      may read scalars, and standardises linearly.
    - If another scale suits it better than ``predictions - data``: `deviations`, `predictions_at`
      and ``_log_jacobians``.
    - If its data are not independent: `is_correlated`.
    - If it is not `is_plain`: `slopes`, and ``__call__`` unless the one here is right. Samplers
      differentiate in its scalars numerically.
    - Where the ones here are not right for it: `log_densities`, `normal_scores` and `drawn`.

    Predictions have the shape (..., m), and parameters broadcast to (...).

    Attributes
    ----------
    data
        The observations, shape (m,). NaN marks one that is left out: missing, or of zero weight.
    observed
        Which observations are present, shape (m,).
    observations
        The data as they were given, with their names, groups, times and coordinates.
    law
        That of each deviation over its noise's scale.
    is_plain
        Whether that law is exact, and every scalar is a level; see `level_of`.
    is_correlated
        Whether standardising mixes the observations.
    """

    law: NoiseLaw
    is_plain, is_correlated = True, False
    _noise: NoiseScales

    def __init__(self, observations: Observations, weights: ArrayLike | None, limits: Any) -> None:
        self.observations = observations
        self._weights = None if weights is None else _checked_weights(weights, observations)
        self.observed: Flags = ~np.isnan(observations.values)
        if self._weights is not None:
            self.observed &= self._weights > 0
        # One bit pattern of NaN, so that equal data have equal fingerprints.
        self.data = np.where(self.observed, observations.values, np.nan)
        self.data.flags.writeable = False
        self._columns = None if self.observed.all() else np.flatnonzero(self.observed)
        self._sides = _checked_sides(limits, observations, self.observed)

    @property
    def scalar_names(self) -> tuple[str, ...]:
        """The scalar parameters that the noise depends on."""
        return self._noise.names

    @property
    def level_of(self) -> Integers:
        """For each present observation, which of `scalar_names` is its level; -1 for none.

        A level is a factor of the noise's size, and has no other effect.
        """
        return self._noise.level_of

    @property
    def sides(self) -> Floats:
        """For each present observation, the sign of the residuals that count; 0 for both."""
        return np.zeros(self.observed.sum()) if self._sides is None else self._sides

    def __call__(self, predictions: Floats, parameters: Parameters) -> Floats:
        """Return the normalised log-likelihoods, shape (n,), of predictions of shape (n, m)."""
        with np.errstate(all="ignore"):
            residuals = self._present(self.deviations(predictions))
            values = self._log_peak - self.law.misfit(
                self._noise.standardize(residuals, parameters)
            )
            # fmax turns the NaN of an overflow or of a scale below zero into a rejection.
            return np.fmax(values - self._noise.log_determinant(parameters), -np.inf)

    def deviations(self, predictions: Floats) -> Floats:
        """Return how far each prediction lies above its datum, (..., m), on the noise's own scale.

        They rise with the predictions, and may be NaN or infinite where those are impossible.
        """
        return predictions - self.data

    def predictions_at(self, deviations: Floats) -> Floats:
        """Invert `deviations`. Any numbers give possible predictions."""
        return self.data + deviations

    def slopes(self, deviations: Floats, parameters: Parameters) -> tuple[Floats, Floats]:
        """Return the log-likelihood, (...), at deviations (..., observed), and its gradient there.

        Only proposals use it. So where the likelihood is zero it is continued, finite and falling.
        """
        raise NotImplementedError("Samplers differentiate plain noise by its law.")

    def continued(self, deviations: Floats, parameters: Parameters) -> Floats:
        """Return the first of `slopes`."""
        return self.slopes(deviations, parameters)[0]

    def root_deviances(self, predictions: Floats, parameters: Parameters) -> Floats:
        """Return residuals r, (n, observed), whose log-likelihood is about -|r|² / 2 + a constant.

        So an outlier pulls no harder than it should.
        """
        residuals = self.whiten(self.deviations(predictions), parameters)
        each = (residuals / np.sqrt(self.law.information))[..., np.newaxis]
        return np.sign(residuals) * np.sqrt(2 * self.law.misfit(each))

    def whiten(self, deviations: Floats, parameters: Parameters) -> Floats:
        """Scale (..., m) to (..., observed), as Gaussian noise of equal information would."""
        standardized = self._noise.standardize(self._present(deviations), parameters)
        return standardized * math.sqrt(self.law.information)

    def standardize(self, predictions: Floats, parameters: Parameters) -> Floats:
        """Return deviations (..., observed) over the noise's scale, on both sides of any limit."""
        with np.errstate(all="ignore"):
            deviations = self.deviations(predictions).compress(self.observed, axis=-1)
            return self.over_noise(deviations, parameters)

    def over_noise(self, deviations: Floats, parameters: Parameters) -> Floats:
        """Do the linear part of that, to deviations (..., observed)."""
        return self._noise.standardize(deviations, parameters)

    def times_noise(self, residuals: Floats, parameters: Parameters) -> Floats:
        """Invert `over_noise`."""
        return self._noise.colour(residuals, parameters)

    def scales(self, parameters: Parameters) -> Floats:
        """Return the noise's size at each present observation; it broadcasts to (n, observed)."""
        return self._noise.scales(parameters)

    def log_densities(self, predictions: Floats, parameters: Parameters) -> Floats:
        """Return the log-density of each present observation given the others, (n, observed)."""
        deviations = self._present(self.deviations(predictions))
        rests, sizes = self._noise.given_others(deviations, parameters)
        each = self.law.log_peak - self.law.misfit((rests / sizes)[..., np.newaxis])
        return each - np.log(sizes) + self._log_jacobians

    def normal_scores(self, predictions: Floats, parameters: Parameters) -> Floats:
        """Return data less predictions, (n, observed), as independent standard normal noise."""
        residuals = self.over_noise(self._present(self.deviations(predictions)), parameters)
        return -self.law.normal_scores(residuals)

    def drawn(
        self, predictions: Floats, parameters: Parameters, rng: np.random.Generator
    ) -> Floats:
        """Return new data, (n, m), that are NaN where the observation is left out."""
        noise = self.law.drawn(rng, (len(predictions), int(self.observed.sum())))
        deviations = self.deviations(predictions)
        deviations[:, self.observed] += self.times_noise(noise, parameters)
        return self.predictions_at(deviations)

    @abstractmethod
    def definition(self) -> Definition:
        """Return the inputs that define this likelihood."""

    @property
    def _log_jacobians(self) -> Floats | float:
        """What each present observation's log-density has beyond that of its deviation."""
        return 0.0

    @cached_property
    def _log_peak(self) -> float:
        return self.law.log_peak * int(self.observed.sum()) + float(np.sum(self._log_jacobians))

    def _independent(self, value: Any, label: str) -> NoiseScales:
        if value is None and self._weights is None:
            raise InputError(f"The noise needs a size. Give {label}, or weights.")
        value = 1.0 if value is None else value
        return independent_scales(value, label, self.observations, self.observed, self._weights)

    def _present(self, residuals: Floats) -> Floats:
        if self._columns is not None:
            residuals = np.take(residuals, self._columns, axis=-1)
        if self._sides is not None:
            residuals = np.where(residuals * self._sides < 0, 0.0, residuals)
        return np.ascontiguousarray(residuals, dtype=float)

    def _shared_definition(self) -> Definition:
        sides: Definition = {} if self._sides is None else {"limits": self._sides}
        return self._noise.definition | sides


class GaussianNoise(Likelihood):
    """Additive Gaussian noise. Give either `sd` or `covariance`.

    Parameters
    ----------
    data
        The observations, shape (m,). A NaN or masked one is left out.
    sd
        The standard deviation: one number, one for each observation, or the name of a scalar
        parameter; or for each group a number or such a name.
    covariance
        The covariance of correlated noise, shape (m, m).
    names
        A name for each observation, by which it meets the solver's output of that name.
    groups
        The group of each observation, for `sd` and for plots.
    times, coordinates
        When and where each was taken, for plots: numbers or dates (m,), and (m, axes).
    weights
        The noise of each observation is divided by its weight, and a zero leaves it out. With
        weights, `sd` is 1 by default.
    limits
        For each observation ``"none"``, or that it is an ``"upper"`` or a ``"lower"`` limit: a
        prediction then has a residual only beyond it.
    """

    def __init__(
        self,
        data: ArrayLike,
        sd: ArrayLike | str | Mapping[str, float | str] | None = None,
        *,
        covariance: ArrayLike | None = None,
        names: Sequence[str] | None = None,
        groups: Sequence[str] | None = None,
        times: ArrayLike | None = None,
        coordinates: ArrayLike | None = None,
        weights: ArrayLike | None = None,
        limits: Sequence[str] | None = None,
    ) -> None:
        self.law = Normal()
        described = names, groups, times, coordinates, sd, covariance, weights, limits
        super().__init__(Observations.checked(data, *described), weights, limits)
        if covariance is None and (sd is not None or weights is not None):
            self._noise = self._independent(sd, "sd")
        elif covariance is not None and sd is None:
            if self._sides is not None:
                raise InputError("limits need independent noise. Give sd in place of covariance.")
            matrix = matrix_in_order(covariance, self.observations.levels, "covariance")
            self._noise = Covariance(matrix, self.observed, self._weights)
            self.is_correlated = True
        else:
            raise InputError("Gaussian noise needs exactly one of sd and covariance.")

    def definition(self) -> Definition:
        """Return the inputs that define this likelihood."""
        return {"noise": "gaussian", "data": self.data, **self._shared_definition()}


class StudentTNoise(Likelihood):
    """Independent Student-t noise, whose heavy tails forgive outliers.

    Parameters
    ----------
    data
        The observations, shape (m,). A NaN or masked one is left out.
    scale
        As `sd` of `GaussianNoise`.
    dof
        The degrees of freedom: 1 is Cauchy noise, and many are nearly Gaussian.
    names, groups, times, coordinates, weights, limits
        As for `GaussianNoise`.
    """

    def __init__(
        self,
        data: ArrayLike,
        scale: ArrayLike | str | Mapping[str, float | str] | None = None,
        *,
        dof: float,
        names: Sequence[str] | None = None,
        groups: Sequence[str] | None = None,
        times: ArrayLike | None = None,
        coordinates: ArrayLike | None = None,
        weights: ArrayLike | None = None,
        limits: Sequence[str] | None = None,
    ) -> None:
        self._dof = positive_number(dof, "dof")
        self.law = StudentT(self._dof)
        described = names, groups, times, coordinates, scale, weights, limits
        super().__init__(Observations.checked(data, *described), weights, limits)
        self._noise = self._independent(scale, "scale")

    def definition(self) -> Definition:
        """Return the inputs that define this likelihood."""
        return {
            "noise": "student-t",
            "data": self.data,
            "dof": self._dof,
            **self._shared_definition(),
        }


def _checked_weights(value: Any, observations: Observations) -> Floats:
    present = ~np.isnan(observations.values)
    weights = Items(len(present)).numbers(observations.in_order(value, "weights"), "weights")
    usable = (weights >= 0) & (weights < np.inf)
    require_all(usable | ~present, weights, "weights", "zero or positive")
    if not weights[present].any():
        raise InputError("All weights are zero, which leaves no observation.")
    return weights


def _checked_sides(limits: Any, observations: Observations, observed: Flags) -> Floats | None:
    """Return the sign of the residuals that count, for each present observation; 0 for both."""
    if limits is None:
        return None
    given = words(observations.in_order(limits, "limits"), "limits")
    sides = [_SIDES[choice(word.lower(), "limits", _SIDES)] for word in given]
    present = Items(len(observed)).numbers(sides, "limits")[observed]
    return present if present.any() else None
