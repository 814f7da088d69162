"""The size of the noise at each observation: known, sampled, or a covariance."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg
from threadpoolctl import threadpool_limits

from fes_mpi.core.arrays import Definition, Flags, Floats, Integers, Parameters
from fes_mpi.core.checks import covariance_matrix, positive_number, real_array, require_all
from fes_mpi.core.errors import InputError, did_you_mean
from fes_mpi.core.labels import listed
from fes_mpi.model.observations import Observations

#: In `level_of`, an observation whose noise is known.
KNOWN = -1


class NoiseScales(Protocol):
    """The size of the noise of the present observations; `Likelihood` describes the members."""

    @property
    def names(self) -> tuple[str, ...]: ...

    @property
    def level_of(self) -> Integers: ...

    @property
    def definition(self) -> Definition: ...

    def standardize(self, residuals: Floats, parameters: Parameters) -> Floats: ...

    def scales(self, parameters: Parameters) -> Floats: ...

    def log_determinant(self, parameters: Parameters) -> Floats | float: ...

    def colour(self, noise: Floats, parameters: Parameters) -> Floats:
        """Invert `standardize`."""

    def given_others(self, residuals: Floats, parameters: Parameters) -> tuple[Floats, Floats]:
        """Return each residual less what the others predict of it, and the size of that rest."""


class Independent(ABC):
    """What the `NoiseScales` of independent noise have in common."""

    @abstractmethod
    def scales(self, parameters: Parameters) -> Floats: ...

    def standardize(self, residuals: Floats, parameters: Parameters) -> Floats:
        return residuals / self.scales(parameters)

    def colour(self, noise: Floats, parameters: Parameters) -> Floats:
        return noise * self.scales(parameters)

    def given_others(self, residuals: Floats, parameters: Parameters) -> tuple[Floats, Floats]:
        return residuals, self.scales(parameters)


class Scales(Independent):
    """A known scale for each observation."""

    names: tuple[str, ...] = ()

    def __init__(
        self,
        value: ArrayLike,
        observed: Flags,
        label: str,
        weights: Floats | None,
        may_be_zero: bool = False,
    ) -> None:
        scales = real_array(value, label)
        if scales.size == 1:
            scales = np.full(observed.shape, _size(scales.item(), label, may_be_zero))
        if scales.squeeze().shape != observed.squeeze().shape:
            raise InputError(
                f"{label} has shape {scales.shape}, but there are {observed.size} observations. "
                "Give one number, or one for each observation."
            )
        scales = scales.ravel()
        is_size = ((scales > 0) | (may_be_zero & (scales == 0))) & (scales < np.inf)
        require_all(is_size | ~observed, scales, label, "zero or " * may_be_zero + "positive")
        self._scales = scales[observed] if weights is None else scales[observed] / weights[observed]
        self.level_of = np.full(len(self._scales), KNOWN)
        with np.errstate(divide="ignore"):
            self._log_determinant = float(np.log(self._scales).sum())
        self.definition: Definition = {label: self._scales}

    def scales(self, parameters: Parameters) -> Floats:
        return self._scales

    def log_determinant(self, parameters: Parameters) -> float:
        return self._log_determinant


class ScaleParameter(Independent):
    """One scale for all observations, which is itself a parameter."""

    def __init__(self, name: str, observed: Flags, label: str) -> None:
        self.name = name
        self.names: tuple[str, ...] = (name,)
        self._count = int(observed.sum())
        self.level_of = np.zeros(self._count, dtype=np.int64)
        self.definition: Definition = {label: name}

    def scales(self, parameters: Parameters) -> Floats:
        return np.asarray(parameters[self.name])[..., None]

    def log_determinant(self, parameters: Parameters) -> Floats:
        return self._count * np.log(np.array(parameters[self.name], dtype=float))


class GroupLevels(Independent):
    """A known scale for each observation, which for some is multiplied by a parameter."""

    def __init__(self, known: Scales, names: list[str], level_of: Integers) -> None:
        self._known, self.level_of = known, level_of
        self.names: tuple[str, ...] = tuple(names)
        self._counts = [int((level_of == index).sum()) for index in range(len(names))]
        of_names, of_places = _level_keys(*known.definition)
        levels: Definition = {of_names: ", ".join(names), of_places: level_of}
        self.definition: Definition = known.definition | levels

    def scales(self, parameters: Parameters) -> Floats:
        levels = np.broadcast_arrays(*(parameters[name] for name in self.names), 1.0)
        return np.take(np.stack(levels, axis=-1), self.level_of, axis=-1) * self._known.scales({})

    def log_determinant(self, parameters: Parameters) -> Floats:
        total = np.array(self._known.log_determinant({}))
        for name, count in zip(self.names, self._counts, strict=True):
            total = total + count * np.log(np.array(parameters[name], dtype=float))
        return total


class Covariance:
    """Correlated noise. Dropping a row and a column marginalises a missing observation."""

    names: tuple[str, ...] = ()

    def __init__(self, value: ArrayLike, observed: Flags, weights: Floats | None) -> None:
        matrix = real_array(value, "covariance")
        if matrix.shape != (observed.size,) * 2:
            raise InputError(
                f"The noise covariance has shape {matrix.shape}, but there are {observed.size} "
                f"observations. Give a {observed.size} x {observed.size} matrix, or use sd."
            )
        matrix[~observed] = matrix[:, ~observed] = 0
        matrix = covariance_matrix(matrix, "covariance")[np.ix_(observed, observed)]
        if weights is not None:
            matrix /= np.outer(weights[observed], weights[observed])
        self.level_of = np.full(len(matrix), KNOWN)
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

    def colour(self, noise: Floats, parameters: Parameters) -> Floats:
        return linalg.solve_triangular(self._inverse, noise.T, lower=True).T

    def given_others(self, residuals: Floats, parameters: Parameters) -> tuple[Floats, Floats]:
        precisions = np.square(self._inverse).sum(axis=0)
        return residuals @ self._inverse.T @ self._inverse / precisions, precisions**-0.5


def _cholesky(matrix: Floats) -> Floats:
    factor, failed = linalg.lapack.dpotrf(matrix, lower=True)
    # Rounding can carry a singular matrix through, on a pivot that is only noise.
    if failed or np.any(factor.diagonal() ** 2 < 1e-14 * matrix.diagonal()):
        raise InputError(
            "The noise covariance is not positive definite. Remove repeated observations, "
            "or add the variance of their independent noise to the diagonal."
        )
    return factor


def independent_scales(
    value: Any,
    label: str,
    observations: Observations,
    observed: Flags,
    weights: Floats | None,
    *,
    may_be_zero: bool = False,
) -> NoiseScales:
    """Return the scales that an argument such as `sd` describes, divided by the weights."""
    if isinstance(value, Scales | ScaleParameter | GroupLevels):  # from `restored_scales`
        return value
    if isinstance(value, str) and weights is None:
        return ScaleParameter(value, observed, label)
    parts = [(np.flatnonzero(observed), label, value)]
    if isinstance(value, Mapping) and not _is_by_datum(value, observations):
        groups, given = observations.members(), by_group(value, label, observations, observed)
        parts = [(groups[group], f"{label}.{group}", level) for group, level in given.items()]
    elif not isinstance(value, str):
        return Scales(observations.in_order(value, label), observed, label, weights, may_be_zero)
    known, level_of = np.ones(len(observed)), np.full(len(observed), KNOWN)
    names = list(dict.fromkeys(level for *_, level in parts if isinstance(level, str)))
    for members, place, level in parts:
        if isinstance(level, str):
            level_of[members] = names.index(level)
        else:
            known[members] = _size(level, place, may_be_zero)
    scales = Scales(known, observed, label, weights, may_be_zero)
    return GroupLevels(scales, names, level_of[observed]) if names else scales


def restored_scales(stored: Definition, label: str) -> Any:
    """Invert the `definition` of independent scales. They can stand for the argument `label`."""
    observed, value = np.ones(np.count_nonzero(~np.isnan(stored["data"])), bool), stored[label]
    if isinstance(value, str):
        return ScaleParameter(value, observed, label)
    scales, keys = Scales(value, observed, label, None, may_be_zero=True), _level_keys(label)
    if keys[0] not in stored:
        return scales
    return GroupLevels(scales, str(stored[keys[0]]).split(", "), np.asarray(stored[keys[1]]))


def _level_keys(label: str) -> tuple[str, str]:
    prefix = "" if label in ("sd", "scale") else f"{label}_"
    return f"{prefix}levels", f"{prefix}level_of"


def _size(value: Any, label: str, may_be_zero: bool) -> float:
    return 0.0 if may_be_zero and np.array_equal(value, 0) else positive_number(value, label)


def _is_by_datum(value: Mapping[Any, Any], observations: Observations) -> bool:
    if set(observations.names or [None]) <= set(map(str, value)):
        return True
    is_labelled = not all(level.doubtful for level in observations.levels)
    return is_labelled and not observations.groups and len(value) >= len(observations.values)


def by_group(
    value: Mapping[Any, Any], label: str, observations: Observations, observed: Flags
) -> dict[str, Any]:
    """Return an argument's entry for each group that has present data."""
    groups, given = observations.members(), {str(key): level for key, level in value.items()}
    if not groups:
        raise InputError(f"{label} is given by group, but the data have no groups. Give groups.")
    for group in given:
        if group not in groups:
            hint = did_you_mean(group, list(groups)[:200])
            raise InputError(f"{label} has {group!r}, which is no group of the data. {hint}")
    used = [group for group, members in groups.items() if observed[members].any()]
    if missing := [group for group in used if group not in given]:
        raise InputError(
            f"{label} has nothing for the group {listed(missing)}. Give each group a number, or "
            "the name of a scalar parameter."
        )
    return {group: given[group] for group in used}
