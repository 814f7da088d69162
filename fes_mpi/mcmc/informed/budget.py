"""How long the informed method's warm-up may take, by the options `warmup` and `warmup_calls`."""

import math
import sys

from fes_mpi.mcmc.ensemble import Ensemble
from fes_mpi.mcmc.informed.tuning import InformedState
from fes_mpi.mcmc.settings import DEFAULT_WARMUP, Settings
from fes_mpi.mcmc.warmup.adapter import Feedback

#: For the surrogate, and again for the mixture, if the user sets no limit.
DEFAULT_CALLS = 200_000
#: The share of the budget by which the power is 1.
TEMPERING_SHARE = 0.6
#: The share of a set length that goes to fitting, at least. The peak search may have the rest.
FITTING_SHARE = 0.75
_FEWEST_CALLS, _FEWEST_ITERATIONS = 1000, 10  # that are worth learning a surrogate from


class Budget:
    """All methods that take a `Feedback` are collective."""

    def __init__(self, settings: Settings) -> None:
        self.walkers = settings.walkers
        self._iterations, self._calls = settings.warmup, settings.warmup_calls

    @property
    def is_set_length(self) -> bool:
        """Whether warm-up goes on to its limit in any case."""
        return self._iterations is not None

    def last_iteration(self, feedback: Feedback, calls_each: int = 2) -> int:
        """Return the iteration by which warm-up ends, at so many calls a walker and iteration."""
        ensemble, state, _ = feedback
        per_iteration = calls_each * self.walkers
        limits = [] if self._iterations is None else [self._iterations]
        if self._calls is not None:
            limits.append(state.iteration + self.calls_left(ensemble, state) // per_iteration)
        unlimited = max(DEFAULT_WARMUP, math.ceil(DEFAULT_CALLS / per_iteration))
        return min(limits, default=unlimited + state.iteration * (calls_each > 1))

    def calls_left(self, ensemble: Ensemble, state: InformedState) -> int:
        """Return how many more calls `warmup_calls` allows."""
        if self._calls is None:
            return sys.maxsize
        return max(self._calls - int(ensemble.peers.sum([state.calls])[0]), 0)

    def allows_learning(self, feedback: Feedback) -> bool:
        """Whether there is room to learn a surrogate."""
        iterations = self.last_iteration(feedback, 1)
        return iterations >= _FEWEST_ITERATIONS and iterations * self.walkers >= _FEWEST_CALLS

    def share_spent(self, feedback: Feedback) -> float:
        """Return how far learning has come, from 0 to 1."""
        return feedback.state.iteration / self.last_iteration(feedback, 1)

    def ended_early(self, state: InformedState, before: str) -> str:
        """Return the note on a warm-up that its limit has ended `before` something."""
        option = "warmup" if self._calls is None else "warmup_calls"
        if self._calls is not None and not state.iteration and self._iterations != 0:
            return (
                f"warmup_calls = {self._calls} was spent on placing the walkers, so there was no "
                "warm-up. Start a new run with a larger budget."
            )
        return (
            f"Warm-up ended after {state.iteration} iterations, before {before}, so the first "
            f"draws may be off and the learned moves slow. Start a new run with a larger {option}."
        )
