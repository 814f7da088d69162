"""Between a method's typed state and the flat, named arrays that a run stores.

An array's name is the path of fields that leads to it, as in "omega.value". None is left out.
"""

import dataclasses
import inspect
from functools import cache
from types import NoneType, UnionType
from typing import Any, TypeVar, Union, get_args, get_origin, get_type_hints

import numpy as np

from fes_mpi.core.arrays import NamedArrays

T = TypeVar("T")


def to_arrays(value: Any, name: str = "", kind: Any = None) -> NamedArrays:
    """Flatten a dataclass or a named tuple. A class with `arrays` and `from_arrays` does its own.

    Where the declared `kind` is abstract, the name of the value's class is stored too.
    """
    if value is None:
        return {}
    if hasattr(value, "from_arrays") or isinstance(value, dict):
        parts = value if isinstance(value, dict) else value.arrays()
        return {_path(name, key): array for key, array in parts.items()}
    arrays: NamedArrays = {}
    if get_origin(kind) is tuple:  # of any length
        for number, each in enumerate(value):
            arrays |= to_arrays(each, _path(name, str(number)), get_args(kind)[0])
        return arrays | {name: np.asarray(len(value))}
    if (fields := _fields(value.__class__)) is None:
        return {name: np.asarray(value)}
    if inspect.isabstract(kind):
        arrays[name] = np.frombuffer(type(value).__name__.encode(), np.uint8)
    for field, (inner, _) in fields.items():
        arrays |= to_arrays(getattr(value, field), _path(name, field), inner)
    return arrays


def from_arrays(kind: type[T], arrays: NamedArrays, name: str = "") -> T:
    """Invert `to_arrays`."""
    return _read(kind, arrays, name)


def below(arrays: NamedArrays, name: str) -> NamedArrays:
    """Return the arrays whose paths begin with a name, under the rest of those."""
    prefix = f"{name}."
    return {key.removeprefix(prefix): a for key, a in arrays.items() if key.startswith(prefix)}


def _read(kind: Any, arrays: NamedArrays, name: str) -> Any:
    if hasattr(kind, "from_arrays"):
        return kind.from_arrays(below(arrays, name))
    if get_origin(kind) is dict:
        return below(arrays, name)
    if get_origin(kind) is tuple:
        paths = (_path(name, str(number)) for number in range(arrays[name].item()))
        return tuple(_read(get_args(kind)[0], arrays, path) for path in paths)
    if inspect.isabstract(kind):
        kind = _subclasses(kind)[arrays[name].tobytes().decode()]
    if (fields := _fields(kind)) is None:
        is_number = isinstance(kind, type) and issubclass(kind, int | float)
        return kind(arrays[name].item()) if is_number else arrays[name]
    values = {}
    for field, (inner, is_optional) in fields.items():
        path = _path(name, field)
        is_absent = is_optional and path not in arrays and not below(arrays, path)
        values[field] = None if is_absent else _read(inner, arrays, path)
    return kind(**values)


def _path(name: str, field: str) -> str:
    return f"{name}.{field}" if name else field


def _subclasses(kind: type) -> dict[str, type]:
    found = {kind.__name__: kind}
    each: type
    for each in kind.__subclasses__():
        found |= _subclasses(each)
    return found


@cache
def _fields(kind: Any) -> dict[str, tuple[Any, bool]] | None:
    """Each field's type apart from None, and whether it may be None. None for a plain value."""
    if dataclasses.is_dataclass(kind):
        names = [field.name for field in dataclasses.fields(kind)]
    elif not (names := getattr(kind, "_fields", [])):
        return None
    hints, found = get_type_hints(kind), {}
    for name in names:
        hint = hints[name]
        if is_optional := get_origin(hint) in (Union, UnionType):
            (hint,) = set(get_args(hint)) - {NoneType}
        found[name] = hint, is_optional
    return found
