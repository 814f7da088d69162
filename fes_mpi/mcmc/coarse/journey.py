"""Delayed acceptance on three levels: the surrogate, the corrected coarse solver, the fine one."""

import numpy as np

from fes_mpi.core.arrays import Floats
from fes_mpi.mcmc.coarse.tuning import CoarseTuning
from fes_mpi.mcmc.ensemble import Ensemble
from fes_mpi.mcmc.informed.surrogate.model import Surrogate
from fes_mpi.mcmc.informed.surrogate.move import SurrogateMove
from fes_mpi.mcmc.informed.sweeps import random_numbers
from fes_mpi.mcmc.informed.tuning import InformedState
from fes_mpi.mcmc.moves.accept import Proposal, accept

# Nats from the surrogate's log-likelihood. Further off, the coarse solver is more likely at fault.
_IMPLAUSIBLE = 30.0
#: In a proposal to the coarse solver. There are many of those, so each need not go as far.
LEG_TRAJECTORIES = 2


def predicted(model: Surrogate, x: np.ndarray) -> Floats:
    """Return a model's whitened residuals, (n, observed), at its inputs (n, at least width)."""
    basis = model.frame.basis
    inputs, left = model.frame.lessons(x, np.zeros((len(x), len(basis)), np.float32))
    return (model.network.outputs(model.network.run(inputs)) - left) @ basis.T


def corrected(tuning: CoarseTuning, x: np.ndarray, coarse: np.ndarray) -> Floats:
    """Return the coarse solver's whitened residuals at inputs x, with its bias added."""
    assert tuning.bias is not None
    residuals = coarse + predicted(tuning.bias, x)
    return residuals + tuning.transfer(coarse) if tuning.transfer else residuals


def believed(coarse: Floats, modelled: Floats) -> Floats:
    """Return the coarse log-likelihood, or the surrogate's where that is NaN or far off."""
    return np.where(np.abs(coarse - modelled) < _IMPLAUSIBLE, coarse, modelled)


class Journey:
    """Several of the surrogate's moves, the *legs*, and then one fine call that judges them all.

    Each leg is reversible for prior x the middle likelihood, and all are drawn alike, so their
    sequence is too. That likelihood is positive wherever the surrogate's is.
    """

    def __init__(self, ensemble: Ensemble, state: InformedState, move: SurrogateMove) -> None:
        self._ensemble, self._state, self._move = ensemble, state, move

    def make(self) -> None:
        """Move the rank's walkers. One whose legs were all rejected makes no fine call."""
        ensemble, state, move = self._ensemble, self._state, self._move
        # The walkers' coarse answers are never kept, so none can be out of date.
        z, first = state.z, self.middle(state.z)
        last, moved = first, np.zeros(len(z), dtype=bool)
        chances = ensemble.random.uniforms("accept legs", state.iteration, state.coarse.legs)
        for leg, uniforms in enumerate(chances.T):
            numbers = random_numbers(ensemble, state, move, f"leg {leg}", LEG_TRAJECTORIES)
            proposal = move.propose(z, last, 1.0, *numbers).proposal
            values = self.middle(proposal.z)
            taken = accept(proposal, values, last, 1.0, uniforms)
            z, last = np.where(taken[:, np.newaxis], proposal.z, z), np.where(taken, values, last)
            moved |= taken
        rows = np.flatnonzero(moved)
        ensemble.step(state, "journey", Proposal(z[rows], (first - last)[rows]), rows)

    @np.errstate(all="ignore")  # A wild answer is not believed.
    def middle(self, z: Floats) -> Floats:
        """Return the log-likelihood, (n,), of the corrected coarse solver at z, (n, size)."""
        state, move = self._state, self._move
        blocks, landscape, a = move.blocks, move.landscape, move.along(z)
        answers = self._ensemble.evaluate_coarse(state, z)
        x = blocks.pack(landscape.noise.inputs(z.take(state.tuning.leading, axis=1)))
        residuals = blocks.pack(landscape.noise.residuals(answers.predictions))
        residuals[:] = [corrected(state.coarse, *block) for block in zip(x, residuals, strict=True)]
        values = blocks.unpack(landscape(a, landscape.errors(a, residuals))[0])
        values[~np.isfinite(answers.log_likelihood)] = np.nan
        return believed(values, move.log_likelihood(z))
