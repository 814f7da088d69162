"""Reading earlier calls as they were made: from runs, and from the ensembles of PEST++."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from fes_mpi.analysis.quantities import chain_shape, element_names, forecast_shapes, whole_spacing
from fes_mpi.core.arrays import Floats, NamedArrays
from fes_mpi.core.errors import InputError
from fes_mpi.driver.reusing.keeping import answered, by_name, value_bytes
from fes_mpi.formats.ensembles import find_ensembles, pair_ensembles, read_ensemble
from fes_mpi.mcmc import migration
from fes_mpi.model.calls import MOST_BYTES
from fes_mpi.model.forecasts import PREFIX, shapes_in
from fes_mpi.model.likelihoods import GaussianNoise, Likelihood, StudentTNoise
from fes_mpi.model.observations import Observations
from fes_mpi.model.problem import Problem
from fes_mpi.solvers.parameter_values import labels
from fes_mpi.storage.files import CHAIN
from fes_mpi.storage.fingerprint import differences, fingerprint
from fes_mpi.storage.kept_calls import KeptCalls
from fes_mpi.storage.reader import StoredRun

_MOST_DRAWS = 4000  # of an exact chain


class Lot(NamedTuple):
    """Calls that had an answer. Each array has a row for each.

    Attributes
    ----------
    coordinates
        Those of the parameters whose prior is the same in the new problem.
    """

    predictions: Floats
    forecasts: NamedArrays
    coordinates: NamedArrays
    parameters: NamedArrays


@dataclass(frozen=True)
class Source:
    """The calls of a run or of a pair of ensembles. Its lots may overlap.

    Attributes
    ----------
    data
        What the predictions are of, if that is known.
    outputs, elements
        The names of the outputs that a forecast joins, and those of a vector's elements.
    failed
        How many further calls had no answer, where that is known.
    """

    name: str
    lots: list[Lot]
    data: Observations | None
    outputs: dict[str, list[str]] = field(default_factory=dict)
    elements: dict[str, list[str]] = field(default_factory=dict)
    failed: int = 0


def read_sources(paths: Sequence[Path], problem: Problem) -> Iterator[Source]:
    """Yield what `reuse` names: runs, control files, and ensembles in pairs."""
    rest = iter(paths)
    for path in rest:
        if not path.exists():
            raise InputError(f"reuse names {path}, which does not exist. Correct the path.")
        if path.is_dir() or path.name == CHAIN:
            yield _of_run(StoredRun(path, exact=True), problem)
        elif path.suffix.lower() == ".pst":
            if not (pairs := find_ensembles(path)):
                raise InputError(
                    f"There are no ensembles such as {path.stem}.0.par.csv and {path.stem}.0.obs."
                    f"csv beside {path}. Give reuse their files, the parameters' first."
                )
            yield from (_of_ensembles(*pair, problem) for pair in pairs.values())
        elif (outputs := next(rest, None)) and outputs.is_file():
            yield _of_ensembles(path, outputs, problem)
        else:
            raise InputError(
                f"reuse names the file {path}, and no file of outputs follows it. Give a run's "
                "folder, a PEST control file, or a parameter and then an observation ensemble."
            )


def _of_run(stored: StoredRun, problem: Problem) -> Source:
    if "predictions" not in stored.keys:
        raise InputError(
            f"The run in {stored.folder} has only log-likelihoods, and no predictions to learn "
            "from. Leave it out of reuse."
        )
    same, lots = _same_priors(stored, problem), []
    kept = KeptCalls.read(stored.folder, stored.setup.run_id)
    if kept:
        older = len(kept.predictions) - len(next(iter(kept.parameters.values())))
        for rows, values in ((slice(older), {}), (slice(older, None), kept.parameters)):
            forecasts = {name: each[rows] for name, each in kept.forecasts.items()}
            coordinates = {name: kept.coordinates[name][rows] for name in same}
            lots.append(Lot(kept.predictions[rows], forecasts, coordinates, values))
    lots += _of_checkpoint(stored, problem, same, kept.made if kept else 0)
    lots += _of_draws(stored, problem)
    if not (lots := [lot for lot in lots if len(lot.predictions)]):
        raise InputError(
            f"The run in {stored.folder} has kept no calls that this prior can use. One that was "
            "stopped in warm-up serves only under its own prior, and only from its first "
            "checkpoint of method 'informed' on. Resume it first, or leave it out of reuse."
        )
    data = Observations.restored(stored.likelihood) if "data" in stored.likelihood else None
    outputs = kept.outputs if kept else {}
    return Source(str(stored.folder), lots, data, outputs, element_names(stored))


def _same_priors(stored: StoredRun, problem: Problem) -> list[str]:
    """Return the parameters whose coordinates mean in the problem what they did in the run."""
    space, old = problem.space, stored.setup.fingerprint
    same: list[str] = []
    for name in space.sampled:  # The scalars come first, as fields may read them.
        prior, part = space.priors[name], f"prior of {name}"
        if part not in old or any(differences(old, fingerprint({part: prior.definition()}))):
            continue
        # Another machine may have found other modes for the same covariance.
        own = space.fields[name].stored_arrays() if name in space.fields else {}
        basis = stored.field_arrays(name, only=tuple(own))
        if set(prior.reads) <= set(same) and all(
            key in basis and basis[key].shape == array.shape and _is_close(basis[key], array)
            for key, array in own.items()
        ):
            same.append(name)
    return same


def _is_close(old: np.ndarray, new: np.ndarray) -> bool:
    size = np.abs(np.nan_to_num(new, posinf=0, neginf=0), dtype=float).max(initial=0)
    return np.allclose(old, new, rtol=0, atol=1e-9 * size, equal_nan=True)


def _of_checkpoint(stored: StoredRun, problem: Problem, same: list[str], known: int) -> list[Lot]:
    """Return the record of a run in warm-up, if it has more than `known` calls."""
    space, noise = problem.space, stored.likelihood
    if not (stored.last and "data" in noise and [*stored.scalars, *stored.fields] == same):
        return []
    tuning, shapes = stored.tuning(archive=True), shapes_in(stored.last.series)
    observed, record = ~np.isnan(noise["data"]), migration.raw_calls_in(tuning)
    # Released runs kept residuals, from which limits and levels by group leave no way back.
    may_be_released = noise["noise"] in ("gaussian", "student-t") and not record.lots
    if may_be_released and same == space.sampled and not noise.keys() & {"limits", "levels"}:
        old = problem.replacing(likelihood=_whitening(noise))
        record = migration.calls_in(tuning, old, sum(map(math.prod, shapes.values())))
    if record.made <= known or (calls := answered(record)) is None:
        return []
    predictions = calls.predictions
    if predictions.shape[1] < len(observed):
        predictions = np.full((len(calls), len(observed)), np.nan)
        predictions[:, observed] = calls.predictions
    ends = np.cumsum([space.priors[name].size for name in same])
    coordinates = dict(zip(same, np.hsplit(calls.z, ends[:-1]), strict=True))
    return [Lot(predictions, by_name(calls.forecasts, shapes), coordinates, {})]


def _whitening(noise: dict[str, np.ndarray]) -> Likelihood:
    """Return a likelihood of the present data that has a stored one's residuals."""
    data, size = noise["data"][~np.isnan(noise["data"])], noise.get("sd", noise.get("scale"))
    size = np.ones(len(data)) if isinstance(size, str) else size
    if "dof" in noise:
        return StudentTNoise(data, size, dof=float(noise["dof"]))
    return GaussianNoise(data, size, covariance=noise.get("covariance"))


