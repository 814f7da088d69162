"""Who stretches against whom, and when their coordinates travel."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fes_mpi.core.arrays import Flags, Floats, Integers
from fes_mpi.mcmc.ensemble import Sweeper
from fes_mpi.mcmc.state import State
from fes_mpi.parallel.shard import Gather, Shard

Rows = slice | Integers


class Group(NamedTuple):
    """Half of the ensemble: this rank's rows of it, and how many walkers each rank has in it."""

    rows: Rows
    counts: Integers


class Turn(NamedTuple):
    """Some of the rank's rows, and the blocks (k, d) of the walkers that they stretch against."""

    rows: Rows
    partners: Floats


class TwoGroups:
    """Splits the walkers in halves."""

    def __init__(self) -> None:
        self._fixed: tuple[Group, Group] | None = None

    def of(self, sweeper: Sweeper, state: State, block: Integers) -> tuple[Group, Group]:
        """The groups of this iteration: even and odd walkers, unless they are `reshuffled`."""
        shard = sweeper.shard
        if reshuffled(shard.walkers, block):
            order = sweeper.random.shared("groups", state.iteration).permutation(shard.walkers)
            return _group(shard, order % 2 == 0), _group(shard, order % 2 == 1)
        if self._fixed is None:
            self._fixed = _every_other(shard, 0), _every_other(shard, 1)
        return self._fixed


def reshuffled(walkers: int, block: Integers) -> bool:
    """Whether half of the walkers are too few to span the block, so that groups must change."""
    return walkers // 2 <= len(block)


def send(sweeper: Sweeper, state: State, group: Group, block: Integers) -> Gather:
    """Start gathering a group's blocks."""
    return sweeper.shard.start_gather(state.z[group.rows].take(block, axis=1), group.counts)


def turn_of(sweeper: Sweeper, group: Group, others: Gather) -> Iterator[Turn]:
    """The group's turn on this rank. A rank that holds none of it does not wait for partners."""
    if group.counts[sweeper.team.rank]:
        yield Turn(group.rows, others.result())


def one_at_a_time(state: State, block: Integers) -> Iterator[Turn]:
    """A turn for each walker against all others as they then stand; for a single rank."""
    for walker in range(len(state.z)):
        partners = np.delete(state.z.take(block, axis=1), walker, axis=0)
        yield Turn(slice(walker, walker + 1), partners)


def _group(shard: Shard, members: Flags) -> Group:
    return Group(np.flatnonzero(members[shard.own]), shard.count_by_rank(members))


def _every_other(shard: Shard, parity: int) -> Group:
    counts = shard.count_by_rank(np.arange(shard.walkers) % 2 == parity)
    return Group(slice((parity - shard.own.start) % 2, None, 2), counts)
