"""Where a rank's answers come from: an earlier job, another rank, or its own solver."""

import contextlib
from collections import Counter
from collections.abc import Callable, Iterator

import numpy as np

from fes_mpi.core.arrays import Floats
from fes_mpi.core.errors import FesError, Interrupted, RunError
from fes_mpi.driver.calling.journaling import Journaling
from fes_mpi.driver.calling.pace import Pace, shared_from
from fes_mpi.driver.calling.sharing import Sharing
from fes_mpi.driver.control import Control
from fes_mpi.driver.preparation import PreparedRun
from fes_mpi.mcmc.outages import OutageWatch
from fes_mpi.model.batch import Batch
from fes_mpi.model.evaluation import Evaluator
from fes_mpi.parallel.team import Team
from fes_mpi.storage import journal
from fes_mpi.storage.call_queue import CallQueue, clear_queue
from fes_mpi.storage.journal import Journal, Stamp
from fes_mpi.storage.segment import Progress


class Dispatcher:
    """The `Caller` of a rank that holds walkers."""

    def __init__(
        self, prepared: PreparedRun, team: Team, evaluator: Evaluator, control: Control
    ) -> None:
        self._folder, self._team, self._control = prepared.folder, team, control
        self._may_write = not prepared.finished
        done = prepared.last.progress if prepared.last else Progress()
        self._reached = journal.stamp_of(done)
        self.journal = Journal(prepared.folder, prepared.job, team.rank)
        self.pace = Pace(team.size)
        self.pace.expected = done.call_seconds
        self.fine = Journaling(evaluator, "fine", self.journal, self.pace, control)
        self._levels = [self.fine]
        if coarse := evaluator.coarse:
            self._levels.append(
                Journaling(coarse, "coarse", self.journal, Pace(team.size), control)
            )
        self.watch = OutageWatch(evaluator, self.fine)
        queue = CallQueue(prepared.folder, prepared.job, team.rank)
        self._sharing = Sharing(queue, self.fine, self.watch, control.has_time)
        # A vectorized solver wants its batches whole.
        self._may_share = team.size > 1 and not evaluator.problem.vectorized

    @contextlib.contextmanager
    def dispatching(self) -> Iterator[None]:
        """Take up earlier jobs' calls, and make other ranks' while this one waits. Collective."""
        if self._may_write:
            self._merge()
        self._team.meanwhile = self._sharing.meanwhile if self._may_share else None
        try:
            yield
        except FesError:
            self.journal.distrust_failures()
            raise
        else:
            if not self._control.signalled():
                with contextlib.suppress(Interrupted):
                    self.fine.believe_repeated_failures()
        finally:
            self._team.meanwhile = None
            self.journal.close()

    @property
    def error(self) -> RunError | None:
        """Why this rank could not keep a call, and has halted."""
        return next((level.error for level in self._levels if level.error), None)

    @property
    def is_slow(self) -> bool:
        """Whether a stop within an iteration would keep nearly all its work."""
        return self.pace.seconds >= shared_from(1)

    def begin(self, stamp: Stamp) -> None:
        """Say to which iteration or round the next calls belong."""
        for level in self._levels:
            level.stamp = stamp

    def checkpointed(self, reached: Stamp) -> None:
        """Forget the calls that a checkpoint now holds."""
        self._reached = reached
        self.journal.forget_before(reached)

    def clear(self) -> None:
        """Remove the journal, for a run that is over or whose solver has changed. Collective."""
        self._merge(lambda: journal.clear(self._folder))

    def after_outage(self) -> None:
        """Keep the answers since the last checkpoint, but none of the failures. Collective."""
        self._merge(self.journal.distrust_failures)
        self.watch.reset()

    def evaluate(self, z: Floats, walkers: Batch) -> tuple[Batch, Counter[str]]:
        """See `Caller`."""
        if not (known := self.fine.known(z)):
            return self._fresh(z, walkers)
        rest, failures = self._fresh(np.delete(z, list(known), axis=0), walkers)
        batch, earlier_failures = self.fine.filled(z, known, rest)
        return batch, failures + earlier_failures

    def evaluate_coarse(self, z: Floats) -> tuple[Batch, Counter[str]]:
        """See `Caller`."""
        coarse = self._levels[1]
        known = coarse.known(z)
        batch = coarse(np.delete(z, list(known), axis=0) if known else z)
        coarse.believe_failures()
        failures, coarse.evaluator.failures = coarse.evaluator.failures, Counter()
        if known:
            batch, earlier_failures = coarse.filled(z, known, batch)
            failures += earlier_failures
        return batch, failures

    @property
    def _is_sharing(self) -> bool:
        return self._may_share and self.pace.is_worth_sharing

    def expect(self, z: Floats) -> None:
        """See `Caller`."""
        if self._is_sharing:
            self._sharing.post(np.delete(z, list(self.fine.known(z)), axis=0), is_urgent=False)

    def settle(self, walkers: Batch) -> None:
        """See `Caller`."""
        self.watch.settle(walkers)
        self._sharing.pass_on()

    def halt(self) -> None:
        """See `Caller`."""
        self._sharing.withdraw()

    def _fresh(self, z: Floats, walkers: Batch) -> tuple[Batch, Counter[str]]:
        sharing = self._sharing
        sharing.walkers = walkers
        if self._may_share and len(z) > 1 and not (self.pace.seconds or self.pace.calls):
            # The first call tells whether the others are worth sharing.
            first, failures = self._fresh(z[:1], walkers)
            rest, more = self._fresh(z[1:], walkers)
            return self.fine.joined([first, rest]), failures + more
        if sharing.has_posted or (len(z) > 1 and self._is_sharing):
            return self.fine.filled(z, dict(enumerate(sharing.evaluate(z))))
        answer = self.watch.evaluate(z, walkers)
        sharing.pass_on()
        return answer

    def _merge(self, first: Callable[[], None] = lambda: None) -> None:
        def merged() -> journal.Earlier:
            first()
            clear_queue(self._folder)
            return journal.merge(self._folder, self._reached)

        self._sharing.withdraw()
        self.journal.close()
        for level in self._levels:
            level.forget_failures()
        self._team.barrier()
        self.journal.earlier = self._team.on_root(merged)
        self.pace.expected = self.journal.earlier.seconds or self.pace.expected
        self._sharing.reset()
