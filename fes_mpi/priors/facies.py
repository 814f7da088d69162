"""Rock types from thresholds on a Gaussian field: the truncated Gaussian model."""

import copy
from collections import ChainMap
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from fes_mpi.core.arrays import Definition, Flags, Floats, NamedArrays
from fes_mpi.core.checks import finite_array, real_array, require_all, table
from fes_mpi.core.errors import InputError
from fes_mpi.priors.derived import Derived, Tied
from fes_mpi.priors.domain import Domain, on_active
from fes_mpi.priors.field import GaussianField, domain_of
from fes_mpi.priors.prior import Inputs, Prior, Siblings, encoded, needs

# Room for thirds that were typed as 0.333.
_SUM_TOLERANCE = 2e-3


class Facies(Derived):
    """A parameter whose value in each cell is that of the rock type there.

    Parameters
    ----------
    latent
        The name of a `GaussianField`. Its lowest values become the first type, and so on. The
        thresholds follow its mean and sd before any conditioning, also if those are sampled.
    proportions
        Each type's prior probability, by name: a number, or one for each cell. They add up to 1.
    values
        What the solver gets for each type: a number, an array with one for each cell, or the name
        of a scalar, a field, or an element such as ``"k[sand]"``. By default 0, 1, 2 and so on.
    """

    def __init__(
        self,
        latent: str,
        *,
        proportions: Mapping[str, ArrayLike],
        values: Mapping[str, ArrayLike | str] | None = None,
    ) -> None:
        if not isinstance(latent, str):
            raise InputError(
                "Facies takes the name of a field. Make the field a parameter of its own."
            )
        self.latent = latent
        self._proportions = _checked_proportions(proportions)
        self.types = list(self._proportions)
        self._values = _checked_values(values, self.types)
        self._inputs: Inputs | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        """See `Prior`."""
        return self._inputs.priors[self.latent].shape if self._inputs else ()

    @property
    def active(self) -> Flags | None:
        """See `Prior`: those of the latent field."""
        return self._inputs.priors[self.latent].active if self._inputs else None

    def among(self, name: str, priors: Siblings) -> "Facies":
        """Return a copy that has found its latent field and its values."""
        named = [value for value in self._values.values() if isinstance(value, str)]
        elements: dict[str, Prior] = {x: Tied(x).among(name, priors) for x in named if "[" in x}
        placed = copy.copy(self)
        placed._inputs = Inputs(name, [self.latent, *named], ChainMap(elements, priors))  # type: ignore[arg-type]
        placed.reads = placed._inputs.reads
        placed._fit_to_latent(name, placed._inputs.priors)
        return placed

    def _fit_to_latent(self, name: str, read: Mapping[str, Prior]) -> None:
        """Give every array the latent field's shape, and place the thresholds."""
        if not isinstance(latent := read[self.latent], GaussianField):
            raise InputError(f"{name!r} needs a GaussianField to cut, and {self.latent!r} is none.")
        counted = np.array(True) if latent.active is None else latent.active
        for other, prior in read.items():
            if prior.shape not in ((), latent.shape):
                raise InputError(
                    f"{name!r} has shape {latent.shape}, but its value {other!r} has shape "
                    f"{prior.shape}. Name a scalar, one element, or a field on the same points."
                )
            if prior.active is not None and (counted & ~prior.active).any():
                raise InputError(
                    f"{other!r} is inactive in cells where {name!r} needs its value. Give it the "
                    f"same `active` as {self.latent!r}."
                )
        self._field, domain = latent, domain_of(latent)
        self._proportions = _on_cells(self._proportions, domain, f"{name}'s proportion")
        self._values = _on_cells(self._values, domain, f"{name}'s value")
        for kind, share in self._proportions.items():
            _require_share(share, f"The proportion of {kind}")
        below = np.cumsum(np.broadcast_arrays(*self._proportions.values()), axis=0)
        total = np.where(counted, below[-1], 1) if below.ndim > 1 else np.asarray(below[-1])
        require_all(
            abs(total - 1) <= _SUM_TOLERANCE, total, f"The sum of {name}'s proportions", "1"
        )
        self._thresholds = special.ndtri(below[:-1] / total)

    def inputs(self, name: str) -> list[str]:
        """See `Prior`. What it reads counts on it to reach the solver."""
        return [name]

    def type_numbers(self, z: Floats) -> Floats:
        """Map the coordinates that it reads to each cell's place in `types` or NaN, (n, *shape)."""
        assert self._inputs is not None
        standard = self._field.standardized(self._inputs.coordinates(self.latent, z))
        numbers = np.zeros(standard.shape)
        for threshold in self._thresholds:
            numbers += standard > threshold
        return numbers if self.active is None else np.where(self.active, numbers, np.nan)

    def to_physical(self, z: Floats) -> Floats:
        """Map the coordinates that it reads to values (n, *shape)."""
        numbers = self.type_numbers(z)
        cells = np.full(numbers.shape, np.nan)
        for number, value in enumerate(self.values):
            np.copyto(cells, self.of_type(value, z), where=numbers == number)
        return cells

    @property
    def values(self) -> list[Any]:
        """Each type's value: a number, an array or a name."""
        return list(self._values.values())

    @property
    def thresholds(self) -> Floats:
        """Those of the standardised latent field, (types - 1, *shape)."""
        return np.array([np.broadcast_to(each, self.shape) for each in self._thresholds])

    def of_type(self, value: Any, z: Floats) -> Floats:
        """Map the coordinates that it reads to one of `values`, which broadcasts to (n, *shape)."""
        assert self._inputs is not None
        found = self._inputs.values(value, z) if isinstance(value, str) else np.array([value])
        return np.expand_dims(found, tuple(range(found.ndim, 1 + len(self.shape))))

    def behind(self, value: Any) -> tuple[str, ...]:
        """Return the sampled parameters on which one of `values` depends."""
        assert self._inputs is not None
        return needs(value, self._inputs.priors[value]) if isinstance(value, str) else ()

    def definition(self) -> Definition:
        """See `Prior`."""
        described = {"proportion": self._proportions, "value": self._values}
        return {"facies of": self.latent, "types": ", ".join(self.types)} | {
            f"{what} of {name}": each[name] for what, each in described.items() for name in each
        }

    def description(self) -> NamedArrays:
        """Return the names of the types, and their prior shares of the volume."""
        weights = self._field.weights
        below = [
            np.average(np.broadcast_to(share, self.shape).ravel(), weights=weights)
            for share in special.ndtr(self._thresholds)
        ]
        return {"types": encoded(self.types), "proportions": np.diff([0, *below, 1])}


