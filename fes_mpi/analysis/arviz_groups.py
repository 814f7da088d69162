"""A run laid out in ArviZ's groups, as variables that are read only when they are written."""

import json
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fes_mpi.analysis.facies import facies_of, type_names
from fes_mpi.analysis.noise import Noise, noise_of
from fes_mpi.analysis.quantities import (
    chain_shape,
    field_points,
    forecast_shapes,
    observations_of,
    parameter_names,
    tied_scalars,
)
from fes_mpi.analysis.stored_priors import names_of
from fes_mpi.analysis.streaming import Chunk, Series, chunks
from fes_mpi.core.arrays import Floats
from fes_mpi.core.version import VERSION
from fes_mpi.model.forecasts import PREFIX
from fes_mpi.storage.reader import StoredRun


@dataclass(frozen=True)
class Variable:
    """Values with named dimensions; ``copy_to(target)`` assigns them to slices of `target`."""

    dims: tuple[str, ...]
    shape: tuple[int, ...]
    copy_to: Callable[[Any], None]
    is_text: bool = False

    @property
    def nbytes(self) -> int:
        """The size in memory, and in a file."""
        return 8 * math.prod(self.shape)


@dataclass
class Group:
    """Variables that share dimensions. A dimension counts from 0 unless `labels` has it."""

    variables: dict[str, Variable] = field(default_factory=dict)
    labels: dict[str, NDArray[Any]] = field(default_factory=dict)

    @property
    def coordinates(self) -> dict[str, NDArray[Any]]:
        """The coordinate of every dimension in use."""
        return {
            dim: self.labels.get(dim, np.arange(size))
            for variable in self.variables.values()
            for dim, size in zip(variable.dims, variable.shape, strict=True)
        }


def groups_of(stored: StoredRun, *, fields: bool = True) -> dict[str, Group]:
    """Return the groups that the run has something for. A walker is a chain."""
    groups = {
        **_parameters(stored, fields),
        **_observations(stored),
        "forecasts": _forecasts(stored),
        "sample_stats": Group(dict(_sample_stats(stored))),
    }
    return {name: group for name, group in groups.items() if group.variables}


def attributes_of(stored: StoredRun) -> dict[str, str | float]:
    """Return how the run was made, as attributes that NetCDF can hold."""
    progress = stored.progress
    return {
        **_marks(stored),
        "inference_library": "fes_mpi",
        "inference_library_version": VERSION,
        "comment": "Each chain is a walker of one ensemble, so the chains are not independent.",
        "settings": json.dumps(stored.settings),
        "versions": json.dumps(stored.versions),
        "notes": json.dumps(stored.notes),
        "solver_failures": json.dumps(dict(progress.failures)),
        "solver_calls": int(progress.solver_calls),
        "warmup_calls": int(progress.warmup_calls),
        "coarse_calls": int(progress.coarse_calls),
        "tuning_steps": int(progress.warmup_iterations),
    }


def _marks(stored: StoredRun) -> dict[str, str | float]:
    if not (facts := stored.approximation):
        return {}
    return {
        "status": "approximate",
        "approximate_mean_error": facts.mean_error,
        "approximate_sd_error": facts.sd_error,
        "approximate_output_error": facts.output_error,
        "approximate_source": facts.source,
    }


def _parameters(stored: StoredRun, with_fields: bool) -> dict[str, Group]:
    posterior, thinned, constant = Group(), Group(), Group()
    taken = {"chain", "draw"}

    def free(name: str) -> str:
        while name in taken:
            name += "_"
        taken.add(name)
        return name

    # The user's names have the first pick.
    names = {name: free(name) for name in parameter_names(stored)}
    for name in [*stored.scalars, *tied_scalars(stored)]:
        posterior.variables[names[name]] = _from_series(stored.series(f"parameters/{name}"))
    field_thin = stored.settings["field_thin"]
    thinned.labels["draw"] = np.arange(0, chain_shape(stored)[0], field_thin)
    for name, shape in stored.fields.items():
        dims = [free(f"{name}_dim_{axis}") for axis in range(len(shape))]
        if with_fields:
            group = posterior if field_thin == 1 else thinned
            group.variables[names[name]] = _from_series(stored.series(f"parameters/{name}"), *dims)
            for each in facies_of(stored, name):
                for kind, key in ("parameters", names[each]), ("facies", free(f"{each}_type")):
                    group.variables[key] = _from_series(stored.series(f"{kind}/{each}"), *dims)
                types = _from_array(np.array(type_names(stored, each)), free(f"{each}_type_number"))
                constant.variables[free(f"{each}_type_names")] = types
            if len(shape) == 1 and (elements := names_of(stored, name)):
                group.labels[dims[0]] = np.array(elements)
            if (points := field_points(stored, name)) is not None:
                located = _from_array(points.reshape(*shape, -1), *dims, free(f"{name}_axis"))
                constant.variables[free(f"{name}_points")] = located
        modes, mode_dim = stored.series(f"coefficients/{name}"), free(f"{name}_mode")
        posterior.variables[free(f"{name}_coefficients")] = _from_series(modes, mode_dim)
        posterior.labels[mode_dim] = np.arange(1, modes.shape[2] + 1)
    return {"posterior": posterior, "posterior_fields": thinned, "constant_data": constant}


