"""The config of `fes-mpi predict`: a ``[forward]`` table, alone or in a copy of a run's config."""

from pathlib import Path
from typing import Any

from fes_mpi.config.keys import KeyedError, as_table, check_keys
from fes_mpi.config.loader import TABLES, built_from
from fes_mpi.config.models import read_solver
from fes_mpi.config.values import Values
from fes_mpi.core.labels import listed


def load_scenario(path: str | Path) -> tuple[dict[str, Any], list[str]]:
    """Return the arguments of `fes_mpi.predict` that a config gives, and notes for the user."""
    return built_from(path, _arguments)


def _arguments(tables: dict[str, Any], values: Values) -> tuple[dict[str, Any], list[str]]:
    check_keys("", tables, TABLES)
    if "forward" not in tables:
        raise KeyedError("forward", "this table is missing. Add it, with the solver to call.")
    solver, options = read_solver("forward", tables["forward"], values)
    fixed = {}
    # A prior is the run's affair, but a constant may be what makes the scenario.
    for name, table in as_table("parameters", tables.get("parameters", {})).items():
        if "value" in as_table(key := f"parameters.{name}", table):
            check_keys(key, table, ["value"])
            fixed[name] = values.array(f"{key}.value", table["value"])
    if priors := [name for name in tables.get("parameters", {}) if name not in fixed]:
        values.notes.append(
            f"The tables of {listed(priors)} are not read: the run gives their values."
        )
    ranks = as_table("sample", tables.get("sample", {})).get("ranks_per_solver", 1)
    return {"forward": solver, "fixed": fixed, "ranks_per_solver": ranks, **options}, values.notes
