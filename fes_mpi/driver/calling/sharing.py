"""Letting any idle worker take the next call. No worker is set aside to hand them out.

A worker posts its calls in the queue, and takes them back one by one. Whenever it would wait, for
another rank or for a call that another has taken, it takes the oldest call in the queue instead.
An answer belongs to its point, so who computes it changes nothing.
"""

import time
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from fes_mpi.core.arrays import Floats
from fes_mpi.core.errors import Interrupted
from fes_mpi.driver.calling.journaling import Journaling, as_batch
from fes_mpi.mcmc.outages import Outage, OutageWatch
from fes_mpi.model.batch import Batch
from fes_mpi.storage.call_queue import CallQueue, Due
from fes_mpi.storage.journal import Call, Stamp
from fes_mpi.storage.pages import Record


class Lookout:
    """Finds calls to take in the queue, without asking the file system too often."""

    def __init__(self, queue: CallQueue) -> None:
        self._queue = queue
        self._looked = 0.0
        self._ripe: list[str] = []
        self.waiting: set[str] = set()
        self.done: set[str] = set()

    def look(self, every: float) -> bool:
        """Look, unless it has within so many seconds. Return whether it did."""
        if time.monotonic() < self._looked + every:
            return False
        self._looked, (waiting, self.done) = time.monotonic(), self._queue.look()
        # A call that is only just posted may mean that this worker's wait is about to end.
        self._ripe = [ticket for ticket in waiting if ticket in self.waiting]
        self.waiting = set(waiting)
        return True

    def take(self) -> tuple[str, Record] | None:
        """Return the oldest call that is still to be had, after its ticket."""
        for ticket in self._ripe:
            if request := self._queue.take(ticket):
                return ticket, request
        return None


class _Made(NamedTuple):
    """A call that this worker has made, and another's ticket for it if it is not its own."""

    call: Call
    point: bytes
    ticket: str | None


