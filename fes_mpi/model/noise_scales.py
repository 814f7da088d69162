"""The size of the noise at each observation: known, sampled, or a covariance."""

from collections.abc import Mapping
from typing import Any, TypeAlias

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


class Scales:
    """A known scale for each observation."""

    names: tuple[str, ...] = ()

    def __init__(
        self, value: ArrayLike, observed: Flags, label: str, weights: Floats | None
    ) -> None:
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
        self._scales = scales[observed] if weights is None else scales[observed] / weights[observed]
        self.level_of = np.full(len(self._scales), KNOWN)
        self._log_determinant = float(np.log(self._scales).sum())
        self.definition: Definition = {label: self._scales}

    def standardize(self, residuals: Floats, parameters: Parameters) -> Floats:
        return residuals / self._scales

    def scales(self, parameters: Parameters) -> Floats:
        return self._scales

    def log_determinant(self, parameters: Parameters) -> float:
        return self._log_determinant


class ScaleParameter:
    """One scale for all observations, which is itself a parameter."""

    def __init__(self, name: str, observed: Flags, label: str) -> None:
        self.name, self.names = name, (name,)
        self._count = int(observed.sum())
        self.level_of = np.zeros(self._count, dtype=np.int64)
        self.definition: Definition = {label: name}

    def standardize(self, residuals: Floats, parameters: Parameters) -> Floats:
        return residuals / self.scales(parameters)

    def scales(self, parameters: Parameters) -> Floats:
        return np.asarray(parameters[self.name])[..., None]

    def log_determinant(self, parameters: Parameters) -> Floats:
        return self._count * np.log(np.array(parameters[self.name], dtype=float))


class GroupLevels:
    """A known scale for each observation, which for some is multiplied by a parameter."""

    def __init__(self, known: Scales, names: list[str], level_of: Integers) -> None:
        self._known, self.names, self.level_of = known, tuple(names), level_of
        self._counts = [int((level_of == index).sum()) for index in range(len(names))]
        self.definition: Definition = {
            **known.definition,
            "levels": ", ".join(names),
            "level_of": level_of,
        }

    def standardize(self, residuals: Floats, parameters: Parameters) -> Floats:
        return residuals / self.scales(parameters)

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


def _cholesky(matrix: Floats) -> Floats:
    factor, failed = linalg.lapack.dpotrf(matrix, lower=True)
    # Rounding can carry a singular matrix through, on a pivot that is only noise.
    if failed or np.any(factor.diagonal() ** 2 < 1e-14 * matrix.diagonal()):
        raise InputError(
            "The noise covariance is not positive definite. Remove repeated observations, "
            "or add the variance of their independent noise to the diagonal."
        )
    return factor


NoiseScales: TypeAlias = Scales | ScaleParameter | GroupLevels | Covariance


def independent_scales(
    value: Any, label: str, observations: Observations, observed: Flags, weights: Floats | None
) -> NoiseScales:
    """Return the scales that the argument `sd` or `scale` describes, divided by the weights."""
    if isinstance(value, str) and weights is None:
        return ScaleParameter(value, observed, label)
    by_group = isinstance(value, Mapping) and not _is_by_datum(value, observations)
    if not by_group and not isinstance(value, str):
        return Scales(observations.in_order(value, label), observed, label, weights)
    parts = _by_group(value, label, observations, observed) if by_group else [(observed, value)]
    known, level_of = np.ones(len(observed)), np.full(len(observed), KNOWN)
    names = list(dict.fromkeys(level for _, level in parts if isinstance(level, str)))
    for members, level in parts:
        if isinstance(level, str):
            level_of[members] = names.index(level)
        else:
            known[members] = level
    scales = Scales(known, observed, label, weights)
    return GroupLevels(scales, names, level_of[observed]) if names else scales


def _is_by_datum(value: Mapping[Any, Any], observations: Observations) -> bool:
    if set(observations.names or [None]) <= set(map(str, value)):
        return True
    is_labelled = not all(level.doubtful for level in observations.levels)
    return is_labelled and not observations.groups and len(value) >= len(observations.values)


def _by_group(
    value: Mapping[Any, Any], label: str, observations: Observations, observed: Flags
) -> list[tuple[Any, str | float]]:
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
    return [
        (
            groups[g],
            given[g] if isinstance(given[g], str) else positive_number(given[g], f"{label}.{g}"),
        )
        for g in used
    ]
