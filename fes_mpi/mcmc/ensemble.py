"""What a method works with: the solver, its walkers' random numbers, and the other ranks."""

from collections import Counter
from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from fes_mpi.core.arrays import Flags, Floats, Integers
from fes_mpi.core.errors import Interrupted
from fes_mpi.mcmc.failures import JUDGED_CALLS, UNDER_WAY, broken_solver, is_broken
from fes_mpi.mcmc.moves.accept import Proposal, accept
from fes_mpi.mcmc.outages import OutageWatch
from fes_mpi.mcmc.peers import Peers
from fes_mpi.mcmc.randomness import Randomness
from fes_mpi.mcmc.state import AnyState
from fes_mpi.model.batch import Batch
from fes_mpi.model.evaluation import Evaluator

ALL = slice(None)
T = TypeVar("T")


class Outcome(NamedTuple):
    """Proposals with their answers, and which of them were accepted, (n,)."""

    proposed: Batch
    accepted: Flags


class Candidates(NamedTuple):
    """A move's proposals for some of the rank's walkers, and the numbers of their accept step."""

    move: str
    proposal: Proposal
    rows: slice | Integers
    beta: float
    uniforms: Floats


class Caller(Protocol):
    """Gets this rank its answers. Where and when they are computed changes none of them."""

    watch: OutageWatch

    def evaluate(self, z: Floats, walkers: Batch) -> tuple[Batch, Counter[str]]:
        """See `OutageWatch`."""

    def evaluate_coarse(self, z: Floats) -> tuple[Batch, Counter[str]]:
        """The same for the coarse solver."""

    def expect(self, z: Floats, first: int | None = None) -> None:
        """See `Ensemble`."""

    def settle(self, walkers: Batch) -> None:
        """See `OutageWatch`."""

    def halt(self) -> None:
        """Give up the calls that are under way."""


class Ensemble:
    """Carries out proposals on this rank's walkers.

    Parameters
    ----------
    signalled
        Says whether a stop signal has come, which may have spoilt the solver's latest answers.

    Attributes
    ----------
    halted
        The solver is no longer called, and all is rejected. The rank still goes through the
        iteration's collectives, so that no other rank is left waiting; the iteration is dropped.
        A request to stop brings that about, and so does an outage that `watch` has found.
    judge
        If set, it calls the solvers and decides in `step`, in place of the plain accept step.
    meanwhile
        Long work for the next `evaluate` to do first, while other ranks take its calls.
    """

    def __init__(
        self,
        peers: Peers,
        seed: int,
        evaluator: Evaluator,
        caller: Caller,
        signalled: Callable[[], bool],
    ) -> None:
        self.peers = peers
        self.evaluator = evaluator
        self.problem = evaluator.problem
        self.random = Randomness(seed, peers.ids.tolist())
        self.halted = False
        self.judge: Callable[[AnyState, Candidates], Outcome] | None = None
        self.meanwhile: Callable[[], None] | None = None
        self.signalled = signalled
        self._caller, self.watch = caller, caller.watch
        self._rows = np.arange(len(peers.ids))
        self._last_judged: tuple[int, Counter[str]] | None = None

    def evaluate(self, state: AnyState, z: Floats) -> Batch:
        """Call the solver at coordinates (n, size), and count that in `state`."""
        if work := self.meanwhile:
            self.meanwhile = None
            self.expect(z)
            work()
        answer = self._unless_halted(lambda: self._caller.evaluate(z, state.walkers))
        if answer is None:
            return self.evaluator.unanswered(z)
        evaluated, failures = answer
        state.calls += len(z)
        if failures:
            state.failures = state.failures + failures
        return evaluated

    def evaluate_coarse(self, state: AnyState, z: Floats) -> Batch:
        """The same for the coarse solver. Its failures do the chain no harm, and stop nothing."""
        coarse = self.evaluator.coarse
        assert coarse is not None
        answer = self._unless_halted(lambda: self._caller.evaluate_coarse(z))
        if answer is None:
            return coarse.unanswered(z)
        state.coarse_calls += len(z)
        state.coarse_failures += answer[1].total()
        return answer[0]

    def expect(self, z: Floats, first: int | None = None) -> None:
        """Let idle ranks begin on points, (n, size), that will be evaluated.

        That is in this iteration, or else as the run's calls from the number `first` on.
        """
        if not (self.halted or self.judge):
            self._caller.expect(z, first)

    def step(
        self,
        state: AnyState,
        move: str,
        proposal: Proposal,
        rows: slice | Integers = ALL,
        beta: float = 1.0,
        repeat: int = 0,
    ) -> Outcome:
        """Evaluate proposals for some of the rank's walkers, and accept or reject each.

        `move` names the counts and the random numbers, so a walker may take one step under each
        name in an iteration, and one more for each other value of `repeat`.
        """
        purpose = f"accept {move} {repeat}" if repeat else f"accept {move}"
        uniforms = self.random.uniforms(purpose, state.iteration, 1)[rows, 0]
        if self.judge:
            proposed, accepted = self.judge(state, Candidates(move, proposal, rows, beta, uniforms))
        else:
            proposed, current = self.evaluate(state, proposal.z), state.walkers.log_likelihood[rows]
            accepted = accept(proposal, proposed.log_likelihood, current, beta, uniforms)
        if not self.halted:
            self._refuse_broken_solver(state)
        chosen = accepted.nonzero()[0]
        movers = self._rows[rows][chosen]
        if move not in state.counts:
            state.counts[move] = np.zeros((len(state.z), 2), dtype=np.int64)
        state.counts[move][rows, 0] += 1
        if len(chosen):
            state.counts[move][movers, 1] += 1
            state.walkers.put(movers, proposed, chosen)
        return Outcome(proposed, accepted)

    def settle_doubts(self, state: AnyState) -> None:
        """Make sure that the latest failures were no outage, or else halt. Not collective."""
        self._unless_halted(lambda: self._caller.settle(state.walkers))

    def carry_on(self) -> None:
        """Call the solver again, after the iterations of an outage have been dropped."""
        self.halted, self._last_judged = False, None

    def _unless_halted(self, calls: Callable[[], T]) -> T | None:
        if self.halted:
            return None
        try:
            result = calls()
        except Interrupted:
            pass
        except Exception:
            # The stop signal also kills the programs that a user's function has started.
            if not self.signalled():
                raise
        else:
            if not self.watch.found:
                return result
        self.halted = True
        self._caller.halt()
        return None

    def _refuse_broken_solver(self, state: AnyState) -> None:
        # Judged rank by rank, which also finds a solver that is broken on one node only.
        calls_before, failures_before = self._last_judged or (state.calls, state.failures)
        calls = state.calls - calls_before
        if calls >= JUDGED_CALLS and state.failures is not failures_before:
            failures = state.failures - failures_before
            if is_broken(calls, failures, UNDER_WAY):
                raise broken_solver(calls, failures, self.evaluator.last_failure)
        if calls >= JUDGED_CALLS or self._last_judged is None:
            self._last_judged = state.calls, state.failures
