"""Draws as the parameter and observation ensembles of PEST++ and pyemu."""

import csv
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from fes_mpi.analysis.export import atomically
from fes_mpi.analysis.provenance import NOT_SOLVED, solved_points
from fes_mpi.analysis.quantities import (
    chain_shape,
    element_names,
    forecast_shapes,
    observation_names,
    parameter_names,
    require_draws,
    whole_spacing,
)
from fes_mpi.analysis.spread import spread_draws
from fes_mpi.core.errors import InputError
from fes_mpi.formats.spreadsheet import warn_of_formulas
from fes_mpi.model.forecasts import PREFIX
from fes_mpi.solvers import parameter_values
from fes_mpi.storage.reader import StoredRun

#: As PEST++ names its own.
SUFFIXES = (".par.csv", ".obs.csv")
DEFAULT_DRAWS = 500


def export_ensemble(
    stored: StoredRun, path: Path, *, draws: int | None = None, overwrite: bool = False
) -> Path:
    """Write the ensemble that the suffix names. Rows of one name are one draw in both kinds.

    Of an approximate answer, it holds the points that the solver computed.
    """
    require_draws(stored)
    is_of_parameters = path.name.lower().endswith(SUFFIXES[0])
    if not (solved := stored.solved()) and not is_of_parameters:
        raise InputError(f"An observation ensemble holds the solver's outputs. {NOT_SOLVED}")
    stored = solved or stored
    columns = dict(_parameters(stored) if is_of_parameters else _observations(stored))
    header = [label.lower() for labels in columns.values() for label in labels]
    if len(set(header)) < len(header):
        raise InputError("Some of this run's names are the same to PEST. Export a plain .csv file.")
    (length, walkers), spacing = chain_shape(stored), whole_spacing(stored)
    rows = len(range(0, length, spacing))
    chosen = spread_draws(rows, walkers, draws or min(DEFAULT_DRAWS, rows * walkers))
    with (
        atomically(path, overwrite) as temporary,
        temporary.open("w", encoding="utf-8", newline="") as file,
    ):
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(["real_name", *header])
        for number, (row, walker) in enumerate(np.transpose(chosen).tolist()):
            values: list[float | str] = [
                f"approximate_{number}" if stored.approximation else number
            ]
            for key in columns:
                at = row * spacing // stored.setup.draws_per_row(key)
                values += (
                    stored.series(key).read(at, at + 1, slice(walker, walker + 1)).ravel().tolist()
                )
            writer.writerow(values)
    warn_of_formulas(path, header)
    return path


def origin_of_ensemble(stored: StoredRun, draws: int | None = None) -> str:
    """Return a sentence on what the ensemble of an approximate answer holds."""
    if not (solved := stored.solved()):
        return NOT_SOLVED
    count = draws or min(DEFAULT_DRAWS, solved.columns)
    share = "all" if count == solved.columns else f"{count:,}"
    return f"The ensemble holds {share} of {solved_points(solved)}."


def _parameters(stored: StoredRun) -> Iterator[tuple[str, list[str]]]:
    named = element_names(stored)
    for name in parameter_names(stored):
        yield (key := f"parameters/{name}"), named.get(name) or _as_in_templates(stored, key, name)


def _observations(stored: StoredRun) -> Iterator[tuple[str, list[str]]]:
    if not (names := observation_names(stored)):
        raise InputError("An observation ensemble needs data with names. Export a plain .csv file.")
    yield "predictions", list(names)
    known = {name.lower() for name in names}
    for name in forecast_shapes(stored):
        if name.lower() not in known:
            yield PREFIX + name, _as_in_templates(stored, PREFIX + name, name)


def _as_in_templates(stored: StoredRun, key: str, name: str) -> list[str]:
    return parameter_values.labels({name: np.empty(stored.series(key).shape[2:])}, {})
