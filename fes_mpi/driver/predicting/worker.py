"""Which of a prediction's calls a worker makes, and keeping their answers."""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from fes_mpi.cluster.stopping import StopFile, StopSignals
from fes_mpi.driver.calling.pace import Pace
from fes_mpi.driver.calling.sharing import Lookout
from fes_mpi.driver.control import checkpoint_interval, exit_seconds
from fes_mpi.driver.predicting.folder import Job
from fes_mpi.mcmc.settings import Settings
from fes_mpi.parallel import Team
from fes_mpi.storage.call_queue import CallQueue
from fes_mpi.storage.pages import Record
from fes_mpi.storage.prediction import Answer, page_of


@dataclass
class Limits:
    """What ends a worker's calls early."""

    signals: StopSignals
    stop_file: StopFile
    deadline: float
    settings: Settings

    def __post_init__(self) -> None:
        self.deadline -= exit_seconds(self.deadline)

    def interrupted(self) -> bool:
        """Whether the call at hand must be given up."""
        return self.signals.reason is not None or time.monotonic() > self.deadline

    def allow_call(self, seconds: float) -> bool:
        """Whether to begin a call of so many seconds."""
        fits = time.monotonic() + seconds < self.deadline
        return fits and not self.interrupted() and not self.stop_file.requested()


class Worker:
    """Keeps each answer as it comes, and shares the calls of a slow solver."""

    def __init__(
        self, job: Job, team: Team, limits: Limits, answer: Callable[[int], Answer | None]
    ) -> None:
        self._limits, self._answer, self._pace = limits, answer, Pace(team.size)
        self._page = page_of(job.folder, job.number, team.rank)
        self._queue = CallQueue(job.folder, job.number, team.rank)
        self._lookout = Lookout(self._queue)
        self._held: list[Answer] = []
        self._saved = time.monotonic()
        self.has_answered, self._is_sound = job.known is not None, False

    def claimed(self, numbers: list[int]) -> Iterator[int]:
        """Yield those that no other worker takes."""
        tickets: dict[int, str | None] = {}
        for at, number in enumerate(numbers):
            if not tickets and self._pace.is_worth_sharing:
                later = numbers[at + 1 :]
                tickets = {n: self._queue.post(Record({"number": n}, np.empty(0))) for n in later}
            if (ticket := tickets.get(number)) is None:
                yield number
            elif self._queue.take(ticket):
                self._queue.drop(ticket)
                yield number

    def call(self, number: int) -> bool:
        """Make a call, unless the job has to stop."""
        begun = time.monotonic()
        if not self._limits.allow_call(self._pace.longest) or not (answer := self._answer(number)):
            return False
        self._pace.note(1, seconds := time.monotonic() - begun)
        self._held.append(answer._replace(seconds=seconds))
        self._is_sound = not answer.cause
        self.has_answered |= self._is_sound
        interval = checkpoint_interval(self._limits.settings.checkpoint_every)
        is_due = time.monotonic() >= self._saved + interval
        if is_due or self._pace.is_worth_recording(0):
            self._save()
        return True

    def help(self) -> None:
        """Make another worker's call. After a failure it makes none, lest it spoil them all."""
        pace = self._pace
        if not (self._is_sound and pace.is_worth_sharing):
            return
        is_able = self._lookout.look(pace.seconds_between_looks) and self._limits.allow_call(
            pace.longest
        )
        if is_able and (taken := self._lookout.take()):
            self._queue.drop(taken[0])
            self.call(taken[1].header["number"])

    def close(self) -> None:
        """Keep the last answers."""
        self._save()
        self._page.close()

    def _save(self) -> None:
        held, self._held, self._saved = self._held, [], time.monotonic()
        for answer in held:
            self._page.append(answer.record(), answer.seconds)
