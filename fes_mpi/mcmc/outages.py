"""Telling an outage of the solver from proposals at which it has no answer.

The solver is deterministic, so a call that is repeated must end as before. If a walker's own
position fails, or a failed proposal succeeds, the failures were not the proposals' doing.
"""

import enum
from collections import Counter
from collections.abc import Callable, Iterator
from time import sleep

import numpy as np

from fes_mpi.core.arrays import Floats
from fes_mpi.core.errors import RunError
from fes_mpi.model.batch import Batch
from fes_mpi.model.evaluation import Evaluator

#: Failures in a row are looked into once the solver's usual rate gives them less than this chance.
#: So it is also about the share of calls that leads to a check.
_CHANCE = 0.02
#: The usual rate is that of about so many recent calls.
_MEMORY = 1000
#: Seconds between the further tries of a solver that is out.
PAUSES = (0.1, 1.0, 4.0)


class Outage(enum.IntEnum):
    """What a rank has found. The worst over the ranks counts."""

    NONE = 0
    #: The solver works again, but some failures that were counted as rejections were not real.
    OVER = 1
    LASTING = 2


class OutageWatch:
    """Calls the solver for one rank. The calls that it repeats are counted nowhere.

    Parameters
    ----------
    call
        Stands in for the evaluator's own call.

    Attributes
    ----------
    in_doubt
        How many of the latest calls have failed with no sign since that the solver works.
    found
        Unless it is `NONE`, all since the first call in doubt must be dropped.
    """

    def __init__(self, evaluator: Evaluator, call: Callable[[Floats], Batch]) -> None:
        self._evaluator, self._evaluate = evaluator, call
        self._calls = self._failed = 0.0
        self.in_doubt = 0
        self.found = Outage.NONE

    def evaluate(self, z: Floats, walkers: Batch) -> tuple[Batch, Counter[str]]:
        """Return the answers at coordinates (n, size), and the failures among them by cause."""
        batch, failures = self._call(z)
        suspect = self._unexplained_failure(batch) if failures else None
        if suspect is not None and self._was_false(batch, suspect, walkers):
            # Failures of this batch can be made good here; earlier ones are in the chain already.
            if self.in_doubt and batch.log_likelihood[0] == -np.inf:
                self.found = max(self.found, Outage.OVER)
            if self.found:
                return batch, failures
            (batch, failures), suspect = self._mended(batch), None
        self._note(batch, failures.total())
        if suspect is not None:
            self.in_doubt = 0
        return batch, failures

    def settle(self, walkers: Batch) -> None:
        """Find out whether the calls in doubt were real failures."""
        if self.in_doubt and not self.found:
            self.found = self._try_known(walkers)
            if not self.found:
                self.in_doubt = 0

    def reset(self) -> None:
        """Start afresh, once the outage's iterations are dropped."""
        self.in_doubt, self.found = 0, Outage.NONE

    def _unexplained_failure(self, batch: Batch) -> int | None:
        """The last row of the longest streak, if the solver's usual rate does not explain that."""
        length, last = max(self._streaks(batch), default=(0, 0))
        usual_rate = max(self._failed - self.in_doubt, 0) / max(self._calls, 1)
        return last if usual_rate**length <= _CHANCE else None

    def _was_false(self, batch: Batch, row: int, walkers: Batch) -> bool:
        if batch.log_likelihood[-1] == -np.inf and (outage := self._try_known(walkers)):
            if outage == Outage.LASTING:
                self.found = outage
            return True
        return self._answers(batch.z[row])

    def _streaks(self, batch: Batch) -> Iterator[tuple[int, int]]:
        """Yield each row without an answer, after the number of such calls that it ends."""
        length, previous = self.in_doubt, -1
        for row in np.flatnonzero(batch.log_likelihood == -np.inf).tolist():
            length, previous = length + 1 if row == previous + 1 else 1, row
            yield length, row

    def _note(self, batch: Batch, failed: int) -> None:
        if failed:
            length, last = [(0, -1), *self._streaks(batch)][-1]
            self.in_doubt = length if last == len(batch) - 1 else 0
        elif len(batch):
            self.in_doubt = 0
        self._calls, self._failed = self._calls + len(batch), self._failed + failed
        if self._calls > 2 * _MEMORY:
            self._calls, self._failed = self._calls / 2, self._failed / 2

    def _mended(self, batch: Batch) -> tuple[Batch, Counter[str]]:
        rows = np.flatnonzero(batch.log_likelihood == -np.inf)
        again, failures = self._call(batch.z[rows])
        if again.widths != batch.widths:  # Its very first answers.
            return again, failures
        batch.put(rows, again)
        return batch, failures

    def _try_known(self, walkers: Batch) -> Outage:
        """Call the solver where walkers stand: at several, as one may be close to a timeout."""
        known = np.flatnonzero(walkers.log_likelihood > -np.inf)
        if not len(known) or self._answers(walkers.z[known[0]]):
            return Outage.NONE
        for attempt, pause in enumerate(PAUSES, start=1):
            sleep(pause)
            if self._answers(walkers.z[known[attempt % len(known)]]):
                return Outage.OVER
        return Outage.LASTING

    def _answers(self, z: Floats) -> bool:
        return not self._call(z[np.newaxis])[1]

    def _call(self, z: Floats) -> tuple[Batch, Counter[str]]:
        batch = self._evaluate(z)
        failures, self._evaluator.failures = self._evaluator.failures, Counter()
        return batch, failures


def outage_error(where: str, last_failure: str) -> RunError:
    """The error for a solver that fails where it has worked."""
    return RunError(
        f"The solver has an outage on {where}: it fails at parameters where it has worked. "
        "Nothing from the outage is kept. Mend the cause, or set `retries` if it comes and goes, "
        f"and the same command resumes the run. The last failure: {last_failure}"
    )
