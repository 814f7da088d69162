"""Which walkers live on which rank, and the ways their rows travel."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from fes_mpi.core.arrays import Flags, Floats, Integers
from fes_mpi.parallel.exchange import Exchange
from fes_mpi.parallel.team import Team

_COPY_TAG = 0


class Shard:
    """This rank's walkers: a run of consecutive ones, so that it holds both even and odd.

    Methods see it as their `Peers`, and so it passes on a few of the team's collectives.

    Attributes
    ----------
    walkers
        The size of the whole ensemble.
    own, ids
        This rank's walkers, as a slice and as indices.
    """

    def __init__(self, team: Team, walkers: int) -> None:
        self.team = team
        self.sum, self.share, self.collect = team.sum, team.share, team.collect
        self.on_root, self.together = team.on_root, team.together
        self.walkers = walkers
        self._edges = np.arange(team.size + 1) * walkers // team.size
        self.own = slice(int(self._edges[team.rank]), int(self._edges[team.rank + 1]))
        self.ids = np.arange(self.own.start, self.own.stop)
        self.largest = int(np.diff(self._edges).max())
        self._under_way: list[Exchange] = []

    def gather(self, rows: NDArray[Any]) -> NDArray[Any]:
        """Join an array over this rank's walkers into one over all walkers, on every rank."""
        rows = np.ascontiguousarray(rows)
        if self.team.size == 1:
            return rows
        joined = np.empty((self.walkers, *rows.shape[1:]), dtype=rows.dtype)
        sizes = np.diff(self._edges) * joined[:1].size
        self.team.sent += rows.nbytes
        self.team.wait(self.team.comm.Iallgatherv(rows, [joined, sizes]))
        return joined

    def count_by_rank(self, members: Flags) -> Integers:
        """How many of the flagged walkers each rank holds."""
        return np.add.reduceat(members.astype(np.int64), self._edges[:-1])

    def start_gather(
        self, rows: Floats, counts: Integers, readers: Integers | None = None
    ) -> Exchange:
        """See `Peers`."""
        readers = np.ones_like(counts) if readers is None else readers
        gather = Exchange(self.team, rows, counts, readers)
        if self.team.size > 1:
            # MPI needs the buffers until the end, also on a rank that never asks for the result.
            self._under_way = [*(g for g in self._under_way if not g.done()), gather]
        return gather

    def finish_gathers(self) -> None:
        """Wait for every gather that was started."""
        while self._under_way:
            self._under_way.pop().finish()

    def copy_rows(self, rows: NDArray[Any], parents: Integers) -> NDArray[Any]:
        """Return this rank's rows after each walker i has taken the row of walker parents[i]."""
        comm, rank, first = self.team.comm, self.team.rank, self.own.start
        rows = np.ascontiguousarray(rows)
        copied = rows.copy()
        homes = np.searchsorted(self._edges, np.arange(self.walkers), side="right") - 1
        involved = (homes == rank) | (homes[parents] == rank)
        requests = []
        for child in np.flatnonzero(involved & (parents != np.arange(self.walkers))):
            source, target = parents[child] - first, child - first
            sender, receiver = int(homes[parents[child]]), int(homes[child])
            if sender == receiver:
                copied[target] = rows[source]
            elif sender == rank:
                requests.append(comm.Isend(rows[source : source + 1], receiver, _COPY_TAG))
            else:
                requests.append(comm.Irecv(copied[target : target + 1], sender, _COPY_TAG))
        for request in requests:
            self.team.wait(request)
        return copied
