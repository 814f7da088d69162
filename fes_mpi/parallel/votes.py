"""How ranks agree to checkpoint or stop without waiting for each other.

After each iteration a rank posts a vote and carries on. It reads the outcome some iterations
later, at the same iteration on every rank, so that all act alike.
"""

from collections import deque
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from fes_mpi.core.arrays import Floats
from fes_mpi.parallel.library import mpi
from fes_mpi.parallel.team import Team
from fes_mpi.parallel.waiting import has_ended


class Vote(NamedTuple):
    """A rank's word on an iteration. The outcome is the largest of each entry over the ranks.

    Attributes
    ----------
    stop
        0 to go on, or the code of a reason to stop.
    dropped
        The iteration was cut short, and must not count.
    checkpoint
        A checkpoint is due.
    seconds
        How long the iteration took.
    """

    iteration: float
    stop: float
    dropped: float
    checkpoint: float
    seconds: float


class Ballot:
    """The votes whose outcome has not been read yet.

    `comm` has the team's ranks and serves nothing else, so a rank may post its votes late.
    """

    def __init__(self, team: Team, comm: Any) -> None:
        self._team, self._comm = team, comm
        self._under_way: deque[tuple[Any, Floats]] = deque()
        self._ended: deque[Vote] = deque()
        self._stop_seen = False

    def post(self, vote: Vote) -> None:
        """Cast this rank's vote."""
        if self._team.size == 1:
            self._ended.append(vote)
            return
        entries = np.array(vote, dtype=np.float64)
        self._team.sent += entries.nbytes
        request = self._comm.Iallreduce(mpi().IN_PLACE, entries, mpi().MAX)
        self._under_way.append((request, entries))

    def stop_is_coming(self) -> bool:
        """Whether a vote that has ended says stop, so that more work is wasted. Not collective."""
        while self._under_way and has_ended(self._under_way[0][0]):
            self._ended.append(Vote(*self._under_way.popleft()[1].tolist()))
            self._stop_seen |= bool(self._ended[-1].stop)
        return self._stop_seen

    def forget(self) -> None:
        """Go on after a stop, all of whose outcomes have been read."""
        self._stop_seen = False

    def outcomes(self, leave: int) -> Iterator[Vote]:
        """Wait for all but the last `leave` votes, and yield their outcomes in order."""
        while len(self._ended) + len(self._under_way) > leave:
            if not self._ended:
                # A solver that runs during the wait may itself find that the vote has ended.
                self._team.wait(self._under_way[0][0])
                self.stop_is_coming()
            yield self._ended.popleft()
