"""The paper's baselines: a Gaussian random walk on the block, jointly with pCN on the rest."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fes_mpi.core.arrays import Floats, Integers
from fes_mpi.core.errors import InputError
from fes_mpi.mcmc.ensemble import ALL, Ensemble
from fes_mpi.mcmc.methods.joint import BLOCK_ACCEPTANCE, BlockProposals, JointMethod, JointTuning
from fes_mpi.mcmc.moves.walk import walk
from fes_mpi.mcmc.state import Nothing, State
from fes_mpi.mcmc.warmup.adapter import Feedback
from fes_mpi.mcmc.warmup.covariance import BlockCovariance, Moments
from fes_mpi.mcmc.warmup.steps import Estimate, StepSize


@dataclass(frozen=True)
class WalkTuning(JointTuning):
    """The walk's step is `walk_factor`, (d, d): the user's, or a scale times the root of `walk`."""

    walk_factor: Floats | None = None
    walk_scale: Estimate | None = None
    walk: Moments | None = None


class Hybrid(JointMethod[WalkTuning]):
    """Zhou et al.'s hybrid sampler."""

    tuning_type = WalkTuning
    own_options = ("walk_covariance",)

    def check(self) -> list[str]:
        """See `Method`."""
        warnings = super().check()
        if (rows := self.settings.walk_covariance) is None:
            return warnings
        if self.settings.modes == "auto" and self.uses_modes:
            raise InputError("walk_covariance fixes the size of the block. Give a number of modes.")
        block = self.block_size
        if [len(row) for row in rows] != [block] * block or not block:
            raise InputError(
                f"walk_covariance must be a {block} x {block} matrix: the scalars, then for "
                "'hybrid' the leading modes of each field."
            )
        matrix = np.array(rows)
        symmetric = np.isfinite(matrix).all() and np.allclose(matrix, matrix.T)
        if not symmetric or np.linalg.eigvalsh(matrix)[0] <= 0:
            raise InputError("walk_covariance must be symmetric and positive definite.")
        return warnings

    def initial_tuning(self, **more: Any) -> WalkTuning:
        """See `Method`."""
        given = self.settings.walk_covariance
        factor = None if given is None else np.linalg.cholesky(np.array(given))
        return super().initial_tuning(walk_factor=factor, **more)

    def propose_block(
        self, ensemble: Ensemble, state: State[WalkTuning, Nothing], block: Integers
    ) -> BlockProposals:
        """See `JointMethod`."""
        factor = state.tuning.walk_factor
        assert factor is not None
        normals = ensemble.random.normals("walk", state.iteration, len(block))
        yield ALL, lambda z: walk(z, block, factor, normals)

    def tune(self, tuning: WalkTuning, feedback: Feedback) -> WalkTuning:
        """See `BlockedMethod`."""
        tuning = super().tune(tuning, feedback)
        if tuning.walk_scale is None:
            return tuning
        scale = self._scale(feedback.state).update(tuning.walk_scale, feedback)
        return replace(tuning, walk_scale=scale)

    def adapt(self, ensemble: Ensemble, state: State[WalkTuning, Nothing]) -> None:
        """See `Method`. The covariance comes last, since the block may have changed."""
        super().adapt(ensemble, state)
        tuning, block = state.tuning, self.block(state)
        if self.settings.walk_covariance is None and len(block):
            adapter = BlockCovariance(lambda state: state.z.take(block, axis=1))
            moments = adapter.update(
                tuning.walk or adapter.initial(), Feedback(ensemble, state, {})
            )
            scale = tuning.walk_scale or self._scale(state).initial()
            factor = np.ascontiguousarray(scale.value * moments.root())
            state.retune(walk=moments, walk_scale=scale, walk_factor=factor)

    def _scale(self, state: State[WalkTuning, Nothing]) -> StepSize:
        first = max(len(self.block(state)), 1) ** -0.5
        return StepSize("block", first, BLOCK_ACCEPTANCE, largest=10.0)


class Pcn(Hybrid):
    """PCN: the block holds the scalars alone."""

    uses_modes = False