def _observations(stored: StoredRun) -> dict[str, Group]:
    """ArviZ compares these groups datum by datum, so only `predictions` has those left out."""
    described, noise = observations_of(stored), noise_of(stored.likelihood)
    names = np.array(described.names) if described and described.names else None
    groups = {}
    series = stored.series("predictions") if "predictions" in stored.keys else None
    if series is not None:
        labels = {} if names is None else {"observation": names}
        groups["predictions"] = Group({"data": _from_series(series, "observation")}, labels)
    if described is None or noise is None:
        return groups
    present = np.flatnonzero(noise.observed)
    labels = {"observation": present if names is None else names[present]}
    times = described.times
    columns = {
        "data": noise.data,
        "time": times.astype(str) if times is not None and times.dtype.kind == "M" else times,
        "coordinates": described.coordinates,
        "group": np.array(described.groups) if described.groups else None,
    }
    observed = {
        key: _from_array(column[present], *("observation", "axis")[: column.ndim])
        for key, column in columns.items()
        if column is not None
    }
    groups["observed_data"] = Group(observed, labels)
    derived = {"posterior_predictive": lambda *given: noise.added_to(*given)[:, present]}
    # Approximate draws would be validated by the surrogate's predictions, and not the solver's.
    if not stored.approximation:
        derived["log_likelihood"] = noise.log_densities
    for name, method in derived.items():
        if series is not None:
            rows = _with_levels(stored, noise, method)
            variable = _from_series(series, "observation", rows=rows, shape=present.shape)
            groups[name] = Group({"data": variable}, labels)
    return groups


def _forecasts(stored: StoredRun) -> Group:
    group, shapes = Group(), forecast_shapes(stored)
    for name, shape in shapes.items():
        dims = [f"{name}_dim_{axis}" for axis in range(len(shape))]
        key = name + "_" * (name in ("chain", "draw"))
        group.variables[key] = _from_series(stored.series(PREFIX + name), *dims)
    return group


def _with_levels(
    stored: StoredRun, noise: Noise, method: Callable[[Floats, Floats | None], Floats]
) -> Callable[[Chunk], Floats]:
    """Give a method of the noise a chunk of predictions, with the noise levels of its draws."""

    def apply(chunk: Chunk) -> Floats:
        where = chunk.draws.start, chunk.draws.stop, chunk.walkers
        levels = [stored.series(f"parameters/{n}").read(*where).ravel() for n in noise.parameters]
        return method(chunk.rows, np.column_stack(levels) if levels else None)

    return apply


def _sample_stats(stored: StoredRun) -> Iterator[tuple[str, Variable]]:
    # To ArviZ, plain "log_likelihood" means one term for each observation.
    yield "total_log_likelihood", _from_series(stored.series("log_likelihood"))
    if stored.approximation:  # Its columns are not the walkers that made the moves.
        return
    for move, counts in stored.move_counts().items():
        proposed, accepted = counts.T
        rate = accepted / np.where(proposed > 0, proposed, np.nan)
        yield f"acceptance_rate_{move}", _from_array(rate, "chain")


def _from_series(
    series: Series,
    *dims: str,
    rows: Callable[[Chunk], NDArray[Any]] = lambda chunk: chunk.rows,
    shape: tuple[int, ...] | None = None,
) -> Variable:
    (draws, walkers), shape = series.shape[:2], shape or series.shape[2:]

    def copy_to(target: Any) -> None:
        for chunk in chunks(series):
            values = rows(chunk).reshape(*chunk.values.shape[:2], *shape)
            target[chunk.walkers, chunk.draws] = values.swapaxes(0, 1)

    return Variable(("chain", "draw", *dims), (walkers, draws, *shape), copy_to)


def _from_array(values: NDArray[Any], *dims: str) -> Variable:
    def copy_to(target: Any) -> None:
        target[...] = values.astype(object) if is_text else values

    is_text = values.dtype.kind == "U"
    return Variable(dims, values.shape, copy_to, is_text)
