"""A model of how busy ranks are, for advice and for rank counts beyond those measured.

It plays the sampler's schedule of solver calls, exchanges and votes on one clock per rank, with
log-normal solver times. `efficiency` covers sampling, and `in_rounds` a small budget.
"""

import math
from collections import deque

import numpy as np

from fes_mpi.core.arrays import Floats, Integers
from fes_mpi.driver.calling.pace import shared_from
from fes_mpi.driver.control import MOST_LAG, affordable_lag
from fes_mpi.mcmc.informed.smoother.members import ROUND_CALLS
from fes_mpi.mcmc.method import Pace
from fes_mpi.mcmc.registry import method_named
from fes_mpi.mcmc.settings import Settings

# The sampler's own work, rounded from the overhead benchmark.
_SECONDS_PER_CALL, _SECONDS_PER_SWEEP = 3e-6, 60e-6
# An assumed cost to a rank of each message that it sends or receives.
_SECONDS_PER_MESSAGE = 4e-6
# An assumed cluster network: each message or round of a vote, and each byte that a rank receives.
_SECONDS_PER_ROUND, _SECONDS_PER_BYTE = 20e-6, 1e-9
_ITERATIONS, _MOST_PLAYED_CALLS = 128, 2000
_MOST_SUGGESTIONS = 8


def efficiency(
    settings: Settings,
    ranks: int,
    *,
    block: int,
    seconds: float,
    spread: float = 0.0,
    may_share: bool = False,
) -> float:
    """The share of the ranks' time that is spent in the solver.

    Parameters
    ----------
    block
        The number of stretched coordinates.
    seconds, spread
        The mean time of a solver call, and its standard deviation as a share of that.
    may_share
        Idle ranks take others' calls, if the solver is slow.
    """
    solvers = ranks // settings.ranks_per_solver
    holders = min(solvers, settings.walkers)
    kind = _SharingClocks if may_share and seconds >= shared_from(holders) else _Clocks
    clocks = kind(holders, settings.walkers, block, seconds, spread)
    votes: deque[float] = deque()
    paces = method_named(settings.method).paces if block else (Pace.ONE_CALL,)
    for iteration in range(_ITERATIONS):
        begun = clocks.now.copy()
        clocks.iterate(paces[iteration % len(paces)], sent_ahead=len(paces) == 1)
        votes.append(float(clocks.now.max()))
        lag = affordable_lag(settings.checkpoint_every, (clocks.now - begun).max(), MOST_LAG)
        while len(votes) > lag:
            clocks.read_vote(votes.popleft())
    return clocks.solving / (solvers * float(clocks.now.max()))


def in_rounds(solvers: int, overlap: int, calls: int, spread: float) -> float:
    """That share if each round is planned from all earlier calls but the last `overlap`."""
    times, free = _times(np.random.default_rng(0), 1.0, spread, calls), np.zeros(solvers)
    ends, planned = np.zeros(calls), 0.0
    for call, time in enumerate(times):
        if call > overlap and (call - overlap) % ROUND_CALLS == 0:
            planned = ends[: call - overlap].max()
        solver = free.argmin()
        free[solver] = ends[call] = max(free[solver], planned) + time
    return float(times.sum() / (solvers * free.max()))


