"""What a run keeps of its priors for the summary and the pictures, which have no `Problem`."""

import contextlib
import warnings
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from fes_mpi.core.arrays import Floats, Integers, NamedArrays
from fes_mpi.model.space import Space
from fes_mpi.priors import ScalarPrior
from fes_mpi.priors.transforms import Transform
from fes_mpi.storage.reader import StoredRun

#: The standard normal coordinates at which a scalar's quantiles are kept.
_LEVELS = np.linspace(-5, 5, 81)


def with_descriptions(bases: dict[str, NamedArrays], space: Space) -> dict[str, NamedArrays]:
    """Return the arrays to store of each prior: the fields' bases, and what this module reads."""
    arrays = {name: basis | _elements(basis) for name, basis in bases.items()}
    for name, prior in space.priors.items():
        if isinstance(prior, ScalarPrior):
            # SciPy's numerical quantiles can fail in tails that no walker would visit. The run
            # then does without this description.
            failures = contextlib.suppress(ValueError, RuntimeError, ArithmeticError)
            with failures, warnings.catch_warnings(action="ignore"):
                quantiles = prior.to_physical(_LEVELS[:, np.newaxis])
                arrays[name] = {"quantiles": quantiles, "support": np.array(prior.support)}
    return arrays


def _elements(basis: NamedArrays) -> NamedArrays:
    modes = basis.get("modes")
    if modes is None or np.count_nonzero(modes) != modes.shape[1]:
        return {}
    columns, elements = modes.T.nonzero()
    one_each = len(set(columns)) == len(set(elements)) == modes.shape[1]
    return {"elements": elements.copy()} if one_each else {}


class ScalarTable:
    """A scalar's prior, interpolated between its quantiles. `support` holds its two bounds."""

    def __init__(self, quantiles: Floats, support: Floats) -> None:
        from scipy.interpolate import PchipInterpolator  # slow to import

        self.support, self._quantiles = support, quantiles
        values, shares = np.r_[support, quantiles], np.r_[0, 1, special.ndtr(_LEVELS)]
        known = np.isfinite(values)
        self._values, first = np.unique(values[known], return_index=True)
        self._cdf = PchipInterpolator(self._values, shares[known][first])

    def cdf(self, values: ArrayLike) -> Floats:
        """Return the prior's mass below the values. Beyond 5 sd it stays as it is there."""
        return self._cdf(np.clip(values, self._values[0], self._values[-1])).clip(0, 1)

    def central(self, sds: float) -> Floats:
        """Return the interval that holds as much mass as so many sds of a normal."""
        return np.interp([-sds, sds], _LEVELS, self._quantiles)


def standard_normal() -> ScalarTable:
    """Return the prior of a field's coefficient."""
    return ScalarTable(_LEVELS, np.array([-np.inf, np.inf]))


def scalar_prior(stored: StoredRun, name: str) -> ScalarTable | None:
    """Return a scalar's prior, if the run has kept it."""
    arrays = stored.field_arrays(name)
    return ScalarTable(**arrays) if arrays and np.ptp(arrays["quantiles"]) > 0 else None


def element_priors(stored: StoredRun, name: str, cells: Sequence[int]) -> list[ScalarTable | None]:
    """Return the priors of some values of a field, if its modes are a matrix and they vary."""
    arrays, transform = (
        stored.field_arrays(name, only=("mean", "modes")),
        transform_of(stored, name),
    )
    if transform is None or "modes" not in arrays:
        return [None] * len(cells)
    means = np.broadcast_to(arrays["mean"].ravel(), len(arrays["modes"]))[list(cells)]
    sds = np.linalg.norm(arrays["modes"][list(cells)], axis=1)
    apply = Transform(None if transform == "none" else transform)
    support = apply(np.array([-np.inf, np.inf]))
    quantiles = apply(means[:, np.newaxis] + sds[:, np.newaxis] * _LEVELS)
    return [ScalarTable(each, support) if np.ptp(each) > 0 else None for each in quantiles]


def elements_of(stored: StoredRun, name: str) -> Integers | None:
    """Return the flat index of the one value that each mode moves, if a field is uncorrelated."""
    return stored.field_arrays(name, only=("elements",)).get("elements")


def transform_of(stored: StoredRun, name: str) -> str | None:
    """Return the name of a field's transform; None for a function of the user's."""
    transform = stored.setup.fingerprint[f"prior of {name}"]["transform"]
    return transform if isinstance(transform, str) else None
