"""Where a rank's answers come from: an earlier job, another rank, or its own solver."""

import contextlib
import socket
import time
from collections import Counter
from collections.abc import Callable, Iterator

import numpy as np

from fes_mpi.core.arrays import Floats
from fes_mpi.core.errors import FesError, Interrupted, RunError
from fes_mpi.core.messages import log
from fes_mpi.driver.calling.journaling import Journaling
from fes_mpi.driver.calling.pace import Pace, shared_from
from fes_mpi.driver.calling.sharing import Sharing
from fes_mpi.driver.control import Control
from fes_mpi.driver.preparation import PreparedRun
from fes_mpi.driver.roles import Role
from fes_mpi.mcmc.outages import OutageWatch
from fes_mpi.model.batch import Batch
from fes_mpi.model.evaluation import Evaluator
from fes_mpi.storage import journal
from fes_mpi.storage.call_queue import CallQueue, Due, clear_queue
from fes_mpi.storage.journal import Journal, Stamp

_REST_SECONDS = 60.0  # of a helper after an outage


class Dispatcher:
    """A worker's `Caller`.

    Attributes
    ----------
    has_helpers
        The first worker holds all walkers, and the others `help` it.
    """

    def __init__(
        self, prepared: PreparedRun, role: Role, evaluator: Evaluator, control: Control
    ) -> None:
        self._folder, self._team, self._control = prepared.folder, role.holders, control
        self._may_write, self.has_helpers = not prepared.finished, role.has_helpers
        self._workers = workers = role.workers
        place = prepared.folder, prepared.job, workers.rank
        self.journal = Journal(*place, Stamp.after(prepared.progress))
        self.pace = Pace(workers.size, always_shares=self.has_helpers)
        self.pace.expected = prepared.progress.call_seconds
        self.fine = Journaling(evaluator, "fine", self.journal, self.pace, control)
        self._levels = [self.fine]
        if coarse := evaluator.coarse:
            pace = Pace(workers.size)
            self._levels.append(Journaling(coarse, "coarse", self.journal, pace, control))
        self.watch = OutageWatch(evaluator, self.fine)
        self._sharing = Sharing(
            CallQueue(*place), self.fine, self.watch, control.has_time, mends=self.has_helpers
        )
        # A vectorized solver wants its batches whole.
        self._may_share = workers.size > 1 and not evaluator.problem.vectorized

    def help(self) -> None:
        """Make the first worker's calls, for as long as that is `dispatching`."""
        workers, rests_until = self._workers, 0.0

        def meanwhile() -> None:
            nonlocal rests_until
            if self.watch.found:
                log.warning(
                    f"The solver has an outage on {socket.gethostname()}, so other ranks make this "
                    f"one's calls. The last failure: {self.fine.evaluator.last_failure}"
                )
                rests_until = time.monotonic() + max(_REST_SECONDS, self.pace.seconds)
                self.watch.reset()
            if time.monotonic() > rests_until:
                self._sharing.meanwhile()

        workers.meanwhile = meanwhile
        workers.barrier()
        workers.meanwhile = None
        self.journal.close()

    @contextlib.contextmanager
    def dispatching(self) -> Iterator[None]:
        """Take up earlier jobs' calls, and make other ranks' while this one waits. Collective."""
        if self._may_write:
            self._merge()
        self._team.meanwhile = self._sharing.meanwhile if self._may_share else None
        try:
            yield
        except FesError as error:
            self.journal.distrust_failures()
            if error.on_all_ranks:
                self._dismiss_helpers()
            raise
        else:
            if not self._control.signalled():
                with contextlib.suppress(Interrupted):
                    self.fine.believe_repeated_failures()
            self._dismiss_helpers()
        finally:
            self._team.meanwhile = None
            self.journal.close()

    @property
    def error(self) -> RunError | None:
        """Why this rank could not keep a call, and has halted."""
        return next((level.error for level in self._levels if level.error), None)

    @property
    def helped_seconds(self) -> float:
        """The time that other workers have spent on this one's calls."""
        return self._sharing.helped_seconds

    @property
    def is_slow(self) -> bool:
        """Whether a stop within an iteration would keep nearly all its work."""
        return self.pace.seconds >= shared_from(1)

    def begin(self, stamp: Stamp) -> None:
        """Say to which iteration or round the next calls belong."""
        for level in self._levels:
            level.stamp = stamp

    def clear(self) -> None:
        """Remove the journal, for a run that is over or whose solver has changed. Collective."""
        self._merge(lambda: journal.clear(self._folder))

    def after_outage(self) -> None:
        """Keep the answers since the last checkpoint, but none of the failures. Collective."""
        if self.has_helpers:  # They are writing. This outage lasts, so the next job merges.
            self.journal.distrust_failures()
        else:
            self._merge(self.journal.distrust_failures)
        self.watch.reset()

    def evaluate(self, z: Floats, walkers: Batch) -> tuple[Batch, Counter[str]]:
        """See `Caller`."""
        if self.pace.is_quick and not (self.journal.earlier.offsets or self._sharing.has_posted):
            return self.watch.evaluate(z, walkers)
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

    def expect(self, z: Floats, first: int | None = None) -> None:
        """See `Caller`."""
        if self._is_sharing:
            known = self.fine.known(z)
            for row in (row for row in range(len(z)) if row not in known):
                if first is None:
                    self._sharing.post(z[row], self.fine.stamp, Due.SOON)
                else:
                    self._sharing.post(z[row], Stamp(number=first + row), Due.LATER)

    def settle(self, walkers: Batch) -> None:
        """See `Caller`."""
        self.watch.settle(walkers)
        self._sharing.pass_on()

    def halt(self) -> None:
        """See `Caller`."""
        self._sharing.withdraw()

    def _fresh(self, z: Floats, walkers: Batch) -> tuple[Batch, Counter[str]]:
        sharing, is_sharing = self._sharing, self._is_sharing
        if is_sharing and not sharing.knows_a_point:
            sharing.known = walkers
        if self._may_share and len(z) > 1 and not (is_sharing or self.pace.calls):
            # The first call tells whether the others are worth sharing.
            first, failures = self._fresh(z[:1], walkers)
            rest, more = self._fresh(z[1:], walkers)
            return self.fine.joined([first, rest]), failures + more
        if self.has_helpers or sharing.has_posted or (len(z) > 1 and is_sharing):
            return self.fine.filled(z, dict(enumerate(sharing.evaluate(z))))
        answer = self.watch.evaluate(z, walkers)
        sharing.pass_on()
        return answer

    def _dismiss_helpers(self) -> None:
        if self.has_helpers:
            self._sharing.withdraw()
            self._workers.barrier()

    def _merge(self, first: Callable[[], None] = lambda: None) -> None:
        def merged() -> journal.Earlier:
            first()
            clear_queue(self._folder)
            return journal.merge(self._folder, self.journal.reached)

        self._sharing.withdraw()
        self.journal.close()
        for level in self._levels:
            level.forget_failures()
        self._team.barrier()
        self.journal.earlier = self._team.on_root(merged)
        self.pace.expected = self.journal.earlier.seconds or self.pace.expected
        self._sharing.reset()
