"""Earlier calls as this problem's own: which of them serve, and whether its solver made them."""

import math
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from fes_mpi.core.arrays import Floats
from fes_mpi.core.errors import InputError, RunError
from fes_mpi.core.labels import Shape
from fes_mpi.driver.reusing.coordinates import ROUNDING, Placing
from fes_mpi.driver.reusing.outputs import KeptOutputs
from fes_mpi.driver.reusing.sources import Lot, Source, read_sources
from fes_mpi.mcmc.informed.layout import Layout
from fes_mpi.mcmc.informed.smoother.members import ROUND_CALLS
from fes_mpi.mcmc.informed.surrogates.training_set import FEWEST_CALLS
from fes_mpi.model.batch import Batch
from fes_mpi.model.calls import Calls
from fes_mpi.model.evaluation import Evaluator
from fes_mpi.model.likelihoods import Likelihood
from fes_mpi.model.problem import Problem
from fes_mpi.priors.prior import LEVELS

#: So many calls are repeated in all, or one of each source if that is more.
REPEATS = 3
# The length of the change in all residuals, over the noise, bounds the shift of a posterior's mean
# in its sds. A call far from the data may change by a share of its distance, for rounding.
_MOST_CHANGE, _SHARE_OF_DISTANCE, _SCATTERS = 0.25, 1e-3, 3.0
_FAILED, _UNKEPT = "failed or were dropped", "lack outputs at some data"
_UNPLACED = "have no place under this prior"


@dataclass(frozen=True)
class Served:
    """Those calls of a source that serve.

    Attributes
    ----------
    calls
        In place of forecasts they have all of the source's `outputs`.
    latest : (REPEATS, size)
        The coordinates of the last few, as near to their parameters as can be.
    """

    name: str
    calls: Batch
    outputs: KeptOutputs
    latest: Floats
    is_projected: bool


