"""Noise models: the density of the data, given the solver's predictions.

Each row of a batch gets the same bits whatever the batch's size and memory layout.
"""

import math
from abc import ABC, abstractmethod

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg, special
from threadpoolctl import threadpool_limits

from fes_mpi.core.arrays import Definition, Flags, Floats, Parameters
from fes_mpi.core.checks import covariance_matrix, positive_number, real_array, require_all
from fes_mpi.core.errors import InputError


class Likelihood(ABC):
    """Data, and a model of their noise.

    Attributes
    ----------
    data
        The observations, shape (m,). NaN marks a missing one, which is left out.
    observed
        Which observations are present, shape (m,).
    """

    _noise: "_Scales | _ScaleParameter | _Covariance"

    def __init__(self, data: ArrayLike) -> None:
        self.data = _checked_data(data)
        self.observed: Flags = ~np.isnan(self.data)
        self._columns = None if self.observed.all() else np.flatnonzero(self.observed)

    @property
    def scalar_names(self) -> tuple[str, ...]:
        """The scalar parameters that the noise depends on."""
        return (self._noise.name,) if isinstance(self._noise, _ScaleParameter) else ()

    def __call__(self, predictions: Floats, parameters: Parameters) -> Floats:
        """Return the normalised log-likelihoods, shape (n,), of predictions of shape (n, m)."""
        with np.errstate(all="ignore"):
            residuals = self._present(predictions - self.data)
            values = self._log_density(self._noise.standardize(residuals, parameters))
            # fmax turns the NaN of an overflow or of a scale below zero into a rejection.
            return np.fmax(values - self._noise.log_determinant(parameters), -np.inf)

    def whiten(self, residuals: Floats, parameters: Parameters) -> Floats:
        """Scale residuals (n, m) to (n, observed), in which the noise is about standard normal."""
        return self._noise.standardize(self._present(residuals), parameters)

    def scales(self, parameters: Parameters) -> Floats:
        """Return the noise's size at each present observation; it broadcasts to (n, observed)."""
        return self._noise.scales(parameters)

    @abstractmethod
    def definition(self) -> Definition:
        """Return the inputs that define this likelihood."""

    @abstractmethod
    def _log_density(self, standardized: Floats) -> Floats:
        """Return the log-density, shape (n,), of residuals (n, observed) at unit scale."""

    def _present(self, residuals: Floats) -> Floats:
        if self._columns is not None:
            residuals = np.take(residuals, self._columns, axis=-1)
        return np.ascontiguousarray(residuals, dtype=float)


class GaussianNoise(Likelihood):
    """Additive Gaussian noise. Give either `sd` or `covariance`.

    Parameters
    ----------
    data
        The observations, shape (m,). A NaN or masked one is left out.
    sd
        The standard deviation: one number, one for each observation, or the name of a scalar
        parameter.
    covariance
        The covariance of correlated noise, shape (m, m).
    """

    def __init__(
        self,
        data: ArrayLike,
        sd: ArrayLike | str | None = None,
        *,
        covariance: ArrayLike | None = None,
    ) -> None:
        super().__init__(data)
        if sd is not None and covariance is None:
            self._noise = _independent_noise(sd, self.observed, "sd")
        elif covariance is not None and sd is None:
            self._noise = _Covariance(covariance, self.observed)
        else:
            raise InputError("Gaussian noise needs exactly one of sd and covariance.")
        self._constant = -0.5 * math.log(2 * math.pi) * int(self.observed.sum())

    def definition(self) -> Definition:
        """Return the inputs that define this likelihood."""
        return {"noise": "gaussian", "data": self.data, **self._noise.definition}

    def _log_density(self, standardized: Floats) -> Floats:
        return self._constant - 0.5 * np.vecdot(standardized, standardized)


class StudentTNoise(Likelihood):
    """Independent Student-t noise, whose heavy tails forgive outliers.

    Parameters
    ----------
    data
        The observations, shape (m,). A NaN or masked one is left out.
    scale
        One number, one for each observation, or the name of a scalar parameter.
    dof
        The degrees of freedom: 1 is Cauchy noise, and many are nearly Gaussian.
    """

    def __init__(self, data: ArrayLike, scale: ArrayLike | str, *, dof: float) -> None:
        super().__init__(data)
        self._noise = _independent_noise(scale, self.observed, "scale")
        self._dof = positive_number(dof, "dof")
        each = -0.5 * math.log(self._dof) - special.betaln(0.5, self._dof / 2)
        self._constant = each * int(self.observed.sum())

    def definition(self) -> Definition:
        """Return the inputs that define this likelihood."""
        return {"noise": "student-t", "data": self.data, "dof": self._dof, **self._noise.definition}

    def whiten(self, residuals: Floats, parameters: Parameters) -> Floats:
        """Scale residuals (n, m) by the Gaussian noise that has the same Fisher information."""
        return super().whiten(residuals, parameters) * math.sqrt((self._dof + 1) / (self._dof + 3))

    def _log_density(self, standardized: Floats) -> Floats:
        terms = np.log1p(standardized * standardized / self._dof)
        return self._constant - 0.5 * (self._dof + 1) * terms.sum(axis=-1)


