"""The ``[forward]``, ``[log_likelihood]`` and ``[likelihood]`` tables."""

import inspect
from collections.abc import Callable, Collection
from functools import partial
from typing import Any

from fes_mpi.config.calls import call, check_user_call, typed
from fes_mpi.config.keys import KeyedError, as_table, blame, check_keys, choose
from fes_mpi.config.noise_table import read_noise
from fes_mpi.config.values import Values, is_object
from fes_mpi.model.forecasts import Forecasts
from fes_mpi.solvers import (
    CommandSolver,
    DakotaSolver,
    InputFile,
    OutputFile,
    PersistentSolver,
    PestInstructions,
    PestTemplate,
    UMBridgeSolver,
)

SOLVERS = {
    "command": CommandSolver,
    "dakota": DakotaSolver,
    "persistent": PersistentSolver,
    "umbridge": UMBridgeSolver,
}
OPTIONS = {"vectorized": bool, "forecasts": Forecasts}
#: For each argument that lists files: the plain kind, and the key that marks the PEST kind.
FILES = {
    "inputs": (InputFile, "template", PestTemplate),
    "outputs": (OutputFile, "instructions", PestInstructions),
}


def read_solver(
    key: str, table: Any, values: Values, also_known: Collection[str] = ()
) -> tuple[Callable[..., Any], dict[str, Any]]:
    """Return the solver that a table describes, and the problem's options that stand in it.

    `also_known` are keys that the caller has taken out, to suggest for a misspelt one.
    """
    table = as_table(key, table)
    options = {
        name: typed(f"{key}.{name}", table.pop(name), annotation)
        for name, annotation in OPTIONS.items()
        if name in table
    }
    if "function" in table:
        return _user_callable(key, table, values, 1, [*OPTIONS, *also_known]), options
    if not table.keys() & {"type", "command", "url"}:
        known = [name for kind in SOLVERS.values() for name in inspect.signature(kind).parameters]
        check_keys(
            key, table, dict.fromkeys(["function", "arguments", "type", *known, *also_known])
        )
        raise KeyedError(key, 'give function = "file.py:name", command = ["./solver"] or a url.')
    default = "umbridge" if "url" in table else "command"
    kind = choose(f"{key}.type", table.pop("type", default), SOLVERS)
    if "base" in inspect.signature(kind).parameters:
        table["base"] = str(values.path(f"{key}.base", table.get("base", ".")))
    readers = {name: partial(_files, name, values) for name in FILES}
    return call(
        kind, key, table, values, readers=readers, also_known=["type", "forecasts", *also_known]
    ), options


def read_likelihood(table: Any, scalars: list[str], values: Values) -> Callable[..., Any]:
    """Return the noise model, or the user's function of predictions and parameters."""
    key = "likelihood"
    table = as_table(key, table)
    if "function" in table:
        return _user_callable(key, table, values, 2, [])
    return read_noise(table, scalars, values)


def _user_callable(
    key: str, table: dict[str, Any], values: Values, positional: int, also_known: list[str]
) -> Callable[..., Any]:
    """Return a function with its `arguments` bound, or an instance of a class built from them."""
    check_keys(key, table, ["function", "arguments", *also_known])
    found = values.function(f"{key}.function", table["function"])
    arguments = {
        name: values.untyped(f"{key}.arguments.{name}", value)
        for name, value in as_table(f"{key}.arguments", table.get("arguments", {})).items()
    }
    if inspect.isclass(found):
        check_user_call(key, found, 0, arguments)
        with blame(key):
            instance = found(**arguments)
        if not callable(instance):
            raise KeyedError(f"{key}.function", f"give the class {found.__name__} a __call__.")
        return instance
    check_user_call(key, found, positional, arguments)
    if not arguments:
        return found
    bound = partial(found, **arguments)
    vars(bound).update({n: getattr(found, n) for n in ("setup", "close") if hasattr(found, n)})
    return bound


def _files(argument: str, values: Values, key: str, value: Any) -> Any:
    if isinstance(value, list):
        return [_files(argument, values, f"{key}[{i}]", item) for i, item in enumerate(value, 1)]
    if is_object(value):
        return values.object(key, value)
    table = {"path": value} if isinstance(value, str) else as_table(key, value)
    plain, mark, pest = FILES[argument]
    return call(pest if mark in table else plain, key, table, values, also_known=[mark])