def _checked_proportions(given: Any) -> dict[str, Any]:
    proportions = table(given, "proportions")
    if len(proportions) < 2:
        raise InputError('proportions needs two types or more, such as {"clay": 0.3, "sand": 0.7}.')
    for name, share in proportions.items():
        if name.split() != [name]:
            raise InputError(f"The name of a type is one word, not {name!r}. Use underscores.")
        proportions[name] = share = _numbers(share, f"The proportion of {name}")
        if np.size(share) == 1:
            _require_share(share, f"The proportion of {name}")
    return proportions


def _checked_values(given: Any, types: list[str]) -> dict[str, Any]:
    """Return a name or an array for each type, in their order."""
    numbered = {name: number for number, name in enumerate(types)}
    values = numbered if given is None else table(given, "values")
    if set(values) != set(types):
        raise InputError(
            f"values has {', '.join(values) or 'no type'}, but proportions has "
            f"{', '.join(types)}. Give one value for each type."
        )
    return {name: _checked_value(name, values[name]) for name in types}


def _checked_value(name: str, value: Any) -> Any:
    if isinstance(value, Prior) or hasattr(value, "cdf"):
        raise InputError(f"The value of {name} is a prior. Make it a parameter, and give its name.")
    return value if isinstance(value, str) else _numbers(value, f"The value of {name}")


def _numbers(given: Any, name: str) -> Floats:
    """An array may be NaN in inactive cells, which are not known yet."""
    array = real_array(given, name)
    return array if array.size > 1 else finite_array(array, name)


def _require_share(share: Any, name: str) -> None:
    require_all((share >= 0) & (share <= 1), np.asarray(share), name, "between 0 and 1")


def _on_cells(by_type: dict[str, Any], domain: Domain, label: str) -> dict[str, Any]:
    """Return names as they are, single numbers as floats, and arrays in the field's shape."""

    def fitted(name: str, given: Any) -> Any:
        if isinstance(given, str):
            return given
        if np.size(given) == 1:
            return np.asarray(given).item()
        return on_active(given, domain, f"{label} of {name}")

    return {name: fitted(name, given) for name, given in by_type.items()}
