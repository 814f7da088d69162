"""A scalar parameter: a scipy.stats distribution as a function of one standard normal."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtri

from fes_mpi.core.arrays import Definition, Floats
from fes_mpi.core.checks import real_array
from fes_mpi.core.errors import InputError
from fes_mpi.priors.quantiles import CLOSED_FORMS, through_scipy
from fes_mpi.priors.rounding import rounded_for_definition

_PROBE = np.array([-2.9, -1.3, -0.4, 0.3, 1.1, 2.7])
_EXAMPLE = "such as scipy.stats.uniform(0, 1) or scipy.stats.Normal(mu=0, sigma=1)"


class ScalarPrior:
    """The prior of one number: its quantile function of Phi(z).

    Parameters
    ----------
    distribution
        A continuous scipy.stats distribution: a frozen one, or a random variable object.
    name
        The parameter's name, for messages.
    """

    size = 1
    shape: tuple[int, ...] = ()

    def __init__(self, distribution: Any, name: str) -> None:
        self.name = name
        self.distribution = distribution = _continuous(distribution, name)
        if hasattr(distribution, "icdf"):
            self._inverses = (distribution.icdf, distribution.iccdf)
            self._tails = (distribution.cdf, distribution.ccdf)
        else:
            self._inverses = (distribution.ppf, distribution.isf)
            self._tails = (distribution.cdf, distribution.sf)
        self.support = _support(distribution, name)
        self._family, self._arguments = _family_and_arguments(distribution)

    def to_physical(self, z: Floats) -> Floats:
        """Map coordinates of shape (n, 1) to values of shape (n,)."""
        column = np.ascontiguousarray(z[:, 0], dtype=float)
        if self._family in CLOSED_FORMS:
            *shapes, loc, scale = self._arguments
            values = loc + scale * CLOSED_FORMS[self._family](column, *shapes)
        else:
            values = through_scipy(column, *self._inverses)
        # Rounding must not carry a value across a bound.
        return np.minimum(np.maximum(values, self.support[0]), self.support[1])

    def to_coordinates(self, values: ArrayLike) -> Floats:
        """Map values of shape (n,), strictly inside the support, to coordinates (n, 1)."""
        array = real_array(values, self.name)
        if array.ndim != 1:
            raise InputError(
                f"{self.name!r} is a scalar: give one number for each walker, "
                f"not an array of shape {array.shape}."
            )
        below, above = (tail(array) for tail in self._tails)
        z = np.where(below < above, ndtri(below), -ndtri(above))
        if not np.isfinite(z).all():
            low, high = self.support
            raise InputError(
                f"{self.name} = {array[~np.isfinite(z)][0]:g} has no probability under its prior. "
                f"Choose a value strictly between {low:g} and {high:g}, and not far in a tail."
            )
        return z[:, None]

    def definition(self) -> Definition:
        """Return the gaps between a few quantiles, which identify the distribution."""
        quantiles = self.to_physical(_PROBE[:, None])
        # Rounding would hide the spread of a narrow prior far from zero; the gaps show it.
        return {"distribution": rounded_for_definition(np.diff(quantiles, prepend=0))}


def _continuous(distribution: Any, name: str) -> Any:
    """Return the distribution, or say why it cannot be a prior."""
    from scipy import stats  # Slow to import, and whoever passes a distribution has done it.

    family = getattr(distribution, "dist", distribution)
    is_variable = hasattr(distribution, "icdf") and not isinstance(distribution, type)
    ancestors = {ancestor.__name__ for ancestor in type(family).__mro__}
    if ancestors & {"rv_discrete", "DiscreteDistribution"}:  # scipy does not export the second.
        raise InputError(
            f"The prior of {name!r} is discrete, and the sampler moves continuously. "
            "Give a continuous distribution, and round the value in the forward model."
        )
    if isinstance(distribution, stats.rv_histogram):
        return distribution()
    if isinstance(distribution, stats.rv_continuous | type):
        raise InputError(
            f"The prior of {name!r} is a family of distributions. "
            f"Call it with its parameters, {_EXAMPLE}."
        )
    if not (is_variable or isinstance(family, stats.rv_continuous)):
        raise InputError(
            f"The prior of {name!r} must be a GaussianField or a continuous distribution of one "
            f"number, {_EXAMPLE}, not {distribution!r:.60}."
        )
    return distribution


def _support(distribution: Any, name: str) -> tuple[float, float]:
    with np.errstate(all="ignore"):
        low, high = distribution.support()
        median = distribution.median()
    if np.ndim(median):
        raise InputError(
            f"The prior of {name!r} has arrays as parameters. "
            "Give each scalar its own name and distribution, or use a GaussianField."
        )
    if not (low < high and np.isfinite(median)):
        raise InputError(
            f"The prior of {name!r} has invalid parameters. Check them against scipy.stats: "
            "a scale must be positive, and uniform(loc, scale) spans loc to loc + scale."
        )
    return float(low), float(high)


def _family_and_arguments(distribution: Any) -> tuple[str | None, list[float]]:
    """Return the name of a family of scipy's own and its shapes, loc and scale, if it is one."""
    from scipy import stats

    if isinstance(distribution, stats.Normal):
        return "norm", [float(distribution.mean()), float(distribution.standard_deviation())]
    if type(distribution) is stats.Uniform:
        low, high = map(float, distribution.support())
        return "uniform", [low, high - low]
    family = getattr(distribution, "dist", None)
    if family is None or family.name not in CLOSED_FORMS:
        return None, []
    if type(family) is not type(getattr(stats, family.name)):  # A user's class of the same name.
        return None, []
    names = [*(family.shapes or "").replace(",", " ").split(), "loc", "scale"]
    given = dict(zip(names, distribution.args, strict=False))
    arguments = {"loc": 0, "scale": 1, **given, **distribution.kwds}
    return family.name, [float(arguments[name]) for name in names]
