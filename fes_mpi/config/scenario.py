"""The config of `fes-mpi predict`: a ``[forward]`` table, alone or in a copy of a run's config."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from fes_mpi.analysis.quantities import parameter_names
from fes_mpi.config.keys import KeyedError, as_table, check_keys
from fes_mpi.config.loader import TABLES, built_from
from fes_mpi.config.models import read_likelihood, read_solver
from fes_mpi.config.parameters import read_prior
from fes_mpi.config.values import Values
from fes_mpi.core.arrays import Definition
from fes_mpi.model.likelihoods import Likelihood
from fes_mpi.priors import Facies, Prior, Vector
from fes_mpi.priors.derived import Constant
from fes_mpi.storage.fingerprint import changed_entries, differences, fingerprint
from fes_mpi.storage.reader import StoredRun


def load_scenario(path: str | Path, stored: StoredRun) -> tuple[dict[str, Any], list[str]]:
    """Return the arguments of `fes_mpi.predict` that a config gives, and notes for the user."""
    return built_from(path, partial(_arguments, stored))


def _arguments(
    stored: StoredRun, tables: dict[str, Any], values: Values
) -> tuple[dict[str, Any], list[str]]:
    check_keys("", tables, TABLES)
    if "forward" not in tables:
        raise KeyedError("forward", "this table is missing. Add it, with the solver to call.")
    if "log_likelihood" in tables:
        raise KeyedError("log_likelihood", "predict calls [forward] alone. Remove this table.")
    solver, options = read_solver("forward", tables["forward"], values)
    given = as_table("parameters", tables.get("parameters", {}))
    fixed: dict[str, Any] = {}
    named = replace(values, parameters=[*parameter_names(stored), *given])
    for name, table in given.items():
        fixed |= _fixed_by(stored, name, as_table(f"parameters.{name}", table), named)
    if "likelihood" in tables:
        _check_likelihood(stored, read_likelihood(tables["likelihood"], stored.scalars, values))
    ranks = as_table("sample", tables.get("sample", {})).get("ranks_per_solver", 1)
    return {"forward": solver, "fixed": fixed, "ranks_per_solver": ranks, **options}, values.notes


def _fixed_by(
    stored: StoredRun, name: str, table: dict[str, Any], values: Values
) -> dict[str, Any]:
    """The values that a parameter's table sets. All else in it must be as in the run."""
    key, part = f"parameters.{name}", f"prior of {name}"
    if "value" in table:
        check_keys(key, table, ["value"])
        return {name: values.array(f"{key}.value", table["value"])}
    if table.keys() == {"elements"} and isinstance(table["elements"], dict):
        entries = {
            each: entry.get("value") if isinstance(entry, dict) and len(entry) == 1 else entry
            for each, entry in table["elements"].items()
        }
        if all(isinstance(entry, int | float) for entry in entries.values()):
            return {f"{name}[{each}]": entry for each, entry in entries.items()}
    prior = read_prior(name, table, values)
    if isinstance(prior, Constant):
        return {name: prior.value}
    if part not in stored.setup.fingerprint:
        raise KeyedError(key, "the run has no draws of this. Give it a value, or sample anew.")
    definition = prior.definition()
    if not _changes(stored, part, definition):
        return {}
    fixed, followed = _constants(stored, name, prior)
    if changes := _changes(stored, part, definition, followed):
        raise KeyedError(
            key,
            f"this differs from the run's, whose draws predict takes: {'; '.join(changes)}. Undo "
            "that, give it a value, or sample anew.",
        )
    return fixed


def _constants(stored: StoredRun, name: str, prior: Prior) -> tuple[dict[str, Any], list[str]]:
    """The constants inside a prior, and the keys of its definition that they account for."""
    if isinstance(prior, Facies):
        given = {kind: prior.definition()[f"value of {kind}"] for kind in prior.types}
        fixed = {kind: value for kind, value in given.items() if np.asarray(value).dtype == float}
        return {f"{name}[{k}]": v for k, v in fixed.items()}, [f"value of {k}" for k in fixed]
    old = stored.field_arrays(name, only=("quantiles", "ties"))
    if not (isinstance(prior, Vector) and prior.names and old):
        return {}, []
    new = prior.description()
    then, now = old["quantiles"], new["quantiles"]
    if then.shape != now.shape:
        return {}, []
    varies = np.ptp(now, axis=1) > 0
    close = np.isclose(then, now, rtol=1e-9, atol=1e-9 * np.ptp(then, axis=1, keepdims=True))
    old_ties, new_ties = (
        [tie for tie in each.get("ties", np.empty(0)).tolist() if varies[int(tie[0])]]
        for each in (old, new)
    )
    if not close[varies].all() or close.all() or ("ties" in old and old_ties != new_ties):
        return {}, []
    fixed = {f"{name}[{prior.names[cell]}]": now[cell, 0] for cell in np.flatnonzero(~varies)}
    return fixed, ["distributions", *old.keys() & {"ties"}]


def _check_likelihood(stored: StoredRun, likelihood: Any) -> None:
    definition: Definition = {"kind": "a function of predictions"}
    if isinstance(likelihood, Likelihood):
        definition = likelihood.definition()
    changes = _changes(stored, "likelihood", definition)
    if changes := changes or list(changed_entries(stored.likelihood, definition)):
        raise KeyedError(
            "likelihood",
            f"this differs from the run's, whose draws predict takes: {'; '.join(changes)}. "
            "Remove the table, or sample anew.",
        )


def _changes(
    stored: StoredRun, part: str, definition: Definition, followed: list[str] | None = None
) -> list[str]:
    old, new = stored.setup.fingerprint[part], fingerprint({part: definition})[part]
    for key in old.keys() & new.keys():
        if key in (followed or ()):
            new[key] = old[key]
        elif "facies of" in old and isinstance(old[key], dict) and isinstance(new[key], dict):
            new[key]["shape"] = old[key]["shape"]  # The run gave it its field's.
    return list(differences({part: old}, {part: new}))
