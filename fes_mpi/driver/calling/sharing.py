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
from fes_mpi.driver.calling.journaling import Journaling
from fes_mpi.mcmc.outages import OutageWatch
from fes_mpi.model.batch import Batch
from fes_mpi.storage.call_queue import CallQueue
from fes_mpi.storage.journal import Call
from fes_mpi.storage.pages import Record


class Lookout:
    """Finds calls to take in the queue, without asking the file system too often."""

    def __init__(self, queue: CallQueue) -> None:
        self._queue = queue
        self._looked = 0.0
        self._waiting: list[str] = []
        self._ripe: list[str] = []
        self.done: set[str] = set()

    def look(self, every: float) -> bool:
        """Look, unless it has within so many seconds. Return whether it did."""
        if time.monotonic() < self._looked + every:
            return False
        seen, self._looked = set(self._waiting), time.monotonic()
        self._waiting, self.done = self._queue.look()
        # A call that is only just posted may mean that this worker's wait is about to end.
        self._ripe = [ticket for ticket in self._waiting if ticket in seen]
        return True

    @property
    def is_empty(self) -> bool:
        """Whether no call was waiting."""
        return not self._waiting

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

    Attributes
    ----------
    walkers
        Where the solver is known to answer, for the `watch`.
    """

    def __init__(
        self,
        queue: CallQueue,
        journaling: Journaling,
        watch: OutageWatch,
        has_time: Callable[[float], bool],
    ) -> None:
        self._queue, self._lookout = queue, Lookout(queue)
        self._journaling, self._pace, self._watch = journaling, journaling.pace, watch
        self._has_time = has_time
        self.walkers = Batch.unanswered(np.zeros((0, 0)), 0)
        self._tickets: dict[bytes, str] = {}
        self._answers: dict[bytes, Call] = {}
        # A failure is passed on only when the solver has been seen to work after it.
        self._held: list[_Made] = []
        self._is_helping = True

    @property
    def has_posted(self) -> bool:
        """Whether some of this worker's calls are in the queue, or with other workers."""
        return bool(self._tickets or self._answers)

    def post(self, z: Floats, *, is_urgent: bool) -> None:
        """Offer calls at coordinates (n, size), which `evaluate` will ask for."""
        for row in z:
            if (point := row.tobytes()) not in self._tickets and point not in self._answers:
                request = Record({"stamp": self._journaling.stamp}, row)
                if ticket := self._queue.post(request, is_urgent=is_urgent):
                    self._tickets[point] = ticket

    def evaluate(self, z: Floats) -> list[Call]:
        """Return the calls at coordinates (n, size). After an outage it raises `Interrupted`."""
        points = [row.tobytes() for row in z]
        self.post(z[1:], is_urgent=True)
        for point in points:
            self._make_own(point)
        while missing := [point for point in points if point not in self._answers]:
            if self._watch.found or not self._has_time(0.0):
                raise Interrupted
            if not self._lookout.look(self._pace.seconds_between_looks):
                time.sleep(self._pace.seconds_between_looks / 4)
            elif not self._collect(missing):
                self._help()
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
        self._hand_back()

    def reset(self) -> None:
        """Start afresh, with an empty queue."""
        self._tickets, self._answers, self._is_helping = {}, {}, True

    def pass_on(self) -> None:
        """Pass on the calls that were held, if the `watch` has no doubt of them."""
        if self._watch.found:
            self._hand_back()
        elif not self._watch.in_doubt:
            self._journaling.believe_failures()
            for call, point, ticket in self._held:
                if ticket:
                    self._queue.deliver(ticket, call.record())
                else:
                    self._answers[point] = call
            self._held.clear()

    def _make_own(self, point: bytes) -> None:
        if point in self._answers or any(point == made.point for made in self._held):
            return
        if ticket := self._tickets.get(point):
            if not self._queue.take(ticket):
                return
            self._queue.drop(self._tickets.pop(point))
        self._make(np.frombuffer(point), None)

    def _collect(self, points: Iterable[bytes]) -> bool:
        done = [point for point in points if self._tickets.get(point) in self._lookout.done]
        for point in done:
            if answer := self._queue.collect(self._tickets.pop(point)):
                self._answers[point] = Call.of(answer)
            else:
                self._make_own(point)
        return bool(done)

    def _help(self) -> None:
        is_able = self._is_helping and not self._watch.found and self._has_time(self._pace.longest)
        if is_able and (taken := self._lookout.take()):
            self._make_taken(*taken)
        elif self._held and (self._lookout.is_empty or not is_able):
            self._watch.settle(self.walkers)
            self.pass_on()

    def _make_taken(self, ticket: str, request: Record) -> None:
        own = self._journaling.stamp
        self._journaling.stamp = tuple(request.header["stamp"])
        try:
            self._make(request.values, ticket)
        except (Exception, Interrupted, SystemExit):
            # Whatever went wrong is for the call's owner to meet, which knows what to do.
            self._is_helping = False
            self._queue.deliver(ticket, None)
        finally:
            self._journaling.stamp = own

    def _make(self, z: Floats, ticket: str | None) -> None:
        if self._watch.found:
            raise Interrupted
        call = self._journaling.as_call(*self._watch.evaluate(z[np.newaxis].copy(), self.walkers))
        self._held.append(_Made(call, z.tobytes(), ticket))
        self.pass_on()

    def _hand_back(self) -> None:
        for made in self._held:
            if made.ticket:
                self._queue.deliver(made.ticket, None)
        self._held.clear()