def _of_draws(stored: StoredRun, problem: Problem) -> list[Lot]:
    """Return some draws of the exact chain, which are calls too."""
    (length, walkers), spacing = chain_shape(stored), whole_spacing(stored)
    most = min(_MOST_DRAWS, MOST_BYTES // value_bytes(problem.space))
    if not (whole := range(0, length, spacing)):
        return []
    draws = whole[:: -max(len(whole) * walkers // max(most, 1), 1)][: max(most // walkers, 1)]

    def read(key: str) -> Floats:
        series, per_row = stored.series(key), stored.setup.draws_per_row(key)
        rows = (draw // per_row for draw in reversed(draws))
        return np.concatenate([series.read(row, row + 1)[0] for row in rows])

    forecasts = {name: read(PREFIX + name) for name in forecast_shapes(stored)}
    values = {name: read(f"parameters/{name}") for name in (*stored.scalars, *stored.fields)}
    return [Lot(read("predictions"), forecasts, {}, values)]


def _of_ensembles(parameters_file: Path, outputs_file: Path, problem: Problem) -> Source:
    space, noise = problem.space, problem.likelihood
    assert isinstance(noise, Likelihood)
    if not noise.observations.names:
        raise InputError(
            f"The columns of {outputs_file} are matched with the data by name. Give the data names."
        )
    needed = {name: _labels(problem, name) for name in space.sampled}
    every = [label for own in needed.values() for label in own]
    ensemble = read_ensemble(parameters_file, every)
    # A scalar may be new, as a noise level is. The translation knows which.
    known = set(ensemble.names)
    needed = {n: own for n, own in needed.items() if n in space.fields or own[0] in known}
    given = ensemble.complete([label for own in needed.values() for label in own])
    names = [name.lower() for name in noise.observations.names]
    outputs = read_ensemble(outputs_file, names)
    whole = outputs.complete(np.compress(noise.observed, names).tolist())
    pair = pair_ensembles(given, outputs.rows(whole.realisations))

    values, count = {}, len(pair.outputs.values)
    columns = np.hsplit(pair.parameters.values, np.cumsum(list(map(len, needed.values())))[:-1])
    for name, own in zip(needed, columns, strict=True):
        prior = space.priors[name]
        values[name] = np.full((count, *prior.shape), np.nan)
        cells = slice(None) if prior.active is None else prior.active.ravel()
        values[name].reshape(count, -1)[:, cells] = own
    asked = [*noise.observations.names, *(x for each in problem.forecasts for x in each.outputs)]
    spelling = {name.lower(): name for name in asked}
    spelled = tuple(spelling.get(name, name) for name in outputs.names)
    return Source(
        f"{parameters_file} with {outputs_file.name}",
        [Lot(pair.outputs.values, {}, {}, values)],
        Observations(np.full(len(spelled), np.nan), spelled),
        failed=len({*ensemble.realisations, *outputs.realisations}) - count,
    )


def _labels(problem: Problem, name: str) -> list[str]:
    """Return the names of a parameter's active values, as templates and exports have them."""
    prior = problem.space.priors[name]
    every = [label.lower() for label in prior.names or labels({name: np.empty(prior.shape)}, {})]
    return every if prior.active is None else np.compress(prior.active.ravel(), every).tolist()