class Sharing:
    """One worker's part.

    Parameters
    ----------
    has_time
        Whether the job goes on for so many seconds.
    mends
        All of its `watch`'s calls pass through here, so an outage that is over spoils nothing.

    Attributes
    ----------
    known
        Where the solver is known to answer, for the `watch`.
    helped_seconds
        The time that other workers have spent on this one's calls.
    """

    def __init__(
        self,
        queue: CallQueue,
        journaling: Journaling,
        watch: OutageWatch,
        has_time: Callable[[float], bool],
        *,
        mends: bool,
    ) -> None:
        self._queue, self._lookout = queue, Lookout(queue)
        self._journaling, self._pace, self._watch = journaling, journaling.pace, watch
        self._has_time, self._mends = has_time, mends
        self.known = Batch.unanswered(np.zeros((0, 0)), 0)
        self.helped_seconds = 0.0
        self._tickets: dict[bytes, str] = {}
        self._answers: dict[bytes, Call] = {}
        # A failure is passed on only when the solver has been seen to work after it.
        self._held: list[_Made] = []
        self._is_helping = True

    @property
    def has_posted(self) -> bool:
        """Whether some of this worker's calls are in the queue, or with other workers."""
        return bool(self._tickets or self._answers)

    @property
    def knows_a_point(self) -> bool:
        """Whether it can tell a failure from an outage."""
        return bool(np.isfinite(self.known.log_likelihood).any())

    def post(self, row: Floats, stamp: Stamp, due: Due) -> None:
        """Offer a call at coordinates (size,), which `evaluate` will ask for."""
        if not self._has(point := row.tobytes()):
            header = {"stamp": stamp, "reached": self._journaling.journal.reached}
            if ticket := self._queue.post(Record(header, row), due):
                self._tickets[point] = ticket

    def evaluate(self, z: Floats) -> list[Call]:
        """Return the calls at coordinates (n, size). After an outage it raises `Interrupted`."""
        points, every = [row.tobytes() for row in z], self._pace.seconds_between_looks
        for row in z[1:]:
            self.post(row, self._journaling.stamp, Due.NOW)
        for point in points:
            self._make_own(point)
        while missing := [point for point in points if point not in self._answers]:
            if self._watch.found or not self._has_time(0.0):
                raise Interrupted
            if not self._lookout.look(every):
                time.sleep(every / 4)
            elif not self._attend_to(missing):
                # The others depend on a worker that holds all walkers, so it stays free to plan.
                self._help(may_take=not self._mends)
        calls = [self._answers[point] for point in points]
        for point in points:
            self._answers.pop(point, None)
        return calls

    def meanwhile(self) -> None:
        """Make a call if one is waiting. For a worker that waits for other ranks."""
        if not (self._held or (self._is_helping and self._pace.is_worth_sharing)):
            return
        if self._lookout.look(self._pace.seconds_between_looks):
            try:
                self._help()
            except Interrupted:
                self.withdraw()

    def withdraw(self) -> None:
        """Take back this worker's calls, and make no more for others until `reset`."""
        self._is_helping = False
        for ticket in self._tickets.values():
            if self._queue.take(ticket):
                self._queue.drop(ticket)
        self._put_back()

    def reset(self) -> None:
        """Start afresh, with an empty queue."""
        self._tickets, self._answers, self._is_helping = {}, {}, True

    def pass_on(self) -> None:
        """Pass on the calls that were held, if the `watch` has no doubt of them."""
        if found := self._watch.found:
            self._put_back()
            self._journaling.forget_failures()
            if self._mends and found == Outage.OVER:
                self._watch.reset()
        elif not self._watch.in_doubt:
            self._journaling.believe_failures()
            for call, point, ticket in self._held:
                if ticket:
                    self._queue.deliver(ticket, call.record())
                else:
                    self._answers[point] = call
            self._held.clear()

    def _has(self, point: bytes) -> bool:
        """Whether a call of its own is posted or made."""
        is_held = any(point == made.point and not made.ticket for made in self._held)
        return point in self._tickets or point in self._answers or is_held

    def _make_own(self, point: bytes) -> None:
        ticket = self._tickets.get(point)
        is_held = any(ticket == made.ticket for made in self._held)
        if ticket and not is_held and self._queue.take(ticket):
            self._queue.drop(self._tickets.pop(point))
        if not self._has(point):
            self._make(np.frombuffer(point), None)

    def _attend_to(self, points: Iterable[bytes]) -> bool:
        """Collect the answers that have come, or make a call that has come back; say if any had."""
        lookout, has_news = self._lookout, False
        for point in points:
            if self._tickets.get(point) in lookout.done:
                has_news = True
                if answer := self._queue.collect(self._tickets.pop(point)):
                    self._answers[point] = Call.of(answer)
                    self.helped_seconds += self._answers[point].seconds
            if not self._has(point) or self._tickets.get(point) in lookout.waiting:
                self._make_own(point)
                return True
        return has_news

    def _help(self, *, may_take: bool = True) -> None:
        may_take = may_take and self._is_helping and not self._watch.found
        if not self.knows_a_point and (witness := self._journaling.journal.witness()):
            self.known = as_batch(witness.call, witness.z)
        # A worker that is broken from the start would spoil all calls in no time.
        may_take = may_take and (self.knows_a_point or not self._pace.calls)
        may_take = may_take and self._has_time(self._pace.longest)
        if may_take and (taken := self._lookout.take()):
            self._make_taken(*taken)
        elif self._held and not (may_take and self._lookout.waiting):
            self._watch.settle(self.known)
            self.pass_on()

    def _make_taken(self, ticket: str, request: Record) -> None:
        journaling, own = self._journaling, self._journaling.stamp
        try:
            reached = journaling.journal.reached.joined(Stamp(*request.header["reached"]))
            journaling.journal.forget_before(reached)
            journaling.stamp = Stamp(*request.header["stamp"])
            self._make(request.values, ticket)
        except (Exception, Interrupted):
            # Whatever went wrong is for the call's owner to meet, which knows what to do.
            self._is_helping = False
            self._queue.deliver(ticket, None)
        finally:
            journaling.stamp = own

    def _make(self, z: Floats, ticket: str | None) -> None:
        if self._watch.found:
            raise Interrupted
        before = (evaluator := self._journaling.evaluator).seconds
        answer, failures = self._watch.evaluate(z[np.newaxis].copy(), self.known)
        if np.isfinite(answer.log_likelihood[0]):
            self.known = answer
        call = self._journaling.as_call(answer, failures, evaluator.seconds - before)
        self._held.append(_Made(call, z.tobytes(), ticket))
        if ticket and failures and not self.knows_a_point:
            self._put_back()
        self.pass_on()

    def _put_back(self) -> None:
        held, self._held = self._held, []
        for made in held:
            if made.ticket:
                self._queue.put_back(made.ticket)