class EarlierCalls:
    """All that `reuse` names. Building it calls no solver, and refuses what cannot serve at all.

    Attributes
    ----------
    lines
        For each source, how many calls serve and why others do not.
    """

    def __init__(self, paths: Sequence[Path], problem: Problem) -> None:
        assert isinstance(problem.likelihood, Likelihood)
        self._problem, self._noise, self._placing = problem, problem.likelihood, Placing(problem)
        self._seen: set[bytes] = set()
        self.lines: list[str] = []
        with np.errstate(all="ignore"):
            found = [self._served(source) for source in read_sources(paths, problem)]
        # A fit begins where the latest calls are, so the best come last.
        self._sources = sorted(
            filter(None, found), key=lambda x: np.median(x.calls.log_likelihood[-ROUND_CALLS:])
        )
        if len(self) < FEWEST_CALLS:
            raise InputError(
                f"Only {len(self)} calls can be reused, and at least {FEWEST_CALLS} are needed. "
                f"{' '.join(self.lines)} Leave out reuse to start afresh."
            )

    def __len__(self) -> int:
        return sum(len(source.calls) for source in self._sources)

    def repeated(self, evaluator: Evaluator, evaluate: Callable[[Floats], Batch]) -> Batch:
        """Repeat a few calls, and return those with an answer. Refuse another solver."""
        each, lots, scatter = math.ceil(REPEATS / len(self._sources)), [], 0.0
        for source in self._sources:
            z = source.latest.astype(float)
            now = evaluate(z[-each:].copy())
            if len(z) > each and not self._agrees(source, now, scatter):
                now = evaluate(z)  # All anew, as a failed call does not show the outputs' shapes.
            if not (answered := np.isfinite(now.log_likelihood)).any():
                raise RunError(
                    f"The solver fails at all {len(z)} calls of {source.name} that were repeated. "
                    f"Mend it, or leave those out of reuse. The last failure: "
                    f"{evaluator.last_failure or 'the log-likelihood is -inf'}"
                )
            lots.append(now.rows(answered))
            if not self._agrees(source, now, scatter):
                # An iterative solver's outputs jump with the last digit of the stored values.
                near = evaluate(lots[-1].z * (1 + ROUNDING))
                jumps = self._apart(near, lots[-1].predictions)[np.isfinite(near.log_likelihood)]
                if not self._agrees(source, now, scatter := jumps.max(initial=scatter)):
                    then = source.calls.predictions[-len(now) :]
                    raise self._refusal(source, then[answered], lots[-1])
        return Batch.joined(lots)

    def record(self, shapes: Mapping[str, Shape]) -> Calls:
        """Return them as a record, given the shapes of the problem's forecasts."""
        record, leading = Calls(), Layout.of(self._problem.space).leading
        for source in self._sources:
            columns = source.outputs.forecasts(self._problem.forecasts, shapes)
            calls = replace(source.calls, forecasts=source.calls.forecasts[:, columns])
            # In rounds, as a run would have made them: the latest say where to begin.
            for stop in reversed(range(len(calls), 0, -ROUND_CALLS)):
                record = record.added(calls.rows(slice(max(stop - ROUND_CALLS, 0), stop)), leading)
        return record

    def _served(self, source: Source) -> Served | None:
        self._placing.check(source)
        outputs, faults = KeptOutputs(source, self._noise), dict[bytes, str]()
        lots, latest = [], []
        for lot, rows, calls in self._lots(source, outputs, faults):
            lots.append(calls)
            latest.append(self._placing.of(source, lot, rows[-REPEATS:], edge=LEVELS[-1]))
            latest[-1] = np.where(np.isnan(latest[-1]), calls.z[-REPEATS:], latest[-1])
        counts = Counter(fault for key, fault in faults.items() if key not in self._seen)
        counts += Counter({_FAILED: source.failed})
        line = f"{source.name}: {sum(map(len, lots)):,} calls serve"
        line += "".join(f", {count:,} {fault}" for fault, count in counts.items())
        self.lines.append(f"{line}. {self._placing.reason * (_UNPLACED in counts)}".rstrip())
        if not lots:
            return None
        fields = self._problem.space.fields
        is_projected = any(n in lot.parameters for n in fields.keys() - lot.coordinates.keys())
        last = np.vstack(latest)[-REPEATS:]
        return Served(source.name, Batch.joined(lots), outputs, last, is_projected)

    def _lots(
        self, source: Source, outputs: KeptOutputs, faults: dict[bytes, str]
    ) -> Iterator[tuple[Lot, np.ndarray, Batch]]:
        """Yield each lot with its rows that serve and are new, and note the others' `faults`."""
        space, noise = self._problem.space, self._noise
        for lot in source.lots:
            every = outputs.joined(lot)
            predictions = every[:, outputs.data]
            # The same call may be in several lots and sources, and a chain repeats its draws.
            keys = [row.tobytes() for row in predictions[:, noise.observed]]
            fresh = {key: row for row, key in enumerate(keys) if key not in self._seen}
            rows = np.sort(np.array(list(fresh.values()), int))
            is_kept = np.isfinite(predictions[rows][:, noise.observed]).all(axis=1)
            faults |= {keys[row] + b"%d" % row: _UNKEPT for row in rows[~is_kept]}
            z = self._placing.of(source, lot, rows := rows[is_kept])
            values = np.full(len(z), np.nan)
            if (is_placed := np.isfinite(z).all(axis=1)).any():
                scalars = z[is_placed, : len(space.scalars)].astype(float)
                values[is_placed] = noise(predictions[rows[is_placed]], self._levels(scalars))
                values[is_placed] += space.log_weight(scalars)
            serves = np.isfinite(values)
            faults |= {keys[row]: _UNPLACED for row in rows[~serves]}
            if len(rows := rows[serves]):
                self._seen.update(keys[row] for row in rows)
                yield lot, rows, Batch(z[serves], values[serves], predictions[rows], every[rows])

    def _agrees(self, source: Served, now: Batch, scatter: float) -> bool:
        """Whether a source's last calls usually have the answers that they have `now`."""
        if not (answered := np.isfinite(now.log_likelihood)).any():
            return False
        then, now = source.calls.predictions[-len(now) :][answered], now.rows(answered)
        changes = self._apart(now, then) - _SHARE_OF_DISTANCE * self._apart(now, self._noise.data)
        return bool(np.median(changes) <= _MOST_CHANGE + _SCATTERS * scatter)

    def _levels(self, z: Floats) -> dict[str, Floats]:
        return {name: self._problem.space.values_of(name, z) for name in self._noise.scalar_names}

    def _changes(self, now: Batch, then: Floats) -> Floats:
        """Return the differences of the predictions over the noise, (n, observed)."""
        levels = self._levels(now.z)
        new, old = (self._noise.standardize(each, levels) for each in (now.predictions, then))
        return new - old

    def _apart(self, now: Batch, then: Floats) -> Floats:
        return np.linalg.norm(self._changes(now, then), axis=1)

    def _refusal(self, source: Served, then: Floats, now: Batch) -> InputError:
        changes = np.abs(self._changes(now, then))
        row, place = np.unravel_index(changes.argmax(), changes.shape)
        index, names = np.flatnonzero(self._noise.observed)[place], self._noise.observations.names
        what = f"the output {names[index]!r}" if names else f"prediction {index + 1}"
        causes = ["a constant may have changed"]
        causes += ["this prior's modes may not reproduce its fields"] * source.is_projected
        causes += ["the data may be in another order"] * source.outputs.by_position
        return InputError(
            f"The calls of {source.name} are of another solver: in a repeated call, {what} was "
            f"{then[row, index]:.7g} and is now {now.predictions[row, index]:.7g}, and all outputs "
            f"together differ by {np.linalg.norm(changes[row]):.3g} times the noise. If the solver "
            f"is the same, {', or '.join(causes)}. Undo that, or leave them out of reuse."
        )
