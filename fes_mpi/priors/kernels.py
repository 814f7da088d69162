"""Covariance kernels: the named stationary ones, and a user's function."""

import inspect
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from fes_mpi.core.arrays import Definition, Floats
from fes_mpi.core.checks import covariance_matrix, known_name, positive_number
from fes_mpi.core.errors import InputError
from fes_mpi.priors.anisotropy import Anisotropy
from fes_mpi.priors.rounding import rounded_for_definition

#: A name, a function of two arrays of points, a `fes_mpi.Kernel`, or a GSTools covariance model.
KernelLike = Any

_SMOOTHNESS = {"squared_exponential": math.inf, "exponential": 0.5, "matern": 1.5}
NAMES = (*_SMOOTHNESS, "spherical")

# Beyond this the Bessel function overflows at distances that matter.
_LARGEST_NU = 30
_LOG_RANGE = (-40.0, 7.0)
_LOG_STEP = 2.0**-10
# Temporaries of this many entries stay in the cache.
_PIECE = 2**15
_PROBE_POINTS = 48
_CALL = "kernel(x, y) must map points of shapes (n, d) and (m, d) to an (n, m) covariance matrix"


class Kernel(ABC):
    """A covariance function on points in d dimensions.

    Attributes
    ----------
    lengths
        The unit of distance along each axis, shape (d,).
    """

    lengths: Floats

    def __call__(self, x: Floats, y: Floats) -> Floats:
        """Return the covariance, shape (n, m), between points (n, d) and (m, d)."""
        matrix = np.empty((len(x), len(y)))
        rows = max(1, _PIECE // len(y))
        for start in range(0, len(x), rows):
            matrix[start : start + rows] = self._evaluate(x[start : start + rows], y)
        return matrix

    def variances(self, points: Floats) -> Floats:
        """Return the variance, shape (n,), at points (n, d)."""
        pieces = np.array_split(points, math.ceil(len(points) / 64))
        return np.concatenate([self(piece, piece).diagonal().copy() for piece in pieces])

    @abstractmethod
    def definition(self, probe: Floats) -> Definition:
        """Return what identifies the kernel; a function is tried on the points `probe`."""

    @abstractmethod
    def _evaluate(self, x: Floats, y: Floats) -> Floats: ...


def probe_indices(count: int) -> Any:
    """Pick a few of `count` points: neighbours and far ones, so that every range shows."""
    spread = (np.arange(_PROBE_POINTS) * (math.sqrt(5) - 1) / 2 % 1 * count).astype(int)
    return np.union1d(spread, np.minimum(spread + 1, count - 1))


def named_kernel(
    name: Any,
    dimension: int,
    length: ArrayLike | None,
    sd: float,
    nu: float | None,
    angles: ArrayLike | None,
) -> Kernel:
    """Check a user's options, and return the built-in kernel that they describe."""
    name = known_name(name, "kernel", NAMES)
    if length is None:
        raise InputError(f"The {name} kernel needs length, in the units of the coordinates.")
    if nu is not None and name != "matern":
        raise InputError(f"The {name} kernel has no nu. Leave it out, or use 'matern'.")
    smoothness = _SMOOTHNESS.get(name) if nu is None else positive_number(nu, "nu")
    if smoothness and _LARGEST_NU < smoothness < math.inf:
        raise InputError(f"nu is at most {_LARGEST_NU}. Use 'squared_exponential', its limit.")
    return _Named(name, Anisotropy(length, angles, dimension), sd, smoothness)


class _Named(Kernel):
    """The Matern family with its ends (nu = 1/2 and infinity), or without `nu` the spherical."""

    def __init__(self, name: str, anisotropy: Anisotropy, sd: float, nu: float | None) -> None:
        self.lengths = anisotropy.along_axes
        self._name, self._anisotropy, self._sd, self._nu = name, anisotropy, sd, nu

    def definition(self, probe: Floats) -> Definition:
        nu: Definition = {"nu": self._nu} if self._name == "matern" and self._nu else {}
        return {"kernel": self._name, **self._anisotropy.definition(), "sd": self._sd, **nu}

    def _evaluate(self, x: Floats, y: Floats) -> Floats:
        r = self._anisotropy.distances(x, y)
        return self._sd**2 * (_spherical(r) if self._nu is None else _matern(r, self._nu))


def _spherical(distance: Floats) -> Floats:
    r = np.minimum(distance, 1)
    return 1 - r * (1.5 - 0.5 * r * r)


def _matern(distance: Floats, nu: float) -> Floats:
    if nu == math.inf:
        return np.exp(-0.5 * distance * distance)
    r = math.sqrt(2 * nu) * distance
    if nu == 0.5:
        return np.exp(-r)
    if nu == 1.5:
        return (1 + r) * np.exp(-r)
    if nu == 2.5:
        return (1 + r + r * r / 3) * np.exp(-r)
    position = (np.log(np.clip(r, *np.exp(_LOG_RANGE))) - _LOG_RANGE[0]) / _LOG_STEP
    piece = position.astype(int)
    offset = (position - piece) * _LOG_STEP
    a, b, c, d = (coefficients.take(piece) for coefficients in _matern_spline(nu))
    return np.where(r > 0, ((a * offset + b) * offset + c) * offset + d, 1.0)


@lru_cache(maxsize=8)
def _matern_spline(nu: float) -> Floats:
    """Return cubics in log r, good to 1e-13: the Bessel function is too slow for a large mesh."""
    from scipy.interpolate import CubicSpline

    knots = np.arange(_LOG_RANGE[0], _LOG_RANGE[1] + 2 * _LOG_STEP, _LOG_STEP)
    r = np.exp(knots)
    with np.errstate(all="ignore"):
        correlation = 2 ** (1 - nu) / math.gamma(nu) * (r**nu * special.kv(nu, r))
    return CubicSpline(knots, np.where(np.isfinite(correlation), correlation, 1.0)).c


class FunctionKernel(Kernel):
    """A user's ``kernel(x, y)``, times sd squared."""

    def __init__(self, function: Callable[[Floats, Floats], Any], dimension: int, sd: float):
        try:
            inspect.signature(function).bind("x", "y")
        except TypeError:
            raise InputError(f"{_CALL}, but this function does not take two arguments.") from None
        except ValueError:  # A compiled function has no signature to check.
            pass
        self.lengths = np.ones(dimension)
        self._function, self._sd = function, sd

    def definition(self, probe: Floats) -> Definition:
        self._evaluate(probe[:2], probe[:3])  # Unequal sizes expose an elementwise function.
        matrix = covariance_matrix(self(probe, probe), "kernel(x, x)")
        return {"kernel": rounded_for_definition(matrix)}

    def _evaluate(self, x: Floats, y: Floats) -> Floats:
        try:
            matrix = np.asarray(self._function(x, y), dtype=float)
        except (ValueError, TypeError, IndexError) as error:
            raise InputError(f"{_CALL}, but for {x.shape} and {y.shape}: {error}") from error
        if matrix.shape != (len(x), len(y)):
            raise InputError(f"{_CALL}, but for {x.shape} and {y.shape} it gave {matrix.shape}.")
        if not np.isfinite(matrix).all():
            raise InputError("The kernel gave NaN or infinity. Check it at distance zero.")
        return self._sd**2 * matrix
