"""Rows that travel while the ranks are in their solvers."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from fes_mpi.core.arrays import Integers
from fes_mpi.parallel.library import mpi
from fes_mpi.parallel.team import Team

_TAG = 1


class Exchange:
    """Each rank sends its ``counts[rank]`` rows straight to every rank that reads them.

    MPI's non-blocking all-gather passes rows on in rounds, and a rank does so only inside an MPI
    call, so each round would wait for a solver call. These messages all leave at once.

    Parameters
    ----------
    readers
        Non-zero for each rank that will `take` rows.
    """

    def __init__(self, team: Team, rows: NDArray[Any], counts: Integers, readers: Integers) -> None:
        self._team = team
        self._rows = self._all = rows = np.ascontiguousarray(rows)
        self._sends: list[Any] = []
        self._receives: dict[int, Any] = {}
        self._counts = counts
        if team.size == 1:
            return
        if len(rows):
            team.sent += rows.nbytes
            others = (rank for rank in readers.nonzero()[0].tolist() if rank != team.rank)
            self._sends = [team.comm.Isend(rows, rank, _TAG) for rank in others]
        if readers[team.rank]:
            self._receive(counts.tolist())

    def _receive(self, counts: list[int]) -> None:
        self._all = np.empty((sum(counts), *self._rows.shape[1:]), dtype=self._rows.dtype)
        start = 0
        for rank, count in enumerate(counts):
            if rank == self._team.rank:
                self._all[start : start + count] = self._rows
            elif count:
                part = self._all[start : start + count]
                self._receives[rank] = self._team.comm.Irecv(part, rank, _TAG)
            start += count

    def __len__(self) -> int:
        return len(self._all)

    def done(self) -> bool:
        """Whether MPI has no more use for the buffers."""
        return mpi().Request.Testall([*self._sends, *self._receives.values()])

    def take(self, indices: Integers) -> NDArray[Any]:
        """Some of all ranks' rows. It waits only for those who send them. Only for a reader."""
        if self._receives:
            for rank in np.searchsorted(self._counts.cumsum(), indices, "right").tolist():
                if rank in self._receives:
                    self._team.wait(self._receives.pop(rank))
        return self._all.take(indices, axis=0)

    def finish(self) -> None:
        """Wait until it is `done`."""
        for request in [*self._sends, *self._receives.values()]:
            self._team.wait(request)
