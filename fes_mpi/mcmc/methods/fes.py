"""The functional ensemble sampler: stretch moves on the block, pCN on the rest."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial

from fes_mpi.core.arrays import Integers
from fes_mpi.mcmc.ensemble import ALL, Ensemble
from fes_mpi.mcmc.method import Pace
from fes_mpi.mcmc.methods import groups
from fes_mpi.mcmc.methods.blocked import BlockedMethod, BlockedTuning
from fes_mpi.mcmc.methods.interweaving import Interweaving, Propose, modes_to_hold
from fes_mpi.mcmc.moves.pcn import pcn
from fes_mpi.mcmc.moves.stretch import stretch
from fes_mpi.mcmc.peers import PendingRows
from fes_mpi.mcmc.settings import Settings
from fes_mpi.mcmc.state import AnyState
from fes_mpi.mcmc.warmup.adapter import Feedback
from fes_mpi.model.space import Space


def stretch_of(block: Integers, turn: groups.Turn) -> Propose:
    """The stretch move of a turn's walkers."""
    return lambda z: stretch(z, block, turn.partners, turn.uniforms)


class FesIteration:
    """One stretch move and one pCN move for every walker."""

    def __init__(self, *, sequential: bool = False) -> None:
        self._sequential = sequential
        self._groups = groups.TwoGroups()
        self._interweaving = Interweaving()
        self._sent_ahead: PendingRows | None = None

    def __call__(
        self,
        ensemble: Ensemble,
        state: AnyState,
        block: Integers,
        omega: float,
        beta: float = 1.0,
        *,
        repeats: bool = False,
    ) -> None:
        """Make the iteration. Collective.

        `repeats` promises that the next thing to move the walkers is another such iteration, whose
        first gather can then start early.
        """
        size = state.z.shape[1]
        normals = ensemble.random.normals("pcn", state.iteration, size if len(block) < size else 0)

        def move_block(turns: Iterable[groups.Turn]) -> None:
            for turn in turns:
                propose = stretch_of(block, turn)
                if len(block) < size:
                    proposal = propose(state.z[turn.rows])
                else:
                    proposal = self._interweaving(ensemble, state, turn.rows, propose, size)
                ensemble.step(state, "stretch", proposal, turn.rows, beta)

        def propose_rest(rows: groups.Rows) -> Callable[[], object]:
            """Return the step, whose calls idle ranks may make before it is taken."""
            if len(block) == size:
                return lambda: None
            propose = partial(pcn, omega=omega, normals=normals[rows], held=block)
            held = modes_to_hold(len(block), omega)
            proposal = self._interweaving(ensemble, state, rows, propose, held)
            ensemble.expect(proposal.z)
            return partial(ensemble.step, state, "pcn", proposal, rows, beta)

        if self._sequential or not len(block):
            move_block(groups.one_at_a_time(ensemble, state, block) if len(block) else ())
            propose_rest(ALL)()
            return
        # One group does its pCN while the other's blocks travel. Interweaving moves its block too,
        # but only between that block's use and its next sending.
        a, b = self._groups.of(ensemble, state, block)
        from_b = self._sent_ahead or groups.send(ensemble, state, b, block)
        move_rest_of_b = propose_rest(b.rows)
        move_block(groups.turn_of(ensemble, state, a, from_b))
        from_a = groups.send(ensemble, state, a, block)
        move_rest_of_a = propose_rest(a.rows)
        move_rest_of_b()
        move_block(groups.turn_of(ensemble, state, b, from_a))
        ahead = repeats and not groups.reshuffled(ensemble.peers.walkers, block)
        self._sent_ahead = groups.send(ensemble, state, b, block) if ahead else None
        move_rest_of_a()


class Fes(BlockedMethod[BlockedTuning]):
    """Coullon and Webber's sampler."""

    tuning_type = BlockedTuning
    own_options = ("order",)
    stretches = True
    paces = (Pace.OVERLAPPED,)
    moves = ("pcn",)

    def __init__(self, settings: Settings, space: Space, *, tempered: bool = True) -> None:
        super().__init__(settings, space, tempered=tempered)
        self._iteration = FesIteration(sequential=settings.order == "sequential")

    @property
    def calls_per_iteration(self) -> int:
        """See `Method`."""
        return 2 if 0 < self.block_size < self.space.size else 1

    def sweep(self, ensemble: Ensemble, state: AnyState, block: Integers, beta: float) -> None:
        """See `BlockedMethod`."""
        self._iteration(ensemble, state, block, state.tuning.omega.value, beta, repeats=state.warm)

    def tune(self, tuning: BlockedTuning, feedback: Feedback) -> BlockedTuning:
        """See `BlockedMethod`."""
        return replace(tuning, omega=self.omega.update(tuning.omega, feedback))
