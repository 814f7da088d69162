"""Between a method's typed state and the flat, named arrays that a run stores.

A field is stored under its own name, or under a `Key`. None is left out, and a field whose key is
absent takes its default, so a field may be added without harm to stored runs.
"""

import dataclasses
from types import NoneType, UnionType
from typing import Annotated, Any, NamedTuple, TypeVar, Union, get_args, get_origin, get_type_hints

import numpy as np

from fes_mpi.core.arrays import NamedArrays

T = TypeVar("T")


class Key(NamedTuple):
    """A field's stored name, for `Annotated`. "{}" stands for the name of the enclosing field.

    For a dict of arrays it is the prefix of their names.
    """

    template: str


def to_arrays(value: Any, name: str = "") -> NamedArrays:
    """Flatten a dataclass. A class with methods `arrays` and `from_arrays` names its own."""
    if value is None:
        return {}
    if hasattr(value, "from_arrays"):
        return dict(value.arrays())
    if isinstance(value, dict):
        return {name + key: array for key, array in value.items()}
    if not dataclasses.is_dataclass(value):
        return {name: np.asarray(value)}
    arrays: NamedArrays = {}
    for field, template, _, _ in _fields(type(value)):
        arrays |= to_arrays(getattr(value, field), template.format(name))
    return arrays


def from_arrays(kind: type[T], arrays: NamedArrays, name: str = "") -> T:
    """Invert `to_arrays`. It raises `KeyError` if a field without a default is absent."""
    return _read(kind, arrays, name)


def _read(kind: Any, arrays: NamedArrays, name: str) -> Any:
    if hasattr(kind, "from_arrays"):
        return kind.from_arrays(arrays)
    if get_origin(kind) is dict:
        return {key.removeprefix(name): a for key, a in arrays.items() if key.startswith(name)}
    if not dataclasses.is_dataclass(kind):
        is_number = isinstance(kind, type) and issubclass(kind, int | float)
        return kind(arrays[name].item()) if is_number else arrays[name]
    values = {}
    for field, template, inner, required in _fields(kind):
        try:
            values[field] = _read(inner, arrays, template.format(name))
        except KeyError:
            if required:
                raise
    return kind(**values)  # type: ignore[operator]


def _fields(kind: Any) -> list[tuple[str, str, Any, bool]]:
    """Each field's name, key, type apart from None, and whether it lacks a default."""
    hints, found = get_type_hints(kind, include_extras=True), []
    for field in dataclasses.fields(kind):
        hint, key = hints[field.name], Key(field.name)
        if get_origin(hint) is Annotated:
            hint, key = get_args(hint)
        if get_origin(hint) in (Union, UnionType):
            (hint,) = set(get_args(hint)) - {NoneType}
        required = field.default is field.default_factory is dataclasses.MISSING
        found.append((field.name, key.template, hint, required))
    return found
