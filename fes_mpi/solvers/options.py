"""Checks of the options that solvers and file formats share. Each returns the checked value."""

import math
import os
from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral, Real
from pathlib import Path, PurePosixPath
from typing import Any

from fes_mpi.core.errors import InputError, did_you_mean


def seconds(option: str, value: Any) -> float:
    """A positive time; None means no limit."""
    if value is None:
        return math.inf
    if isinstance(value, bool) or not isinstance(value, Real) or not float(value) > 0:
        raise InputError(f"`{option}` must be a positive number of seconds, not {value!r}.")
    return float(value)


def count(option: str, value: Any, least: int = 0) -> int:
    """A whole number."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"`{option}` must be a whole number from {least} up, not {value!r}.")
    return int(value)


def choice(option: str, value: Any, choices: Iterable[str]) -> str:
    """One of a few words."""
    if value not in choices:
        raise InputError(f"`{option}` cannot be {value!r}. {did_you_mean(str(value), choices)}")
    return value


def words(option: str, value: Any) -> list[str]:
    """A list of strings. A lone string is a list of one."""
    items = list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]
    if not all(isinstance(item, str) and item for item in items):
        raise InputError(f"`{option}` must be a list of strings, not {value!r}.")
    return items


def distinct_words(option: str, value: Any) -> list[str] | None:
    """A list of at least one string, each of them once, or None."""
    if value is None:
        return None
    items = words(option, value)
    if not items or len(set(items)) < len(items):
        raise InputError(f"`{option}` must list at least one name, and each only once.")
    return items


def value_names(value: Any) -> dict[str, Sequence[str]]:
    """The option `names`: for some parameters, a name for each of their values."""
    return {key: words(f"names.{key}", item) for key, item in table("names", value).items()}


def fixed_values(value: Any) -> dict[str, float]:
    """The option `fixed`: numbers by name."""
    fixed = table("fixed", value)
    for name, number in fixed.items():
        if not isinstance(number, Real) or not math.isfinite(number):
            raise InputError(f"`fixed.{name}` must be a finite number, not {number!r}.")
    return fixed


def table(option: str, value: Any) -> dict[str, Any]:
    """A mapping with string keys; None is an empty one."""
    if value is None:
        return {}
    if not isinstance(value, Mapping) or not all(isinstance(key, str) for key in value):
        raise InputError(f"`{option}` must map names to values, not be {value!r}.")
    return dict(value)


def path_from(base: Path, option: str, value: Any) -> Path:
    """A path, made absolute from `base`."""
    if not isinstance(value, str | os.PathLike):
        raise InputError(f"`{option}` must be a path, not {value!r}.")
    return base / Path(value).expanduser()


def inner_name(option: str, value: Any) -> str:
    """The name of a file inside the call's folder, in its plainest spelling."""
    path = PurePosixPath(value) if isinstance(value, str | os.PathLike) else PurePosixPath()
    if not path.parts or path.is_absolute() or ".." in path.parts:
        raise InputError(
            f"`{option}` must name a file inside the call's own folder, such as 'data/in.txt', "
            f"not {value!r}. Calls run side by side, so they cannot share a file."
        )
    return str(path)
