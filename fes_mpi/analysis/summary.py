"""The diagnostics of a run, gathered with one reading of each series."""

import dataclasses
import math
from typing import Any

import numpy as np

from fes_mpi.analysis import convergence
from fes_mpi.analysis.diagnostics import Diagnostics, FieldMoments, RunFacts
from fes_mpi.analysis.digest import Digest
from fes_mpi.analysis.estimates import Estimate, estimate
from fes_mpi.analysis.fit_report import describe_fit
from fes_mpi.analysis.quantities import (
    acceptance_rates,
    calls_per_draw,
    chain_shape,
    method_of,
    tuned_number,
)
from fes_mpi.analysis.report import render
from fes_mpi.analysis.streaming import pointwise_moments
from fes_mpi.analysis.verdict import Verdict, judge
from fes_mpi.core.arrays import Flags, NamedArrays
from fes_mpi.storage.reader import StoredRun
from fes_mpi.storage.store import fallback_notice


class Summary(Diagnostics):
    """A run's `Diagnostics` with their verdict. `str` gives the text."""

    @property
    def verdict(self) -> Verdict:
        """Whether the results can be used, and what to change."""
        return judge(self)

    def to_dict(self) -> dict[str, Any]:
        """Return everything as plain values for strict JSON: None stands for unknown."""
        informed = self.informed and self.informed.to_dict()
        return _plain({**vars(self), "informed": informed, "verdict": self.verdict})

    def __repr__(self) -> str:
        return render(self, self.verdict)


@np.errstate(over="ignore", invalid="ignore")  # a variance that overflows is reported as unknown
def summarize(stored: StoredRun) -> Summary:
    """Diagnose a run, live or finished, in memory that does not grow with its length."""
    facts, learns = _facts(stored), method_of(stored).learns
    scalars, coefficients, fields, log_likelihood, stuck = {}, {}, {}, None, []
    if facts.draws:
        scalars = {name: _estimates(stored, f"parameters/{name}")[0] for name in stored.scalars}
        for name in stored.fields:
            coefficients[name] = _estimates(stored, f"coefficients/{name}")
            series = stored.series(f"parameters/{name}")
            fields[name] = FieldMoments(*pointwise_moments(series), draws=series.shape[0])
        digest = Digest(stored.series("log_likelihood"))
        (log_likelihood,) = _estimate_columns(stored, digest)
        stuck = np.flatnonzero(_stuck(digest, stored.move_counts(), learns)).tolist()
    data = stored.data
    return Summary(
        run=facts,
        scalars=scalars,
        coefficients=coefficients,
        log_likelihood=log_likelihood,
        fields=fields,
        acceptance=acceptance_rates(stored),
        stuck_walkers=stuck,
        failures={cause: count for cause, count in stored.progress.failures.items() if count},
        time_shares=_time_shares(stored.progress.seconds),
        observations=None if data is None else len(data),
        missing_observations=[] if data is None else np.flatnonzero(np.isnan(data)).tolist(),
        notes=[*stored.progress.notes, *([fallback_notice(stored.lost)] if stored.lost else [])],
        informed=describe_fit(stored) if learns else None,
    )


@np.errstate(over="ignore", invalid="ignore")
def smallest_ess(stored: StoredRun) -> float:
    """Return the smallest ESS in the summary, or 0 while the run is too short to tell or drifts."""
    if not chain_shape(stored)[0]:
        return 0.0
    keys = [f"parameters/{name}" for name in stored.scalars]
    keys += [f"coefficients/{name}" for name in stored.fields]
    smallest = math.inf
    for key in [*keys, "log_likelihood"]:
        for found in _estimates(stored, key):
            if found.reliable and not found.drifting:
                smallest = min(smallest, found.ess)
            elif not (found.constant and key == "log_likelihood"):  # as it is without data
                return 0.0
    return smallest


def _estimates(stored: StoredRun, key: str) -> list[Estimate]:
    return _estimate_columns(stored, Digest(stored.series(key)))


def _estimate_columns(stored: StoredRun, digest: Digest) -> list[Estimate]:
    per_draw, calls = calls_per_draw(stored), stored.progress.solver_calls
    return [
        estimate(digest, column, calls_per_draw=per_draw, calls=calls)
        for column in range(digest.columns)
    ]


def _stuck(log_likelihood: Digest, counts: NamedArrays, learns: bool) -> Flags:
    accepted = [count[:, 1] for count in counts.values()]
    if learns:  # each learned move changes every coordinate, so any one will do
        accepted = [np.sum(accepted, axis=0)]
    stuck = convergence.left_behind(log_likelihood.tracks, log_likelihood.walker_means[:, 0])
    for each_move in accepted:
        stuck |= convergence.rarely_accepting(each_move)
    return stuck


def _facts(stored: StoredRun) -> RunFacts:
    settings, progress = stored.settings, stored.progress
    draws, walkers = chain_shape(stored)
    return RunFacts(
        folder=str(stored.folder),
        method=settings["method"],
        walkers=walkers,
        draws=draws,
        thin=settings["thin"],
        iterations=progress.iterations,
        warmup_iterations=progress.warmup_iterations,
        finished=progress.finished,
        solver_calls=progress.solver_calls,
        warmup_calls=progress.warmup_calls,
        modes=tuned_number(stored, "modes") if stored.fields else None,
        omega=tuned_number(stored, "omega") if stored.fields else None,
        ranks=progress.ranks,
        writer=progress.writer,
        seconds=progress.seconds.get("total", 0.0),
    )


def _time_shares(seconds: dict[str, float]) -> dict[str, float]:
    if not seconds.get("total"):
        return {}
    shares = {part: seconds[part] / seconds["total"] for part in ("solver", "waiting", "output")}
    return {**shares, "sampler": max(1 - sum(shares.values()), 0.0)}


def _plain(value: Any) -> Any:
    """Convert to what JSON can hold, with None for NaN and infinity."""
    if dataclasses.is_dataclass(value):
        return _plain(vars(value))
    if isinstance(value, dict):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, np.ndarray):
        return np.ma.masked_invalid(value).tolist()
    if isinstance(value, np.generic):
        return _plain(value.item())
    return None if isinstance(value, float) and not math.isfinite(value) else value
