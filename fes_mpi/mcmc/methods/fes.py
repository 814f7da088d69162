"""The functional ensemble sampler: stretch moves on the block, pCN on the rest."""

from collections.abc import Iterable

from fes_mpi.core.arrays import Integers
from fes_mpi.mcmc.ensemble import ALL, Sweeper
from fes_mpi.mcmc.methods import groups
from fes_mpi.mcmc.methods.blocked import BlockedMethod
from fes_mpi.mcmc.moves.accept import Proposal
from fes_mpi.mcmc.moves.pcn import pcn
from fes_mpi.mcmc.moves.stretch import stretch
from fes_mpi.mcmc.settings import Settings
from fes_mpi.mcmc.state import State
from fes_mpi.mcmc.warmup.steps import TARGET_ACCEPTANCE
from fes_mpi.model.space import Space
from fes_mpi.parallel.shard import Gather


def stretch_proposal(
    sweeper: Sweeper, state: State, block: Integers, turn: groups.Turn
) -> Proposal:
    """The stretch move of a turn's walkers."""
    uniforms = sweeper.random.uniforms("stretch", state.iteration, 2)[turn.rows]
    return stretch(state.z[turn.rows], block, turn.partners, uniforms)


class FesIteration:
    """One stretch move and one pCN move for every walker, with the step ``tuning["omega"]``."""

    def __init__(self, *, sequential: bool = False) -> None:
        self._sequential = sequential
        self._groups = groups.TwoGroups()
        self._sent_ahead: Gather | None = None

    def __call__(
        self,
        sweeper: Sweeper,
        state: State,
        block: Integers,
        beta: float = 1.0,
        *,
        repeats: bool = False,
    ) -> None:
        """Make the iteration. Collective.

        `repeats` promises that the next thing to move the walkers is another such iteration, whose
        first gather can then start early.
        """
        size, omega = state.z.shape[1], float(state.tuning["omega"])
        normals = sweeper.random.normals("pcn", state.iteration, size if len(block) < size else 0)

        def move_block(turns: Iterable[groups.Turn]) -> None:
            for turn in turns:
                proposal = stretch_proposal(sweeper, state, block, turn)
                sweeper.step(state, "stretch", proposal, turn.rows, beta)

        def move_rest(rows: groups.Rows) -> None:
            if len(block) < size:
                proposal = pcn(state.z[rows], omega, normals[rows], held=block)
                sweeper.step(state, "pcn", proposal, rows, beta)

        if self._sequential or not len(block):
            move_block(groups.one_at_a_time(state, block) if len(block) else ())
            move_rest(ALL)
            return
        # pCN leaves the block alone, so one group does it while the other's blocks travel.
        a, b = self._groups.of(sweeper, state, block)
        from_b = self._sent_ahead or groups.send(sweeper, state, b, block)
        move_block(groups.turn_of(sweeper, a, from_b))
        from_a = groups.send(sweeper, state, a, block)
        move_rest(b.rows)
        move_block(groups.turn_of(sweeper, b, from_a))
        ahead = repeats and not groups.reshuffled(sweeper.shard.walkers, block)
        self._sent_ahead = groups.send(sweeper, state, b, block) if ahead else None
        move_rest(a.rows)


class Fes(BlockedMethod):
    """Coullon and Webber's sampler."""

    moves = ("pcn",)

    def __init__(self, settings: Settings, space: Space, *, tempered: bool) -> None:
        super().__init__(settings, space, tempered=tempered)
        self._iteration = FesIteration(sequential=settings.order == "sequential")

    def sweep(self, sweeper: Sweeper, state: State, block: Integers, beta: float) -> None:
        """See `BlockedMethod`."""
        self._iteration(sweeper, state, block, beta, repeats=state.warm)

    def tune(self, state: State, totals: dict[str, tuple[int, int]]) -> None:
        """See `BlockedMethod`."""
        self.tune_omega(state, *totals["pcn"], TARGET_ACCEPTANCE)
