"""Quantile functions of Phi(z) for common scipy.stats families, at loc 0 and scale 1.

They spare the 100 us that scipy's ``ppf`` takes for each batch.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special
from scipy.special import log_ndtr, ndtr

from fes_mpi.core.arrays import Floats

Quantile = Callable[[Floats], Floats]

LAST_SAFE = 8.0


def from_both_tails(z: Floats, lower: Quantile, upper: Quantile) -> Floats:
    """Apply the inverse CDF below the median and the inverse survival function above it.

    Phi(z) rounds to 1 in the upper tail, where Phi(-z) still has all its digits.
    """
    tail = ndtr(-np.abs(z))
    values = np.empty_like(tail)
    above = z > 0
    for side, quantile in ((~above, lower), (above, upper)):
        if side.any():
            values[side] = quantile(tail[side])
    return values


def through_scipy(z: Floats, lower: Quantile, upper: Quantile) -> Floats:
    """Like `from_both_tails`, for the families in which scipy takes isf(q) as ppf(1 - q).

    Those break down where 1 - q rounds to 1. The last good quantile stands in there, which moves
    less than 1e-15 of the prior's mass.
    """
    values = from_both_tails(np.clip(z, -LAST_SAFE, LAST_SAFE), lower, upper)
    far = np.abs(z) > LAST_SAFE
    if far.any():
        with np.errstate(all="ignore"):
            beyond = from_both_tails(z[far], lower, upper)
            is_sound = np.isfinite(beyond) & ((beyond - values[far]) * z[far] > 0)
        values[far] = np.where(is_sound, beyond, values[far])
    return values


def _exponential(z: Floats) -> Floats:
    return -log_ndtr(-z)


def _gamma(z: Floats, a: float) -> Floats:
    return from_both_tails(
        z, lambda p: special.gammaincinv(a, p), lambda p: special.gammainccinv(a, p)
    )


def _beta(z: Floats, a: float, b: float) -> Floats:
    return from_both_tails(
        z, lambda p: special.betaincinv(a, b, p), lambda p: special.betainccinv(a, b, p)
    )


def _half_normal(z: Floats) -> Floats:
    return math.sqrt(2) * from_both_tails(z, special.erfinv, special.erfcinv)


def _half_cauchy(z: Floats) -> Floats:
    return np.tan(np.pi / 2 * ndtr(-np.abs(z))) ** -np.sign(z)


def _truncated_normal(z: Floats, a: float, b: float) -> Floats:
    """Mix the bounds' tail masses; logarithms keep an interval far from zero accurate."""
    left, right = log_ndtr(-z), log_ndtr(z)
    below = np.logaddexp(left + log_ndtr(a), right + log_ndtr(b))
    above = np.logaddexp(left + log_ndtr(-a), right + log_ndtr(-b))
    return np.copysign(special.ndtri_exp(np.minimum(below, above)), below - above)


def _log_uniform(z: Floats, a: float, b: float) -> Floats:
    return np.exp(math.log(a) + (math.log(b) - math.log(a)) * ndtr(z))


#: By scipy's name for the family; the arguments after z are its shape parameters.
CLOSED_FORMS: dict[str, Callable[..., Any]] = {
    "norm": lambda z: z,
    "uniform": ndtr,
    "lognorm": lambda z, s: np.exp(s * z),
    "loguniform": _log_uniform,
    "reciprocal": _log_uniform,
    "expon": _exponential,
    "weibull_min": lambda z, c: _exponential(z) ** (1 / c),
    "gumbel_l": lambda z: np.log(_exponential(z)),
    "gumbel_r": lambda z: -np.log(_exponential(-z)),
    "gamma": _gamma,
    "invgamma": lambda z, a: 1 / _gamma(-z, a),
    "beta": _beta,
    "halfnorm": _half_normal,
    "halfcauchy": _half_cauchy,
    "truncnorm": _truncated_normal,
}
