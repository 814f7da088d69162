"""Ranking models of the same data by their evidence."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from fes_mpi.analysis.evidence import Evidence
from fes_mpi.analysis.noise import Noise
from fes_mpi.analysis.report import labelled
from fes_mpi.analysis.summary import evidence_of, plain
from fes_mpi.analysis.words import aligned, listing
from fes_mpi.core.arrays import Floats
from fes_mpi.core.errors import InputError
from fes_mpi.storage.reader import StoredRun

_HEADER = ["run", "log Z", "error", "difference", "error", "probability"]
_LEGEND = "The difference is the log Bayes factor against the first."
_EQUAL_ODDS = " Probabilities assume equal prior odds."
_CLEAR_LEAD = 2  # standard errors

Named = tuple[str, StoredRun]


@dataclass(frozen=True)
class Ranked:
    """A run's place in a comparison.

    Attributes
    ----------
    difference, difference_error
        Its `log_z` less that of the best run.
    probability
        Of its model among those compared, at equal prior odds. NaN if there is a warning.
    """

    run: str
    log_z: float
    error: float
    reliable: bool
    difference: float
    difference_error: float
    probability: float


@dataclass(frozen=True)
class Comparison:
    """Runs from the best to the worst, and reasons to distrust that. `str` gives the table."""

    ranking: list[Ranked]
    warnings: list[str]
    notes: list[str]

    def to_dict(self) -> dict[str, Any]:
        """Return everything as plain values for strict JSON: None stands for unknown."""
        return plain(self)

    def __repr__(self) -> str:
        table = aligned([_HEADER, *map(_row, self.ranking)], longest=math.inf)
        remarks = [("Warning", text) for text in self.warnings] + [("Note", n) for n in self.notes]
        legend = _LEGEND + _EQUAL_ODDS * (not self.warnings)
        return "\n".join([*table, legend, *[""] * bool(remarks), *labelled(remarks)])


def compare_runs(runs: Sequence[Named]) -> Comparison:
    """Rank runs, each with its name. Refuse those whose data are known to differ."""
    _check_distinct(runs)
    _check_same_data([run for run in runs if run[1].data is not None])
    found = {name: evidence_of(stored) for name, stored in runs}
    warnings = [
        *(f"{name}: {text}" for name, each in found.items() for text in each.warnings),
        *_on_constants(runs),
    ]
    names = sorted(found, key=lambda name: -np.fmax(found[name].log_z, -np.inf))
    shares = special.softmax([found[name].log_z for name in names])
    ranking = [
        _ranked(name, found[name], found[names[0]], math.nan if warnings else float(share))
        for name, share in zip(names, shares, strict=True)
    ]
    return Comparison(ranking, warnings, list(_notes(runs, ranking)))


def _ranked(name: str, own: Evidence, best: Evidence, probability: float) -> Ranked:
    apart = own.log_z - best.log_z, 0.0 if own is best else math.hypot(own.error, best.error)
    return Ranked(name, own.log_z, own.error, own.reliable, *apart, probability)


def _row(each: Ranked) -> list[str]:
    figures = each.log_z, max(each.error, 0.001), each.difference, each.difference_error
    probability = "-" if math.isnan(each.probability) else f"{each.probability:.3g}"
    return [each.run, *(f"{figure:.3f}" for figure in figures), probability]


def _check_distinct(runs: Sequence[Named]) -> None:
    if len(runs) < 2:
        raise InputError("Give at least two runs to compare. The summary has one run's evidence.")
    folders = [stored.folder.resolve() for _, stored in runs]
    for (name, _), folder in zip(runs, folders, strict=True):
        if folders.count(folder) > 1:
            raise InputError(f"The run {name} is given twice. Name each run once.")


def _check_same_data(runs: Sequence[Named]) -> None:
    for name, stored in runs[1:]:
        first, own = _measured(runs[0][1]), _measured(stored)
        if not _same(first, own):
            how = "Their values differ"
            if len(first) != len(own):
                how = f"They have {len(first):,} and {len(own):,} measured values"
            raise InputError(
                f"{runs[0][0]} and {name} are runs on different data, so their evidence cannot be "
                f"compared. {how}. Give every model the same observations, in the same units, and "
                "leave the same ones out."
            )


def _on_constants(runs: Sequence[Named]) -> Iterator[str]:
    if own := [name for name, stored in runs if stored.data is None]:
        yield (
            f"The likelihood of {listing(own)} is your own function, whose data and constants are "
            "unknown. The ranking holds only if each is the fully normalised density of the same "
            "data. The built-in noise models see to that."
        )
    limits = [_limits(stored) for _, stored in runs if stored.data is not None]
    if any(len(each) for each in limits) and not all(_same(limits[0], each) for each in limits):
        yield (
            "Some observations are limits, whose likelihood is no density, and the runs differ in "
            "those or sample their noise. Give all runs the same limits, with the same known noise."
        )


def _notes(runs: Sequence[Named], ranking: list[Ranked]) -> Iterator[str]:
    if close := [r.run for r in ranking[1:] if -r.difference < _CLEAR_LEAD * r.difference_error]:
        yield f"The lead of {ranking[0].run} over {listing(close)} is within the sampling error."
    if failing := [name for name, stored in runs if any(stored.progress.failures.values())]:
        yield (
            f"The solver failed at times in {listing(failing)}. Where it fails the likelihood "
            "counts as zero, which lowers the evidence."
        )


def _measured(stored: StoredRun) -> Floats:
    """The present observations that are no limits. Their order does not bear on the evidence."""
    assert stored.data is not None
    values = stored.data[~np.isnan(stored.data)]
    return np.sort(values[np.broadcast_to(stored.likelihood.get("limits", 0), values.shape) == 0])


def _limits(stored: StoredRun) -> Floats:
    """Each limit's value, side and largest log-likelihood, which is NaN if that is sampled."""
    noise = Noise(stored.likelihood)
    unknown = np.full((1, len(noise.parameters)), np.nan)
    heights = noise.log_densities(noise.data[np.newaxis], unknown)[0]
    rows = np.column_stack([noise.data[noise.observed], noise.sides, heights])[noise.sides != 0]
    return rows[np.lexsort(rows.T)]


def _same(first: Floats, second: Floats) -> bool:
    return first.shape == second.shape and np.allclose(first, second, rtol=1e-9, atol=0)
