"""The ``[coarse]`` table."""

from typing import Any

from fes_mpi.config.keys import KeyedError, as_table
from fes_mpi.config.models import read_solver
from fes_mpi.config.values import Values

_KEY = "coarse"
_OWN_KEYS = ("cost", "grids")


def read_coarse(table: Any, values: Values) -> dict[str, Any]:
    """Return the arguments of `Problem` that the table gives."""
    table, arguments = as_table(_KEY, table), {}
    for name in _OWN_KEYS:
        # The name that Python has for it serves too.
        given = [key for key in (name, f"coarse_{name}") if key in table]
        if given:
            arguments[f"coarse_{name}"] = table.pop(given[0])
    solver, options = read_solver(_KEY, table, values, _OWN_KEYS)
    for name in options:
        raise KeyedError(f"{_KEY}.{name}", "the fine solver's table says that for both. Move it.")
    if "coarse_grids" in arguments:
        grids = as_table(f"{_KEY}.grids", arguments["coarse_grids"])
        arguments["coarse_grids"] = {
            name: _grid(f"{_KEY}.grids.{name}", grid, values) for name, grid in grids.items()
        }
    return {"coarse": solver, **arguments}


def _grid(key: str, value: Any, values: Values) -> Any:
    if isinstance(value, dict) and value.keys() == {"function"}:
        return values.function(f"{key}.function", value["function"])
    return values.array(key, value)
