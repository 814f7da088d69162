"""A run as one table, with a row for each draw of each walker and a column for each name."""

import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from fes_mpi.analysis import streaming
from fes_mpi.analysis.export import atomically
from fes_mpi.analysis.quantities import (
    chain_shape,
    flat_labels,
    forecast_shapes,
    observation_names,
    parameter_labels,
    parameter_names,
    require_draws,
    whole_spacing,
)
from fes_mpi.analysis.spread import spread_draws
from fes_mpi.analysis.words import name_of
from fes_mpi.core import checks
from fes_mpi.formats.spreadsheet import warn_if_too_large, write_table
from fes_mpi.model.forecasts import PREFIX
from fes_mpi.storage.reader import StoredRun


class _Block(NamedTuple):
    """Rows of the table that are read together."""

    draws: range
    walkers: range


def export_csv(
    stored: StoredRun,
    path: str | Path,
    *,
    draws: int | None = None,
    fields: bool = True,
    overwrite: bool = False,
) -> Path:
    """Write parameters, forecasts and predictions by name.

    Parameters
    ----------
    draws
        Write only so many well-spread rows: those that `predict` takes.
    fields
        Include fields and vectors, and then only the draws that keep them.
    """
    require_draws(stored)
    columns = dict(_columns(stored, fields))
    labels = (label for each in columns.values() for label in each)
    header = distinct(["draw", "walker", *["approximate"] * bool(stored.approximation), *labels])
    length, walkers = chain_shape(stored)
    kept = range(0, length, whole_spacing(stored) if fields else 1)
    if draws is None:
        step = max(1, streaming.CHUNK_VALUES // (len(header) * walkers)) if kept.step == 1 else 1
        blocks = [_Block(kept[i : i + step], range(walkers)) for i in range(0, len(kept), step)]
    else:
        chosen = spread_draws(len(kept), walkers, checks.whole_number(draws, "draws", least=1))
        pairs = np.transpose(chosen).tolist()
        blocks = [_Block(kept[row : row + 1], range(each, each + 1)) for row, each in pairs]
    with atomically(Path(path), overwrite) as temporary:
        rows = (row for block in blocks for row in _rows(stored, list(columns), block))
        write_table(temporary, header, rows)
    count = draws or len(kept) * walkers
    warn_if_too_large(Path(path), count, len(header), "Use --draws or --no-fields for less.")
    return Path(path)


def distinct(labels: Sequence[str]) -> list[str]:
    """Return the labels, with underscores after any that an earlier one has taken."""
    taken: dict[str, None] = {}
    for label in labels:
        while label in taken:
            label += "_"
        taken[label] = None
    return list(taken)


def _columns(stored: StoredRun, fields: bool) -> Iterator[tuple[str, list[str]]]:
    yield "log_likelihood", ["log_likelihood"]
    taken = set()
    for name in parameter_names(stored):
        if fields or not stored.series(f"parameters/{name}").shape[2:]:
            taken.add(name)
            yield f"parameters/{name}", parameter_labels(stored, name)
    for name, shape in forecast_shapes(stored).items():
        taken.add(name)
        yield PREFIX + name, flat_labels(name, shape)
    if "predictions" in stored.keys:
        names = observation_names(stored)
        labels = [name_of(i, names) for i in range(stored.series("predictions").shape[2])]
        yield "predictions", [x if names and x not in taken else f"prediction {x}" for x in labels]


def _rows(stored: StoredRun, keys: list[str], block: _Block) -> Iterator[list[float]]:
    parts, walkers = [], slice(block.walkers.start, block.walkers.stop)
    for key in keys:
        first = block.draws[0] // stored.setup.draws_per_row(key)
        values = stored.series(key).read(first, first + len(block.draws), walkers)
        parts.append(values.reshape(math.prod(values.shape[:2]), -1))
    places = ((draw, walker) for draw in block.draws for walker in block.walkers)
    for place, row in zip(places, np.hstack(parts), strict=True):
        yield [*place, *[1] * bool(stored.approximation), *row.tolist()]
