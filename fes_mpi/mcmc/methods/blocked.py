"""What the paper's samplers share: a block with a move of its own, and pCN on the rest."""

from abc import ABC, abstractmethod
from functools import cache

import numpy as np

from fes_mpi.core.arrays import Integers, NamedArrays
from fes_mpi.mcmc.ensemble import Sweeper
from fes_mpi.mcmc.settings import Settings
from fes_mpi.mcmc.state import State
from fes_mpi.mcmc.warmup import hull, steps
from fes_mpi.mcmc.warmup.modes import ModeChoice
from fes_mpi.mcmc.warmup.tempering import Tempering
from fes_mpi.model.space import Space


class BlockedMethod(ABC):
    """The warm-up around a subclass's `sweep` and `tune`.

    Its first half tempers the likelihood, if the walkers start from the prior. The third quarter
    chooses the modes, if asked to. Steps are tuned throughout.
    """

    #: The moves whose counts `tune` reads.
    moves: tuple[str, ...]

    def __init__(self, settings: Settings, space: Space, *, tempered: bool) -> None:
        self.settings = settings
        self._length = settings.warmup_iterations
        self._tempering = Tempering(self._length // 2) if tempered and self._length else None
        self._most_modes = settings.most_modes(space)
        automatic = settings.modes == "auto" and settings.method != "pcn" and space.fields
        window = range(self._length // 2, self._length * 3 // 4)
        self._choice = ModeChoice(space, self._most_modes, window) if automatic else None
        self._block_of = cache(space.block)

    @abstractmethod
    def sweep(self, sweeper: Sweeper, state: State, block: Integers, beta: float) -> None:
        """One iteration of the method's own moves, on prior x likelihood^beta."""

    @abstractmethod
    def tune(self, state: State, totals: dict[str, tuple[int, int]]) -> None:
        """Adjust the steps, from each move's proposals and acceptances in the last iteration."""

    def block(self, state: State) -> Integers:
        """The indices of the block."""
        return self._block_of(int(state.tuning["modes"]))

    def initial_tuning(self) -> NamedArrays:
        """See `Method`."""
        return {
            "modes": np.array(self._choice.provisional if self._choice else self._most_modes),
            "omega": np.array(self.settings.omega or 0.5),
            "beta": np.array(0.0 if self._tempering else 1.0),
            **hull.initial_tuning(),
        }

    def advance(self, sweeper: Sweeper, state: State) -> None:
        """See `Method`."""
        beta = float(state.tuning["beta"])
        if not state.warm:
            hull.spread(sweeper, state, beta)
            if self._choice:
                self._choice.probe(sweeper, state)
        self.sweep(sweeper, state, self.block(state), beta)

    def adapt(self, sweeper: Sweeper, state: State) -> None:
        """See `Method`."""
        totals = sweeper.totals(state, (*self.moves, "spread"))
        self.tune(state, totals)
        hull.tune(state, *totals["spread"])
        if self._choice and self._choice.learn(sweeper, state):
            steps.restart(state.tuning)
        if self._tempering and self._tempering.raise_power(sweeper, state):
            steps.restart(state.tuning)
            hull.schedule_spread(state)
        ending = state.iteration >= self._length
        must_span = self.settings.stretches and (ending or hull.spread_just_ended(state))
        if must_span and hull.spread_again_if_flat(sweeper, state, self.block(state), self._length):
            return
        if ending:
            state.end_warmup()

    def tune_omega(self, state: State, proposed: int, accepted: int, target: float) -> None:
        """Move omega toward an acceptance rate, unless the user has fixed it."""
        if self.settings.omega is None:
            steps.tune(state.tuning, "omega", proposed, accepted, target, largest=1.0)
