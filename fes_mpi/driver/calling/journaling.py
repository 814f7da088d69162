"""Making one worker's calls so that each is in the journal before the next begins."""

import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from fes_mpi.core.arrays import Floats
from fes_mpi.core.errors import Interrupted, RunError
from fes_mpi.driver.calling.pace import Pace
from fes_mpi.driver.control import Control
from fes_mpi.mcmc.informed.misfits import misfits_of
from fes_mpi.model.batch import Batch
from fes_mpi.model.evaluation import Evaluator
from fes_mpi.model.likelihoods import Likelihood
from fes_mpi.storage.journal import Call, Journal, Stamp, Witness, key_of

# So many failures in a row are believed once an answer follows. More may have been an outage.
_BELIEVED_STREAK = 2


class Journaling:
    """Stands in for an evaluator.

    Parameters
    ----------
    level
        "fine" or "coarse".

    Attributes
    ----------
    stamp
        What its calls get. The caller keeps it up to date.
    error
        Why the journal could not be written. The calls then stop, with `Interrupted`.
    """

    def __init__(
        self,
        evaluator: Evaluator,
        level: str,
        journal: Journal,
        pace: Pace,
        control: Control,
    ) -> None:
        self.evaluator, self.pace = evaluator, pace
        self._level, self.journal, self._control = level, journal, control
        self.stamp = Stamp(-1)
        self.error: RunError | None = None
        self._doubtful: list[Call] = []
        self._streak, self._has_answered = 0, False

    def __call__(self, z: Floats) -> Batch:
        """Call the solver at coordinates (n, size)."""
        if self.pace.is_quick or not len(z) or not self._is_recording():
            return self._timed(z)
        if self.evaluator.problem.vectorized:
            return self._recorded(z)
        parts: list[Batch] = []
        while len(parts) < len(z) and self._is_recording():
            parts.append(self._recorded(z[len(parts)][np.newaxis]))
        parts.append(self._timed(z[len(parts) :]))
        return self.joined(parts)

    def joined(self, parts: list[Batch]) -> Batch:
        """Return the rows of several of its batches."""
        return Batch.joined([self._widened(part) for part in parts])

    def known(self, z: Floats) -> dict[int, Call]:
        """Return the calls that an earlier job has made, by their rows."""
        if not self.journal.earlier.offsets:
            return {}
        found = (self.journal.find(key_of(point, self._level)) for point in z)
        return {row: call for row, call in enumerate(found) if call}

    def filled(
        self, z: Floats, calls: Mapping[int, Call], rest: Batch | None = None
    ) -> tuple[Batch, Counter[str]]:
        """Return the answers at z from `calls`, by row, and the `rest`; and the calls' failures."""
        evaluator, failures = self.evaluator, Counter[str]()
        for call in calls.values():
            if call.failures:
                failures, evaluator.last_failure = failures + Counter(call.failures), call.message
                continue
            # The first answer tells the sizes, and this worker may have had none.
            evaluator.output_size = evaluator.output_size or call.predictions or None
            if call.shapes and not evaluator.forecast_shapes:
                evaluator.forecast_shapes = {n: tuple(shape) for n, shape in call.shapes.items()}
        batch = evaluator.unanswered(z.copy())
        for row, call in calls.items():
            batch.put(np.array([row]), self._widened(as_batch(call, z[row])))
        if rest:
            batch.put(np.setdiff1d(np.arange(len(z)), list(calls)), self._widened(rest))
        return batch, failures

    def as_call(self, one: Batch, failures: Counter[str], seconds: float = 0.0) -> Call:
        """Return a batch of one row as the journal has it."""
        evaluator, misfit = self.evaluator, math.inf
        has_residuals = isinstance(evaluator.problem.likelihood, Likelihood)
        if self._level == "fine" and has_residuals and np.isfinite(one.log_likelihood[0]):
            misfit = float(misfits_of(evaluator.problem, one)[0])
        return Call(
            key_of(one.z[0], self._level),
            self.stamp,
            np.concatenate([one.log_likelihood, one.predictions[0], one.forecasts[0]]),
            one.widths[0],
            {name: list(shape) for name, shape in evaluator.forecast_shapes.items()},
            dict(failures),
            evaluator.last_failure if failures else "",
            seconds=seconds,
            misfit=misfit,
        )

    def believe_failures(self) -> None:
        """Say in the journal that the solver was working when the latest calls failed."""
        if self._has_answered:
            self._believe(self._doubtful)
            self.forget_failures()

    def believe_repeated_failures(self) -> None:
        """Likewise for those that failed in an earlier job too, as no job may have time to tell."""
        self._believe([c for c in self._doubtful if c.key in self.journal.earlier.doubtful])

    def forget_failures(self) -> None:
        """Leave the latest failures in doubt for good."""
        self._doubtful, self._streak = [], 0

    def _is_recording(self) -> bool:
        return self.pace.is_worth_recording(self.evaluator.output_size or 0)

    def _timed(self, z: Floats) -> Batch:
        before = self.evaluator.seconds
        batch = self.evaluator(z)
        if len(z):
            self.pace.note(len(z), self.evaluator.seconds - before)
        return batch

    def _recorded(self, z: Floats) -> Batch:
        evaluator = self.evaluator
        self._control.claim_time(len(z) * self.pace.longest)
        counted, before = evaluator.failures.copy(), evaluator.seconds
        batch = self._timed(z)
        # A signal may have hit the solver too.
        if self._control.signalled() or not self._is_recording():
            return batch
        failures, seconds = evaluator.failures - counted, (evaluator.seconds - before) / len(z)
        lost = batch.log_likelihood == -np.inf
        # A vectorized solver's failures do not always tell their rows.
        is_plain = len(failures) <= 1 and failures.total() in (0, lost.sum())
        for row in range(len(z)):
            if is_plain or not lost[row]:
                own = Counter(dict.fromkeys(failures, 1) if lost[row] else {})
                self._keep(self.as_call(batch.rows(slice(row, row + 1)), own, seconds), z[row])
        return batch

    def _keep(self, call: Call, z: Floats) -> None:
        if call.failures:
            self._write(replace(call, is_doubtful=True))
            self._doubtful.append(call)
            self._streak += 1
            return
        self._write(call, z if call.is_fine and np.isfinite(call.values[0]) else None)
        if 0 < self._streak <= _BELIEVED_STREAK:
            self._believe(self._doubtful[-self._streak :])
            del self._doubtful[-self._streak :]
        self._streak, self._has_answered = 0, True

    def _believe(self, calls: list[Call]) -> None:
        for call in calls:
            self._write(call)

    def _write(self, call: Call, witnessed: Floats | None = None) -> None:
        try:
            self.journal.append(call)
            if witnessed is not None:
                self.journal.offer_witness(Witness(call, witnessed))
        except RunError as error:
            self.error = error
            raise Interrupted from error

    def _widened(self, part: Batch) -> Batch:
        """A failure before the first answer has no room for outputs."""
        blank = self.evaluator.unanswered(part.z)
        return part if part.widths == blank.widths else blank


def as_batch(call: Call, z: Floats) -> Batch:
    """Return a call at the point z, (size,), as a batch of one row."""
    values, predictions, forecasts = np.hsplit(call.values[np.newaxis], [1, 1 + call.predictions])
    return Batch(z[np.newaxis], values[:, 0], predictions, forecasts)
