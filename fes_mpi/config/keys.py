"""Messages that name the key at fault, and pydantic's findings in plain words."""

import contextlib
import json
import types
import typing
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any, Literal, TypeVar

from pydantic import BaseModel, ValidationError

from fes_mpi.core.errors import InputError, did_you_mean

Model = TypeVar("Model", bound=BaseModel)

_KINDS = {bool: "true or false", int: "a whole number", float: "a number", str: "text in quotes"}


class KeyedError(InputError):
    """A mistake in the config, whose message starts with the dotted key."""

    def __init__(self, key: str, complaint: str) -> None:
        super().__init__((f"{key}: {complaint}" if key else complaint).strip())


@contextlib.contextmanager
def blame(key: str) -> Iterator[None]:
    """Name `key` in an InputError that names none yet."""
    try:
        yield
    except KeyedError:
        raise
    except InputError as error:
        raise KeyedError(key, str(error)) from None


def check_keys(
    key: str, table: Collection[str], known: Collection[str], required: Collection[str] = ()
) -> None:
    """Refuse a table with an unknown key, or without a required one."""
    for name in table:
        if name not in known:
            hint = did_you_mean(name.lower(), known) if known else "Leave it out."
            raise KeyedError(key, f"there is no key {name!r}. {hint}")
    for name in required:
        if name not in table:
            raise KeyedError(key, f"the key {name!r} is missing. Add it.")


def as_table(key: str, value: Any) -> dict[str, Any]:
    """Return a copy of a value that must be a table."""
    if not isinstance(value, dict):
        raise KeyedError(key, f"{show(value)} is not valid. Write a table: [{key}] and its keys.")
    return dict(value)


def choose(key: str, value: Any, choices: Mapping[str, Any]) -> Any:
    """Return the choice that a value names."""
    if not isinstance(value, str) or value not in choices:
        hint = did_you_mean(str(value).lower(), choices)
        raise KeyedError(key, f"{show(value)} is not known. {hint}")
    return choices[value]


def validate(key: str, table: dict[str, Any], model: type[Model]) -> Model:
    """Return a table as a pydantic model."""
    fields = model.model_fields
    check_keys(key, table, fields, [name for name in fields if fields[name].is_required()])
    try:
        return model.model_validate(table)
    except ValidationError as error:
        first = error.errors()[0]
        reason = first["msg"].removeprefix("Value error, ")
        if not first["loc"]:
            raise KeyedError(key, f"{reason}.") from None
        name = str(first["loc"][0])
        if first["type"].endswith("_type"):
            raise wrong_type(f"{key}.{name}", table[name], fields[name].annotation) from None
        raise KeyedError(f"{key}.{name}", f"{show(table[name])} is not valid. {reason}.") from None


def wrong_type(key: str, value: Any, annotation: Any) -> KeyedError:
    """Return the error for a value that does not fit its annotation."""
    choices = [
        str(choice)
        for member in members(annotation)
        if typing.get_origin(member) is Literal
        for choice in typing.get_args(member)
    ]
    if choices and isinstance(value, str):
        return KeyedError(key, f"{show(value)} is not valid. {did_you_mean(value, choices)}")
    return KeyedError(key, f"{show(value)} is not valid. Give {_describe(annotation)}.")


def members(annotation: Any) -> tuple[Any, ...]:
    """Return the alternatives of a union, less None, which TOML cannot write."""
    if typing.get_origin(annotation) in (typing.Union, types.UnionType):
        return tuple(member for member in typing.get_args(annotation) if member is not type(None))
    return (annotation,)


def show(value: Any) -> str:
    """Return a value roughly as TOML writes it, cut short."""
    text = json.dumps(value, default=str, ensure_ascii=False)
    return text if len(text) <= 60 else text[:57] + "..."


def _describe(annotation: Any) -> str:
    return ", or ".join(dict.fromkeys(map(_describe_member, members(annotation))))


def _describe_member(member: Any) -> str:
    origin, arguments = typing.get_origin(member) or member, typing.get_args(member)
    if origin is Literal:
        return " or ".join(map(show, arguments))
    if origin is tuple and ... not in arguments:
        return f"a list of {len(arguments)} values"
    if origin in (list, tuple, Sequence):
        return f"a list [...] whose items are each {_describe(arguments[0])}"
    if origin in (dict, Mapping):
        return f"a table whose values are each {_describe(arguments[1])}"
    return _KINDS.get(origin, "a value" if origin is Any else _KINDS[str])