def suitable_overlap(solvers: int, calls: int, spread: float) -> int:
    """The least that keeps the solvers nearly as busy as any that a budget of `calls` allows."""
    choices = np.unique(np.linspace(0, min(4 * solvers, calls // 4), 9, dtype=int))
    played = min(calls, _MOST_PLAYED_CALLS)
    shares = np.array([in_rounds(solvers, each, played, spread) for each in choices])
    return int(choices[np.argmax(shares >= 0.95 * shares.max())])


def suitable_ranks(settings: Settings) -> list[int]:
    """Some rank counts, ascending, that give each solver the same number of walkers or nearly."""
    walkers = settings.walkers
    if settings.order == "sequential":
        return [settings.ranks_per_solver]
    counts = [count for count in range(1, walkers + 1) if walkers % count == 0]
    if len(counts) < 4:
        counts = sorted({1, *(math.ceil(walkers / each) for each in (1, 2, 4, 8, 16))})
    picks = np.linspace(0, len(counts) - 1, min(len(counts), _MOST_SUGGESTIONS)).round()
    return [counts[int(pick)] * settings.ranks_per_solver for pick in picks]


class _Clocks:
    def __init__(self, ranks: int, walkers: int, block: int, seconds: float, spread: float) -> None:
        edges = np.arange(ranks + 1) * walkers // ranks
        self._all = np.diff(edges)
        self._even = np.diff((edges + 1) // 2)
        self._odd = self._all - self._even
        self._gathered_bytes = 8 * block * walkers // 2
        self._rng = np.random.default_rng(0)
        self._seconds, self._spread = seconds, spread
        self._odd_arrive: Floats = np.zeros(ranks)
        self.now: Floats = np.zeros(ranks)
        self.solving = 0.0

    def iterate(self, pace: Pace, *, sent_ahead: bool) -> None:
        if pace == Pace.OVERLAPPED:
            if not sent_ahead:
                self._odd_arrive = self._exchange(self._odd, self._even)
            self._fes()
        elif pace == Pace.HALVES:
            self._solve(self._even, after=self._exchange(self._odd, self._even))
            self._solve(self._odd, after=self._exchange(self._even, self._odd))
        else:
            for _ in range(2 if pace == Pace.TWO_CALLS else 1):
                self._solve(self._all)

    def read_vote(self, last_posted: float) -> None:
        """A vote advances by a round between two solver calls, and at once when all wait for it."""
        rounds = math.log2(len(self.now))
        meanwhile = last_posted + rounds * self._seconds
        all_waiting = self.now.max() + rounds * _SECONDS_PER_ROUND
        self.now = np.maximum(self.now, min(meanwhile, all_waiting))

    def _exchange(self, senders: Integers, readers: Integers) -> Floats:
        """Have each sender write to each reader. Return when each rank has its partners' rows."""
        arrived = np.zeros(len(self.now))
        if len(self.now) > 1 and senders.any():
            partners = self._rng.choice(self._sent(senders, readers), readers.sum())
            np.maximum.at(arrived, _owners(readers), partners)
        return arrived

    def _sent(self, senders: Integers, readers: Integers) -> Floats:
        """Return when each of the senders' walkers reaches the readers."""
        sends, reads = senders > 0, readers > 0
        self.now = self.now + _SECONDS_PER_MESSAGE * (sends * reads.sum() + reads * sends.sum())
        travel = _SECONDS_PER_ROUND + self._gathered_bytes * _SECONDS_PER_BYTE
        return self.now[_owners(senders)] + travel

    def _fes(self) -> None:
        self._solve(self._even, after=self._odd_arrive)
        even_arrive = self._exchange(self._even, self._odd)
        self._solve(self._odd)
        self._solve(self._odd, after=even_arrive)
        self._odd_arrive = self._exchange(self._odd, self._even)
        self._solve(self._even)

    def _solve(self, calls: Integers, after: Floats | float = 0.0) -> None:
        times = _times(self._rng, self._seconds, self._spread, calls.sum())
        solving = np.bincount(_owners(calls), times, len(calls))
        overhead = _SECONDS_PER_SWEEP + calls * _SECONDS_PER_CALL
        self.now = np.where(calls, np.maximum(self.now, after) + solving + overhead, self.now)
        self.solving += float(times.sum())


class _SharingClocks(_Clocks):
    """The first rank that is free takes the next walker that is ready."""

    def __init__(self, ranks: int, walkers: int, block: int, seconds: float, spread: float) -> None:
        super().__init__(ranks, walkers, block, seconds, spread)
        self._ready = np.zeros(walkers)

    def _sent(self, senders: Integers, readers: Integers) -> Floats:
        owners, latest = _owners(senders), np.zeros(len(senders))
        np.maximum.at(latest, owners, self._ready_times(senders))
        return latest[owners]

    def _solve(self, calls: Integers, after: Floats | float = 0.0) -> None:
        ready = self._ready_times(calls)
        np.maximum(ready, np.broadcast_to(after, len(calls))[_owners(calls)], out=ready)
        times = _times(self._rng, self._seconds, self._spread, len(ready))
        for walker, time in zip(ready.argsort(), times, strict=True):
            rank = self.now.argmin()
            self.now[rank] = ready[walker] = max(self.now[rank], ready[walker]) + time
        self.solving += float(times.sum())

    def _ready_times(self, group: Integers) -> Floats:
        return self._ready if group is self._all else self._ready[int(group is self._odd) :: 2]


def _owners(counts: Integers) -> Integers:
    """The rank of each of a group's walkers."""
    return np.repeat(np.arange(len(counts)), counts)


def _times(rng: np.random.Generator, mean: float, spread: float, count: int) -> Floats:
    variance = math.log1p(spread**2)
    return rng.lognormal(math.log(max(mean, 1e-9)) - variance / 2, math.sqrt(variance), count)
