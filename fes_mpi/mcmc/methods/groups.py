"""Who stretches against whom, and when their coordinates travel."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fes_mpi.core.arrays import Flags, Floats, Integers
from fes_mpi.mcmc.ensemble import ALL, Ensemble
from fes_mpi.mcmc.peers import Peers, PendingRows
from fes_mpi.mcmc.state import AnyState

Rows = slice | Integers


class Group(NamedTuple):
    """Half of the ensemble: this rank's rows of it, and their number.

    Attributes
    ----------
    counts, others
        How many walkers each rank holds of this half, and of the other.
    """

    rows: Rows
    size: int
    counts: Integers
    others: Integers


class Turn(NamedTuple):
    """Some of the rank's rows, the blocks (n, d) that they stretch against, and a uniform each."""

    rows: Rows
    partners: Floats
    uniforms: Floats


class TwoGroups:
    """Splits the walkers in halves."""

    def __init__(self) -> None:
        self._fixed: tuple[Group, Group] | None = None

    def of(self, ensemble: Ensemble, state: AnyState, block: Integers) -> tuple[Group, Group]:
        """The groups of this iteration: even and odd walkers, unless they are `reshuffled`."""
        peers = ensemble.peers
        if reshuffled(peers.walkers, block):
            order = ensemble.random.shared("groups", state.iteration).permutation(peers.walkers)
            return _group(peers, order % 2 == 0), _group(peers, order % 2 == 1)
        if self._fixed is None:
            self._fixed = _every_other(peers, 0), _every_other(peers, 1)
        return self._fixed


def reshuffled(walkers: int, block: Integers) -> bool:
    """Whether half of the walkers are too few to span the block, so that groups must change."""
    return walkers // 2 <= len(block)


def send(ensemble: Ensemble, state: AnyState, group: Group, block: Integers) -> PendingRows:
    """Start gathering a group's blocks, on the ranks that hold some of the other group."""
    blocks = state.z[group.rows].take(block, axis=1)
    return ensemble.peers.start_gather(blocks, group.counts, group.others)


def turn_of(
    ensemble: Ensemble, state: AnyState, group: Group, others: PendingRows
) -> Iterator[Turn]:
    """The group's turn on this rank, which waits only for its own walkers' partners."""
    if group.size:
        choices, uniforms = _numbers(ensemble, state, group.rows, len(others))
        yield Turn(group.rows, others.take(choices), uniforms)


def one_at_a_time(ensemble: Ensemble, state: AnyState, block: Integers) -> Iterator[Turn]:
    """A turn for each walker against any other as it then stands; for a single rank."""
    choices, uniforms = _numbers(ensemble, state, ALL, len(state.z) - 1)
    partners = choices + (choices >= np.arange(len(choices)))
    for walker in range(len(state.z)):
        rows = slice(walker, walker + 1)
        yield Turn(rows, state.z[partners[rows]].take(block, axis=1), uniforms[rows])


def _numbers(
    ensemble: Ensemble, state: AnyState, rows: Rows, candidates: int
) -> tuple[Integers, Floats]:
    uniforms = ensemble.random.uniforms("stretch", state.iteration, 2)[rows]
    return (uniforms[:, 0] * candidates).astype(np.intp), uniforms[:, 1]


def _group(peers: Peers, members: Flags) -> Group:
    rows = np.flatnonzero(members[peers.own])
    return Group(rows, len(rows), peers.count_by_rank(members), peers.count_by_rank(~members))


def _every_other(peers: Peers, parity: int) -> Group:
    group = _group(peers, np.arange(peers.walkers) % 2 == parity)
    return group._replace(rows=slice((parity - peers.own.start) % 2, None, 2))
