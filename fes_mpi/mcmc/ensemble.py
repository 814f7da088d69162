"""What a method works with: the rank's walkers, their random numbers and the solver."""

import time
from collections import Counter
from typing import NamedTuple

import numpy as np

from fes_mpi.cluster.stopping import StopSignals
from fes_mpi.core.arrays import Flags, Floats, Integers
from fes_mpi.core.errors import Interrupted, RunError
from fes_mpi.mcmc.moves.accept import Proposal, accept
from fes_mpi.mcmc.randomness import Randomness
from fes_mpi.mcmc.state import State
from fes_mpi.model.evaluation import Evaluator
from fes_mpi.parallel.shard import Shard

ALL = slice(None)

# A solver counts as broken when more than this share of so many proposals in a row fails.
_BROKEN_SHARE, _JUDGED_CALLS = 0.98, 200


class Outcome(NamedTuple):
    """What became of proposals: log-likelihoods (n,), predictions (n, m) and verdicts (n,)."""

    log_likelihood: Floats
    predictions: Floats
    accepted: Flags


class Sweeper:
    """Carries out proposals on this rank's walkers.

    Attributes
    ----------
    halted
        The solver is no longer called, and all is rejected. The rank still goes through the
        iteration's collectives, so that no other rank is left waiting; the iteration is dropped.
    """

    def __init__(self, shard: Shard, seed: int, evaluator: Evaluator, signals: StopSignals) -> None:
        self.shard = shard
        self.team = shard.team
        self.evaluator = evaluator
        self.problem = evaluator.problem
        self.random = Randomness(seed, shard.ids.tolist())
        self.halted = False
        self.begun = time.perf_counter()
        self._signals = signals
        self._rows = np.arange(len(shard.ids))
        self._last_judged: tuple[int, Counter[str]] | None = None

    @property
    def signalled(self) -> bool:
        """Whether a stop signal has come, which may have spoilt the solver's latest answers."""
        return self._signals.reason is not None

    def evaluate(self, state: State, z: Floats) -> tuple[Floats, Floats]:
        """The log-likelihoods and predictions of coordinates (n, size), counted in `state`."""
        if not self.halted:
            try:
                evaluated = self.evaluator(z)
            except Interrupted:
                self.halted = True
            except Exception:
                # The stop signal also kills the programs that a user's function has started.
                if not self.signalled:
                    raise
                self.halted = True
            else:
                self._count(state, len(z))
                return evaluated
        return np.full(len(z), -np.inf), np.zeros((len(z), self.evaluator.prediction_size))

    def step(
        self,
        state: State,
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
        log_likelihood, predictions = self.evaluate(state, proposal.z)
        self._refuse_broken_solver(state)
        purpose = f"accept {move} {repeat}" if repeat else f"accept {move}"
        uniforms = self.random.uniforms(purpose, state.iteration, 1)[rows, 0]
        accepted = accept(proposal, log_likelihood, state.log_likelihood[rows], beta, uniforms)
        chosen = accepted.nonzero()[0]
        movers = self._rows[rows][chosen]
        if move not in state.counts:
            state.counts[move] = np.zeros((len(state.z), 2), dtype=np.int64)
        state.counts[move][rows, 0] += 1
        if len(chosen):
            state.counts[move][movers, 1] += 1
            state.z[movers] = proposal.z[chosen]
            state.log_likelihood[movers] = log_likelihood[chosen]
            state.predictions[movers] = predictions[chosen]
        return Outcome(log_likelihood, predictions, accepted)

    def totals(self, state: State, moves: tuple[str, ...]) -> dict[str, tuple[int, int]]:
        """The proposals and acceptances of each move over all walkers. Collective."""
        none = np.zeros((1, 2), dtype=np.int64)
        summed = self.team.sum([state.counts.get(move, none).sum(axis=0) for move in moves])
        return {move: (int(row[0]), int(row[1])) for move, row in zip(moves, summed, strict=True)}

    def _count(self, state: State, calls: int) -> None:
        state.calls += calls
        if self.evaluator.failures:
            state.failures = state.failures + self.evaluator.failures
            self.evaluator.failures.clear()

    def _refuse_broken_solver(self, state: State) -> None:
        # Judged rank by rank, which also finds a solver that is broken on one node only.
        calls_before, failures_before = self._last_judged or (state.calls, state.failures)
        calls = state.calls - calls_before
        if calls >= _JUDGED_CALLS and state.failures is not failures_before:
            failures = state.failures - failures_before
            if failures.total() > _BROKEN_SHARE * calls:
                raise broken_solver(calls, failures, self.evaluator.last_failure)
        if calls >= _JUDGED_CALLS or self._last_judged is None:
            self._last_judged = state.calls, state.failures


def broken_solver(calls: int, failures: Counter[str], last_failure: str) -> RunError:
    """The error for a solver that fails nearly always."""
    causes = ", ".join(f"{cause}: {count}" for cause, count in failures.most_common())
    return RunError(
        f"The solver failed in {failures.total()} of the last {calls} calls ({causes}). Mend the "
        "solver, or narrow the prior to where it works; `fes-mpi check` tries it alone. "
        f"The last failure: {last_failure}"
    )
