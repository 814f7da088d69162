"""A scalar parameter: a scipy.stats distribution as a function of one standard normal."""

import json
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtri

from fes_mpi.core.arrays import Definition, Floats, NamedArrays
from fes_mpi.core.checks import real_array
from fes_mpi.core.errors import InputError, did_you_mean
from fes_mpi.priors.prior import LEVELS, Prior
from fes_mpi.priors.quantiles import CLOSED_FORMS, through_scipy
from fes_mpi.priors.rounding import rounded_for_definition

PROBE = np.array([-2.9, -1.3, -0.4, 0.3, 1.1, 2.7])
INVALID = (
    "has invalid parameters. Check them against scipy.stats: "
    "a scale must be positive, and uniform(loc, scale) spans loc to loc + scale."
)
_USUAL_NAMES = {
    "normal": "norm",
    "gaussian": "norm",
    "lognormal": "lognorm",
    "exponential": "expon",
    "halfnormal": "halfnorm",
    "student-t": "t",
}
_EXAMPLE = "such as scipy.stats.uniform(0, 1) or scipy.stats.Normal(mu=0, sigma=1)"


class ScalarPrior(Prior):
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
        self.distribution = distribution = continuous(distribution, name)
        self._inverses, self._tails = tails_of(distribution)
        self.support = _support(distribution, name)
        self._family, arguments = family_and_arguments(distribution)
        self._arguments = list(map(float, arguments)) if self._family in CLOSED_FORMS else []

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
        quantiles = self.to_physical(PROBE[:, None])
        # Rounding would hide the spread of a narrow prior far from zero; the gaps show it.
        return {"distribution": rounded_for_definition(np.diff(quantiles, prepend=0))}

    def description(self) -> NamedArrays:
        """See `Prior`."""
        quantiles = self.to_physical(LEVELS[:, np.newaxis])
        return {"quantiles": quantiles, "support": np.array(self.support)}


def continuous(distribution: Any, name: str) -> Any:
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
            f"The prior of {name!r} must be a GaussianField, a Vector, a constant or a continuous "
            f"distribution of one number, {_EXAMPLE}, not {distribution!r:.60}."
        )
    return distribution


def _support(distribution: Any, name: str) -> tuple[float, float]:
    with np.errstate(all="ignore"):
        low, high = distribution.support()
        median = distribution.median()
    if np.ndim(median):
        raise InputError(f"The prior of {name!r} has arrays as parameters. Give it as a Vector.")
    if not (low < high and np.isfinite(median)):
        raise InputError(f"The prior of {name!r} {INVALID}")
    return float(low), float(high)


def tails_of(distribution: Any) -> tuple[tuple[Any, Any], tuple[Any, Any]]:
    """Return the inverses of the lower and the upper tail's mass, and those two functions."""
    if hasattr(distribution, "icdf"):
        return (distribution.icdf, distribution.iccdf), (distribution.cdf, distribution.ccdf)
    return (distribution.ppf, distribution.isf), (distribution.cdf, distribution.sf)


def family_and_arguments(distribution: Any) -> tuple[str | None, list[Any]]:
    """Return the name of a family of scipy's own and its shapes, loc and scale, if it is one."""
    from scipy import stats

    if isinstance(distribution, stats.Normal):
        return "norm", [distribution.mean(), distribution.standard_deviation()]
    if type(distribution) is stats.Uniform:
        low, high = distribution.support()
        return "uniform", [low, high - low]
    family: Any = getattr(distribution, "dist", None)
    # A user's class may have the name of one of scipy's.
    if type(family) is not type(getattr(stats, str(getattr(family, "name", "")), stats)):
        return None, []
    names = argument_names(family)
    given = dict(zip(names, distribution.args, strict=False))
    arguments = {"loc": 0, "scale": 1, **given, **distribution.kwds}
    return family.name, [arguments[name] for name in names]


def argument_names(family: Any) -> list[str]:
    """Return the names of a scipy family's shapes, and then loc and scale."""
    return [*(family.shapes or "").replace(",", " ").split(), "loc", "scale"]


def scipy_family(name: Any) -> Any:
    """Return the continuous family of scipy.stats that a config or a table names."""
    from scipy import stats

    if isinstance(name, str) and isinstance(vars(stats).get(name), stats.rv_continuous):
        return getattr(stats, name)
    families = [n for n, family in vars(stats).items() if isinstance(family, stats.rv_continuous)]
    hint = did_you_mean(_USUAL_NAMES.get(str(name).lower(), str(name).lower()), families)
    raise InputError(
        f"{json.dumps(name, default=str)} is no continuous distribution of scipy.stats. "
        + (hint if hint.startswith("Did") else "Try uniform, norm, lognorm or gamma.")
    )
