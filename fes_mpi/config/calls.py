"""Turn a table into a Python call. The signature is the schema, so the two cannot drift apart."""

import inspect
import json
import typing
from collections.abc import Callable, Collection, Mapping
from typing import Any

from numpy.typing import ArrayLike
from pydantic import PydanticSchemaGenerationError, TypeAdapter, ValidationError

from fes_mpi.config.keys import KeyedError, blame, check_keys, members, wrong_type
from fes_mpi.config.values import Values, is_object

#: Reads the value of one key, given its dotted name.
Reader = Callable[[str, Any], Any]


def call(
    target: Callable[..., Any],
    key: str,
    table: dict[str, Any],
    values: Values,
    *,
    readers: Mapping[str, Reader] | None = None,
    also_known: Collection[str] = (),
) -> Any:
    """Call `target` with a table's keys as its arguments, each checked against its annotation.

    Parameters
    ----------
    readers
        For the arguments whose annotation does not say how to read them.
    also_known
        Keys that the caller has taken out of the table, to suggest for a misspelt one.
    """
    parameters = inspect.signature(target, eval_str=True).parameters
    required = [name for name, each in parameters.items() if each.default is each.empty]
    check_keys(key, table, [*parameters, *also_known], required)
    arguments = {}
    for name, value in table.items():
        place = f"{key}.{name}"
        if is_object(value):
            arguments[name] = values.object(place, value)
        elif readers and name in readers:
            arguments[name] = readers[name](place, value)
        else:
            arguments[name] = _read(place, value, parameters[name].annotation, values)
    with blame(key):
        return target(**arguments)


def check_user_call(key: str, target: Any, positional: int, arguments: Collection[str]) -> None:
    """Refuse a user's function or class that cannot take these arguments."""
    try:
        signature = inspect.signature(target)
    except (TypeError, ValueError):  # Compiled code may have none.
        return
    parameters = list(signature.parameters.values())
    if not any(each.kind is each.VAR_KEYWORD for each in parameters):
        check_keys(f"{key}.arguments", arguments, [each.name for each in parameters[positional:]])
    try:
        signature.bind(*[None] * positional, **dict.fromkeys(arguments))
    except TypeError as error:
        given = ["", "the dict of parameters and ", "predictions, parameters and "][positional]
        raise KeyedError(
            f"{key}.function",
            f"it is called with {given}the keys of `arguments`, but takes {signature}: {error}.",
        ) from None


def _read(key: str, value: Any, annotation: Any, values: Values) -> Any:
    alternatives = members(annotation)
    if set(members(ArrayLike)) <= set(alternatives):
        return values.array(key, value)
    if any(typing.get_origin(member) is Callable for member in alternatives):
        if isinstance(value, list):
            return tuple(values.function(key, item) for item in value)
        is_name = isinstance(value, str) and ":" not in value and ".py" not in value
        return value if is_name else values.function(key, value)
    return typed(key, value, annotation)


def typed(key: str, value: Any, annotation: Any) -> Any:
    """Return a plain value if it fits the annotation, with no conversion of text to numbers."""
    # As JSON, since strict mode then still takes a list for a tuple and text for a path.
    written = json.dumps(value, default=str)
    for member in members(annotation):
        try:
            return _as_written(value, TypeAdapter(member).validate_json(written, strict=True))
        except (ValidationError, PydanticSchemaGenerationError):
            continue
    raise wrong_type(key, value, annotation)


def _as_written(value: Any, checked: Any) -> Any:
    """Keep a whole number whole where a float is allowed, as a call from Python does."""
    if isinstance(value, dict):
        return {name: _as_written(value[name], item) for name, item in checked.items()}
    return value if type(value) is int and value == checked else checked
