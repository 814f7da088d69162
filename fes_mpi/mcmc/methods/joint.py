"""Samplers that move the block and the rest in one proposal: one solver call an iteration."""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

from fes_mpi.core.arrays import Floats, Integers
from fes_mpi.mcmc.ensemble import ALL, Ensemble
from fes_mpi.mcmc.method import Pace
from fes_mpi.mcmc.methods import groups
from fes_mpi.mcmc.methods.blocked import BlockedMethod, BlockedTuning
from fes_mpi.mcmc.methods.fes import stretch_of
from fes_mpi.mcmc.methods.interweaving import Interweaving, Propose, modes_to_hold
from fes_mpi.mcmc.moves.accept import Proposal
from fes_mpi.mcmc.moves.pcn import pcn
from fes_mpi.mcmc.settings import Settings
from fes_mpi.mcmc.state import AnyState, Nothing, State
from fes_mpi.mcmc.warmup.adapter import Feedback
from fes_mpi.mcmc.warmup.steps import TARGET_ACCEPTANCE, AcceptanceRate, Estimate
from fes_mpi.model.space import Space

BlockProposals = Iterator[tuple[groups.Rows, Propose]]

#: A walk on the block alone is tuned to this rate, and pCN brings it down to the usual one.
BLOCK_ACCEPTANCE = 0.35
_SHARE_LEFT_BY_PCN = TARGET_ACCEPTANCE / BLOCK_ACCEPTANCE


@dataclass(frozen=True)
class JointTuning(BlockedTuning):
    """Adds the acceptance rate of the block's move by itself."""

    block_acceptance: Estimate


Tuning = TypeVar("Tuning", bound=JointTuning)


class JointMethod(BlockedMethod[Tuning]):
    """Adds pCN on the rest to a subclass's proposal for the block.

    One acceptance rate cannot tune two steps, and the block's move may by itself be accepted less
    often than the target. So every third iteration of warm-up moves the block alone, and omega
    is tuned to keep a fixed share of that rate.
    """

    moves = ("block", "joint")
    _block_acceptance = AcceptanceRate("block", first=BLOCK_ACCEPTANCE)

    def __init__(self, settings: Settings, space: Space, *, tempered: bool = True) -> None:
        super().__init__(settings, space, tempered=tempered)
        self._interweaving = Interweaving()

    @abstractmethod
    def propose_block(
        self, ensemble: Ensemble, state: State[Tuning, Nothing], block: Integers
    ) -> BlockProposals:
        """Yield rows and their moves; each is carried out before the next is asked for."""

    def initial_tuning(self, **more: Any) -> Tuning:
        """See `Method`."""
        return super().initial_tuning(block_acceptance=self._block_acceptance.initial(), **more)

    def sweep(
        self, ensemble: Ensemble, state: State[Tuning, Nothing], block: Integers, beta: float
    ) -> None:
        """See `BlockedMethod`."""
        size, omega = state.z.shape[1], state.tuning.omega.value
        alone = not state.warm and len(block) > 0 and state.iteration % 3 == 0
        with_rest = not alone and len(block) < size
        normals = ensemble.random.normals("pcn", state.iteration, size) if with_rest else None
        held = modes_to_hold(len(block), omega) if len(block) < size else size

        def jointly(of_block: Propose, rows: groups.Rows, z: Floats) -> Proposal:
            proposal = of_block(z)
            if normals is None:
                return proposal
            return proposal._replace(z=pcn(proposal.z, omega, normals[rows], block).z)

        unmoved = [(ALL, partial(Proposal, log_ratio=0.0))]
        for rows, of_block in self.propose_block(ensemble, state, block) if len(block) else unmoved:
            propose = partial(jointly, of_block, rows)
            proposal = self._interweaving(ensemble, state, rows, propose, held)
            ensemble.step(state, "block" if alone else "joint", proposal, rows, beta)

    def tune(self, tuning: Tuning, feedback: Feedback) -> Tuning:
        """See `BlockedMethod`."""
        rate = self._block_acceptance.update(tuning.block_acceptance, feedback)
        omega = replace(self.omega, target=min(_SHARE_LEFT_BY_PCN * rate.value, TARGET_ACCEPTANCE))
        return replace(tuning, block_acceptance=rate, omega=omega.update(tuning.omega, feedback))


class FesJoint(JointMethod[JointTuning]):
    """The paper's FES with joint proposals."""

    tuning_type = JointTuning
    own_options = ("order",)
    stretches = True
    paces = (Pace.HALVES,)

    def __init__(self, settings: Settings, space: Space, *, tempered: bool = True) -> None:
        super().__init__(settings, space, tempered=tempered)
        self._groups = groups.TwoGroups()

    def propose_block(self, ensemble: Ensemble, state: AnyState, block: Integers) -> BlockProposals:
        """See `JointMethod`."""
        for turn in self._turns(ensemble, state, block):
            yield turn.rows, stretch_of(block, turn)

    def _turns(self, ensemble: Ensemble, state: AnyState, block: Integers) -> Iterator[groups.Turn]:
        if self.settings.order == "sequential":
            yield from groups.one_at_a_time(ensemble, state, block)
            return
        a, b = self._groups.of(ensemble, state, block)
        yield from groups.turn_of(ensemble, state, a, groups.send(ensemble, state, b, block))
        yield from groups.turn_of(ensemble, state, b, groups.send(ensemble, state, a, block))
