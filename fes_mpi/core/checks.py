"""Turn the numbers that a user passes into checked arrays."""

from numbers import Integral
from typing import Any

import numpy as np

from fes_mpi.core.arrays import Floats
from fes_mpi.core.errors import InputError

# Leaves room for a matrix that was saved with six digits.
_ASYMMETRY = 1e-5


def real_array(value: Any, name: str) -> Floats:
    """Return a C-ordered float copy, in which masked entries are NaN."""
    if hasattr(value, "toarray"):
        value = value.toarray()
    try:
        if value is None or np.asarray(value).dtype.kind in "cSU":
            raise TypeError
        if isinstance(value, np.ma.MaskedArray):
            value = np.ma.filled(value.astype(float), np.nan)
        return np.array(value, dtype=float, order="C")
    except (TypeError, ValueError):
        raise InputError(
            f"{name} must be a real number or a regular array of them, not {value!r:.60}."
        ) from None


def finite_array(value: Any, name: str) -> Floats:
    """Return a float copy that is not empty and holds no NaN or infinity."""
    array = real_array(value, name)
    if array.size == 0:
        raise InputError(f"{name} is empty. Give at least one value.")
    require_all(np.isfinite(array), array, name, "finite")
    return array


def positive_array(value: Any, name: str) -> Floats:
    """Return a float copy whose entries are finite and above zero."""
    array = finite_array(value, name)
    require_all(array > 0, array, name, "positive")
    return array


def positive_number(value: Any, name: str) -> float:
    """Return one finite number above zero."""
    array = positive_array(value, name)
    if array.ndim:
        raise InputError(f"{name} must be one number, not an array of shape {array.shape}.")
    return float(array)


def positive_integer(value: Any, name: str) -> int:
    """Return a whole number of at least one."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < 1:
        raise InputError(f"{name} must be a whole number of at least 1, not {value!r}.")
    return int(value)


def per_axis(array: Floats, axes: int, name: str) -> Floats:
    """Return shape (axes,) from one number, or from one for each axis."""
    if array.shape not in {(), (1,), (axes,)}:
        raise InputError(
            f"{name} has shape {array.shape}, but the field is {axes}-D. "
            "Give one number, or one for each axis."
        )
    return np.broadcast_to(array, axes).copy()


def require_all(holds: Any, array: Floats, name: str, quality: str) -> None:
    """Raise `InputError`, naming the first entry of `array` at which `holds` is false."""
    if np.all(holds):
        return
    index = np.unravel_index(np.argmin(holds), array.shape)
    entry = f"{name}[{', '.join(map(str, index))}]" if index else "it"
    raise InputError(f"{name} must be {quality}, but {entry} is {array[index]:g}.")


def covariance_matrix(value: Any, name: str) -> Floats:
    """Return a float copy that is square and symmetric, with no negative variance."""
    matrix = finite_array(value, name)
    if matrix.ndim != 2 or len(matrix) != matrix.shape[1]:
        raise InputError(
            f"{name} must be a square matrix, not of shape {matrix.shape}. "
            "For independent values, give numpy.diag(variances)."
        )
    variances = matrix.diagonal()
    rounding = 1e-12 * np.abs(variances).max()
    require_all(variances >= -rounding, variances, f"{name}'s diagonal", "zero or positive")
    sd = np.sqrt(np.abs(variances))
    for i, row in enumerate(matrix):
        differs = np.abs(row - matrix[:, i]) > _ASYMMETRY * sd[i] * sd + rounding
        if differs.any():
            j = differs.argmax()
            raise InputError(
                f"{name} must be symmetric, but entry [{i}, {j}] is {row[j]:g} and [{j}, {i}] is "
                f"{matrix[j, i]:g}. Give the whole matrix, not a triangle or a Cholesky factor."
            )
    return matrix


def fingerprint(values: Any) -> Any:
    """Round a callable's values for a definition, since the last bits differ between CPUs."""
    mantissa, exponent = np.frexp(np.asarray(values, dtype=float))
    return np.ldexp(mantissa.astype(np.float32).astype(float), exponent)
