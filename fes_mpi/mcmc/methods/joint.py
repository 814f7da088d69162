"""Samplers that move the block and the rest in one proposal: one solver call an iteration."""

from abc import abstractmethod
from collections.abc import Iterator

import numpy as np

from fes_mpi.core.arrays import Integers, NamedArrays
from fes_mpi.mcmc.ensemble import ALL, Sweeper
from fes_mpi.mcmc.methods import groups
from fes_mpi.mcmc.methods.blocked import BlockedMethod
from fes_mpi.mcmc.methods.fes import stretch_proposal
from fes_mpi.mcmc.moves.accept import Proposal
from fes_mpi.mcmc.moves.pcn import pcn
from fes_mpi.mcmc.moves.walk import walk
from fes_mpi.mcmc.settings import Settings
from fes_mpi.mcmc.state import State
from fes_mpi.mcmc.warmup import covariance, steps
from fes_mpi.model.space import Space

BlockProposals = Iterator[tuple[groups.Rows, Proposal]]

# The walk alone is tuned to this rate, and adding pCN brings it down to the usual target.
_WALK_ACCEPTANCE = 0.35
_SHARE_LEFT_BY_PCN = steps.TARGET_ACCEPTANCE / _WALK_ACCEPTANCE


class JointMethod(BlockedMethod):
    """Adds pCN on the rest to a subclass's proposal for the block.

    One acceptance rate cannot tune two steps, and the block's move may by itself be accepted less
    often than the target. So every third iteration of warm-up moves the block alone, and omega
    is tuned to keep a fixed share of that rate.
    """

    moves = ("block", "joint")

    @abstractmethod
    def propose_block(self, sweeper: Sweeper, state: State, block: Integers) -> BlockProposals:
        """Yield rows and their proposals; each is carried out before the next is asked for."""

    def initial_tuning(self) -> NamedArrays:
        """See `Method`."""
        return {**super().initial_tuning(), "block_acceptance": np.array(_WALK_ACCEPTANCE)}

    def sweep(self, sweeper: Sweeper, state: State, block: Integers, beta: float) -> None:
        """See `BlockedMethod`."""
        size, omega = state.z.shape[1], float(state.tuning["omega"])
        alone = not state.warm and len(block) > 0 and state.iteration % 3 == 0
        with_rest = not alone and len(block) < size
        normals = sweeper.random.normals("pcn", state.iteration, size) if with_rest else None
        unmoved = [(ALL, Proposal(state.z, 0.0))]
        for rows, proposal in self.propose_block(sweeper, state, block) if len(block) else unmoved:
            if normals is not None:
                proposal = proposal._replace(z=pcn(proposal.z, omega, normals[rows], block).z)
            sweeper.step(state, "block" if alone else "joint", proposal, rows, beta)

    def tune(self, state: State, totals: dict[str, tuple[int, int]]) -> None:
        """See `BlockedMethod`."""
        steps.track_rate(state.tuning, "block_acceptance", *totals["block"])
        target = _SHARE_LEFT_BY_PCN * float(state.tuning["block_acceptance"])
        self.tune_omega(state, *totals["joint"], min(target, steps.TARGET_ACCEPTANCE))


class FesJoint(JointMethod):
    """The paper's FES with joint proposals."""

    def __init__(self, settings: Settings, space: Space, *, tempered: bool) -> None:
        super().__init__(settings, space, tempered=tempered)
        self._groups = groups.TwoGroups()

    def propose_block(self, sweeper: Sweeper, state: State, block: Integers) -> BlockProposals:
        """See `JointMethod`."""
        for turn in self._turns(sweeper, state, block):
            yield turn.rows, stretch_proposal(sweeper, state, block, turn)

    def _turns(self, sweeper: Sweeper, state: State, block: Integers) -> Iterator[groups.Turn]:
        if self.settings.order == "sequential":
            yield from groups.one_at_a_time(state, block)
            return
        a, b = self._groups.of(sweeper, state, block)
        yield from groups.turn_of(sweeper, a, groups.send(sweeper, state, b, block))
        yield from groups.turn_of(sweeper, b, groups.send(sweeper, state, a, block))


class RandomWalk(JointMethod):
    """A Gaussian walk on the block: Zhou et al.'s hybrid sampler, or with no modes in it, PCN."""

    def initial_tuning(self) -> NamedArrays:
        """See `Method`."""
        tuning = super().initial_tuning()
        if self.settings.walk_covariance is not None:
            tuning["walk_factor"] = np.linalg.cholesky(np.array(self.settings.walk_covariance))
        return tuning

    def propose_block(self, sweeper: Sweeper, state: State, block: Integers) -> BlockProposals:
        """See `JointMethod`."""
        normals = sweeper.random.normals("walk", state.iteration, len(block))
        yield ALL, walk(state.z, block, state.tuning["walk_factor"], normals)

    def adapt(self, sweeper: Sweeper, state: State) -> None:
        """See `Method`."""
        super().adapt(sweeper, state)
        block = self.block(state)
        if self.settings.walk_covariance is None and len(block):
            blocks = sweeper.shard.gather(state.z.take(block, axis=1))
            factor = covariance.update(state.tuning, blocks)
            scale = state.tuning.setdefault("walk_scale", np.array(len(block) ** -0.5))
            state.tuning["walk_factor"] = np.ascontiguousarray(scale * factor)

    def tune(self, state: State, totals: dict[str, tuple[int, int]]) -> None:
        """See `BlockedMethod`."""
        super().tune(state, totals)
        if "walk_scale" in state.tuning:
            steps.tune(state.tuning, "walk_scale", *totals["block"], _WALK_ACCEPTANCE, largest=10.0)
