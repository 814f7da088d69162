"""Checks of the arguments that a user passes.

Each takes the value and then its name, and returns the checked value or raises `InputError`.
"""

import contextlib
import json
import math
import os
from collections.abc import Collection, Iterable, Mapping, Sequence
from numbers import Integral, Real
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np

from fes_mpi.core.arrays import Floats
from fes_mpi.core.errors import InputError, did_you_mean
from fes_mpi.core.memory import require_memory

# Leaves room for a matrix that was saved with six digits.
_ASYMMETRY = 1e-5
# Numbers whose copy takes far longer than asking how much memory there is.
_MANY = 10**7


def real_array(value: Any, name: str) -> Floats:
    """Return a C-ordered float copy, in which masked entries are NaN."""
    _require_room(value, name, copies=2)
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


def _require_room(value: Any, name: str, copies: int) -> None:
    """A sparse matrix, a mapped file or a range takes next to no memory until it is copied."""
    count = len(value) if isinstance(value, range) else math.prod(getattr(value, "shape", ()))
    if count > _MANY:
        what = f"{name}, with {count:,} numbers,"
        require_memory(8 * copies * count, what, "Give a smaller array, or use a larger node.")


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
    _require_room(value, name, copies=4)  # It is going to be scaled and factored.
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


def whole_number(value: Any, name: str, least: int = 0) -> int:
    """Return a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number from {least} up, not {value!r}.")
    return int(value)


def number_type(value: Any, name: str, kinds: str) -> np.dtype[Any]:
    """Return a NumPy type of one of the `kinds`, such as ``"fiu"``."""
    with contextlib.suppress(TypeError, ValueError, SyntaxError):
        if (dtype := np.dtype(value)).kind in kinds:
            return dtype
    raise InputError(f"`{name}` must be like 'float64', 'float32' or '>f8', not {value!r}.")


def known_name(value: Any, name: str, known: Collection[str]) -> str:
    """Return the name of something built in, for an argument that also takes a function."""
    if not isinstance(value, str) or value not in known:
        raise InputError(f"There is no {name} {value!r:.60}. {did_you_mean(str(value), known)}")
    return value


def seconds(value: Any, name: str) -> float:
    """Return a positive time; None means no limit."""
    if value is None:
        return math.inf
    if isinstance(value, bool) or not isinstance(value, Real) or not float(value) > 0:
        raise InputError(f"`{name}` must be a positive number of seconds, not {value!r}.")
    return float(value)


def choice(value: Any, name: str, choices: Collection[str]) -> str:
    """Return one of a few words."""
    if value not in choices:
        raise InputError(f"`{name}` cannot be {value!r}. {did_you_mean(str(value), choices)}")
    return value


def words(value: Any, name: str) -> list[str]:
    """Return a list of strings. A lone string is a list of one."""
    items = list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]
    if not all(isinstance(item, str) and item for item in items):
        raise InputError(f"`{name}` must be a list of strings, not {value!r}.")
    return items


def distinct_words(value: Any, name: str) -> list[str] | None:
    """Return a list of at least one string, each of them once, or None."""
    if value is None:
        return None
    items = words(value, name)
    if not items or len(set(items)) < len(items):
        raise InputError(f"`{name}` must list at least one name, and each only once.")
    return items


def table(value: Any, name: str) -> dict[str, Any]:
    """Return a mapping with string keys; None is an empty one."""
    if value is None:
        return {}
    if not isinstance(value, Mapping) or not all(isinstance(key, str) for key in value):
        raise InputError(f"`{name}` must map names to values, not be {value!r}.")
    return dict(value)


def table_of_words(value: Any, name: str) -> dict[str, Sequence[str]]:
    """Return lists of strings by name."""
    return {key: words(item, f"{name}.{key}") for key, item in table(value, name).items()}


def table_of_numbers(value: Any, name: str) -> dict[str, float]:
    """Return finite numbers by name."""
    numbers = table(value, name)
    for key, number in numbers.items():
        if not isinstance(number, Real) or not math.isfinite(number):
            raise InputError(f"`{name}.{key}` must be a finite number, not {number!r}.")
    return numbers


def table_of_variables(value: Any, name: str) -> dict[str, str]:
    """Return environment variables, with their values as text."""
    variables = {key: str(item) for key, item in table(value, name).items()}
    for key, text in variables.items():
        if not key or "=" in key or "\0" in key + text:
            raise InputError(f"`{name}` cannot set {key!r} to {text!r}: no variable is like that.")
    return variables


def json_table(value: Any, name: str) -> dict[str, Any]:
    """Return a `table` that can be sent as JSON."""
    checked = table(value, name)
    try:
        json.dumps(checked, allow_nan=False)
    except (TypeError, ValueError) as error:
        raise InputError(f"`{name}` must hold only what JSON can: {error}.") from None
    return checked


def path_from(value: Any, name: str, base: Path) -> Path:
    """Return a path, made absolute from `base`."""
    if not isinstance(value, str | os.PathLike):
        raise InputError(f"`{name}` must be a path, not {value!r}.")
    return base / Path(value).expanduser()


def portable_path(value: Any, name: str, base: Path) -> Path:
    """Do as `path_from` for a path that may come from Windows."""
    path = path_from(value, name, base)
    return path if path.exists() else path_from(_with_slashes(value), name, base)


def _with_slashes(path: str | os.PathLike[str]) -> str:
    return os.fspath(path).replace("\\", "/")


def inner_name(value: Any, name: str) -> str:
    """Return the name of a file inside the call's folder, in its plainest spelling."""
    path = PurePosixPath(_with_slashes(value) if isinstance(value, str | os.PathLike) else "")
    if not path.parts or path.is_absolute() or ".." in path.parts:
        raise InputError(
            f"`{name}` must name a file inside the call's own folder, such as 'data/in.txt', "
            f"not {value!r}. Calls run side by side, so they cannot share a file."
        )
    return str(path)