class _Scales:
    """A known scale for each observation."""

    def __init__(self, value: ArrayLike, observed: Flags, label: str) -> None:
        scales = real_array(value, label)
        if scales.size == 1:
            scales = np.full(observed.shape, positive_number(scales.item(), label))
        if scales.squeeze().shape != observed.squeeze().shape:
            raise InputError(
                f"{label} has shape {scales.shape}, but there are {observed.size} observations. "
                "Give one number, or one for each observation."
            )
        scales = scales.ravel()
        require_all((scales > 0) & (scales < np.inf) | ~observed, scales, label, "positive")
        self._scales = scales[observed]
        self._log_determinant = float(np.log(self._scales).sum())
        self.definition: Definition = {label: self._scales}

    def standardize(self, residuals: Floats, parameters: Parameters) -> Floats:
        return residuals / self._scales

    def scales(self, parameters: Parameters) -> Floats:
        return self._scales

    def log_determinant(self, parameters: Parameters) -> float:
        return self._log_determinant


class _ScaleParameter:
    """One scale for all observations, which is itself a parameter."""

    def __init__(self, name: str, observed: Flags, label: str) -> None:
        self.name = name
        self._count = int(observed.sum())
        self.definition: Definition = {label: name}

    def standardize(self, residuals: Floats, parameters: Parameters) -> Floats:
        return residuals / self.scales(parameters)

    def scales(self, parameters: Parameters) -> Floats:
        return np.asarray(parameters[self.name])[..., None]

    def log_determinant(self, parameters: Parameters) -> Floats:
        return self._count * np.log(np.array(parameters[self.name], dtype=float))


class _Covariance:
    """Correlated noise. Dropping a row and a column marginalises a missing observation."""

    def __init__(self, value: ArrayLike, observed: Flags) -> None:
        matrix = real_array(value, "covariance")
        if matrix.shape != (observed.size,) * 2:
            raise InputError(
                f"The noise covariance has shape {matrix.shape}, but there are {observed.size} "
                f"observations. Give a {observed.size} x {observed.size} matrix, or use sd."
            )
        matrix[~observed] = matrix[:, ~observed] = 0
        matrix = covariance_matrix(matrix, "covariance")[np.ix_(observed, observed)]
        with threadpool_limits(1):
            factor = _cholesky(matrix)
            inverse = linalg.solve_triangular(factor, np.eye(len(factor)), lower=True)
        self._scales = np.sqrt(matrix.diagonal())
        self._inverse = np.ascontiguousarray(inverse)
        self._log_determinant = float(np.log(factor.diagonal()).sum())
        self.definition: Definition = {"covariance": matrix}

    def standardize(self, residuals: Floats, parameters: Parameters) -> Floats:
        return np.matvec(self._inverse, residuals)

    def scales(self, parameters: Parameters) -> Floats:
        return self._scales

    def log_determinant(self, parameters: Parameters) -> float:
        return self._log_determinant


def _cholesky(matrix: Floats) -> Floats:
    factor, failed = linalg.lapack.dpotrf(matrix, lower=True)
    # Rounding can carry a singular matrix through, on a pivot that is only noise.
    if failed or np.any(factor.diagonal() ** 2 < 1e-14 * matrix.diagonal()):
        raise InputError(
            "The noise covariance is not positive definite. Remove repeated observations, "
            "or add the variance of their independent noise to the diagonal."
        )
    return factor


def _independent_noise(
    value: ArrayLike | str, observed: Flags, label: str
) -> _Scales | _ScaleParameter:
    if isinstance(value, str):
        return _ScaleParameter(value, observed, label)
    return _Scales(value, observed, label)


def _checked_data(value: ArrayLike) -> Floats:
    data = real_array(value, "data")
    if data.squeeze().ndim > 1:
        raise InputError(
            f"data must be 1-D, not of shape {data.shape}. "
            "Flatten it, in the order of the solver's predictions."
        )
    data = data.ravel()
    missing = np.isnan(data)
    if missing.all():
        raise InputError("data holds no observation: it is empty or all NaN.")
    require_all(~np.isinf(data), data, "data", "finite, or NaN where missing")
    data[missing] = np.nan  # One bit pattern, so that equal data have equal fingerprints.
    data.flags.writeable = False
    return data
