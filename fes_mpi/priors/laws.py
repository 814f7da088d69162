"""The distributions of many values at once, each as a function of one standard normal."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from fes_mpi.core.arrays import Floats
from fes_mpi.core.errors import InputError
from fes_mpi.priors.quantiles import CLOSED_FORMS, LAST_SAFE
from fes_mpi.priors.scalar import INVALID, tails_of
from fes_mpi.priors.transforms import Transform

# The closed forms that take arrays as their shape parameters.
_BROADCASTING = ("norm", "uniform", "lognorm", "truncnorm", "halfnorm", "expon")


class Law(NamedTuple):
    """One of scipy's families with its shapes, loc and scale, and the name of a transform.

    It spares the millisecond that scipy takes to freeze each of thousands of distributions.
    """

    family: str
    arguments: Sequence[Any]
    transform: str | None = None


class Laws:
    """A scipy distribution whose arguments are arrays, or a `Law` of such, then a transform.

    Attributes
    ----------
    support : (2, k)
        The bounds of the values, in C order.
    """

    def __init__(self, distribution: Any, labels: Sequence[str]) -> None:
        from scipy import stats

        self._labels, self._closed, self._transform = labels, None, Transform(None)
        if isinstance(distribution, Law):
            family, arguments, transform = distribution
            arguments = np.broadcast_arrays(*(np.asarray(each, float) for each in arguments))
            if family in _BROADCASTING:
                self._closed = CLOSED_FORMS[family], [each.ravel() for each in arguments]
            distribution, self._transform = getattr(stats, family)(*arguments), Transform(transform)
        self._inverses, self._tails = tails_of(distribution)
        with np.errstate(all="ignore"):
            *bounds, median = np.broadcast_arrays(*distribution.support(), distribution.median())
        self._shape = median.shape
        self._bounds = low, high = np.array(bounds, dtype=float).reshape(2, -1)
        if not (valid := (low < high) & np.isfinite(median.ravel())).all():
            raise InputError(f"The prior of {labels[int(valid.argmin())]} {INVALID}")
        with np.errstate(over="ignore"):
            self.support = self._transform(self._bounds)

    def values(self, normals: Floats) -> Floats:
        """Map C-ordered standard normals (n, k) to values (n, k)."""
        if self._closed:
            quantile, (*shapes, loc, scale) = self._closed
            values = loc + scale * quantile(normals, *shapes)
        else:
            z = np.clip(normals, -LAST_SAFE, LAST_SAFE).reshape(len(normals), *self._shape)
            lower, upper = (inverse(ndtr(-np.abs(z))) for inverse in self._inverses)
            values = np.where(z > 0, upper, lower).reshape(normals.shape)
        # Rounding must not carry a value across a bound.
        return self._transform(np.clip(values, *self._bounds))

    def normals(self, values: Floats) -> Floats:
        """Map values (n, k), strictly inside the support, to standard normals (n, k)."""
        inside = (self.support[0] < values) & (values < self.support[1])
        if inside.all():
            plain = self._transform.invert(values).reshape(len(values), *self._shape)
            below, above = (tail(plain).reshape(values.shape) for tail in self._tails)
            normals = np.where(below < above, ndtri(below), -ndtri(above))
            if (inside := np.isfinite(normals)).all():
                return normals
        row, column = np.argwhere(~inside)[0]
        low, high = self.support[:, column]
        raise InputError(
            f"{self._labels[column]} = {values[row, column]:g} has no probability under its prior. "
            f"Choose a value strictly between {low:g} and {high:g}, and not far in a tail."
        )
