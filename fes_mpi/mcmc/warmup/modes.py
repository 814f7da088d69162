"""The paper's rule for the number of modes in the block."""

import numpy as np
from scipy.optimize import isotonic_regression

from fes_mpi.core.arrays import Integers
from fes_mpi.mcmc.ensemble import Sweeper
from fes_mpi.mcmc.moves.pcn import pcn
from fes_mpi.mcmc.settings import MOST_AUTO_MODES
from fes_mpi.mcmc.state import State
from fes_mpi.mcmc.warmup.steps import TARGET_ACCEPTANCE
from fes_mpi.model.space import Space

_LARGE_STEP = 0.5
_PROBES_PER_CANDIDATE = 1000


class ModeChoice:
    """Finds the fewest modes at which pCN with a large step keeps the target acceptance.

    In the iterations of `window`, each walker makes one extra pCN move with that step, holding
    another number of modes each time. These are valid moves, and measure all candidates at once.
    """

    def __init__(self, space: Space, most: int, window: range) -> None:
        self._space = space
        self._most = most
        self._window = window
        self.provisional = min(most, MOST_AUTO_MODES // 2)

    def probe(self, sweeper: Sweeper, state: State) -> None:
        """Make the extra move, if this iteration has one."""
        if state.iteration not in self._probing(sweeper):
            return
        normals = sweeper.random.normals("probe", state.iteration, self._space.size)
        proposal = pcn(state.z, _LARGE_STEP, normals)
        for row, modes in enumerate(self._candidates(sweeper, state.iteration)):
            held = self._space.block(modes)
            proposal.z[row, held] = state.z[row, held]
        sweeper.step(state, "probe", proposal)

    def learn(self, sweeper: Sweeper, state: State) -> bool:
        """Count the last iteration's probes; after the last, choose and return True. Collective."""
        probing = self._probing(sweeper)
        if state.iteration - 1 not in probing:
            return False
        counts = np.zeros((self._most + 1, 2), dtype=np.int64)
        np.add.at(counts, self._candidates(sweeper, state.iteration - 1), state.counts["probe"])
        counts = sweeper.team.sum(counts) + state.tuning.get("probes", 0)
        state.tuning["probes"] = counts
        if state.iteration in probing:
            return False
        proposed = np.maximum(counts[:, 0], 1)
        rates = isotonic_regression(counts[:, 1] / proposed, weights=proposed).x
        enough = np.flatnonzero(rates >= TARGET_ACCEPTANCE)
        state.tuning["modes"] = np.array(enough[0] if len(enough) else self._most)
        if not len(enough):
            state.note(self._not_enough(rates[-1]))
        return True

    def _probing(self, sweeper: Sweeper) -> range:
        needed = -(-_PROBES_PER_CANDIDATE * (self._most + 1) // sweeper.shard.walkers)
        return self._window[-needed:]

    def _candidates(self, sweeper: Sweeper, iteration: int) -> Integers:
        return (sweeper.shard.ids + iteration) % (self._most + 1)

    def _not_enough(self, rate: float) -> str:
        limited = self._most < MOST_AUTO_MODES
        return (
            f"{self._most} modes are not enough: with them in the block, pCN with omega = "
            f"{_LARGE_STEP} accepts {rate:.0%} of its proposals, not {TARGET_ACCEPTANCE:.0%}. "
            + ("More walkers would allow more modes. " if limited else "")
            + "Expect slow mixing; method = 'informed' suits data that inform many modes."
        )
