"""Adds a move of the hyperparameters at a fixed field to another move's proposal.

The two share one solver call, which judges them together. So the chain stays exact even if the
solver or the noise model reads a hyperparameter itself.
"""

from collections.abc import Callable
from functools import lru_cache

import numpy as np

from fes_mpi.core.arrays import Floats
from fes_mpi.mcmc.ensemble import Ensemble
from fes_mpi.mcmc.methods.groups import Rows
from fes_mpi.mcmc.moves.accept import Proposal
from fes_mpi.mcmc.moves.interweave import STEPS, interweave
from fes_mpi.mcmc.state import AnyState
from fes_mpi.model.centring import Centring, shapings_of
from fes_mpi.model.space import Space

#: From some walkers' coordinates (n, size) to their proposal.
Propose = Callable[[Floats], Proposal]
# Of the proposals, this share has the move before it, and as many after: that is reversible. The
# others go without, so that their steps can be tuned whatever the solver makes of the move.
_SHARE_EACH_WAY = 0.25


class Interweaving:
    """It leaves the proposals of a problem without hyperparameters as they are."""

    def __init__(self) -> None:
        self._centring = lru_cache(maxsize=4)(_centring)

    def __call__(
        self, ensemble: Ensemble, state: AnyState, rows: Rows, propose: Propose, held: float
    ) -> Proposal:
        """Return the proposal for some of the rank's walkers.

        At least `held` leading modes of each field stay as they are, and the others keep their
        coordinates; see `modes_to_hold`.
        """
        space, z = ensemble.problem.space, state.z[rows]
        centring = self._centring(space, 1 << int(min(held, 2**40) - 1).bit_length())
        if centring is None:
            return propose(z)
        count, random = len(centring.hyperparameters), ensemble.random
        normals = random.normals("interweave", state.iteration, STEPS * count)[rows]
        uniforms = random.uniforms("interweave", state.iteration, 1 + 3 * STEPS)[rows]
        rises = np.zeros(len(z))

        def woven(z: Floats, chosen: np.ndarray) -> Floats:
            z, at = z.copy(), centring.indices
            for row in np.flatnonzero(chosen):
                numbers = normals[row].reshape(STEPS, -1), uniforms[row, 1:].reshape(STEPS, 3)
                z[row, at], rises[row] = interweave(z[row, at], centring, *numbers)
            return z

        proposal = propose(woven(z, uniforms[:, 0] < _SHARE_EACH_WAY))
        proposed = woven(proposal.z, uniforms[:, 0] >= 1 - _SHARE_EACH_WAY)
        # The accept step counts the weight as likelihood, and the move has already allowed for it.
        return proposal._replace(z=proposed, log_ratio=proposal.log_ratio - rises)


def modes_to_hold(block: int, omega: float) -> float:
    """Return so many that the later ones change no more than by pCN with this step.

    With k modes held, the hyperparameters rescale the others by about 1 / sqrt(k). So where the
    data pin the whole field, all of it is held.
    """
    return max(block, omega**-2)


def _centring(space: Space, modes: int) -> Centring | None:
    shapings = shapings_of(space, trends=True)
    if not shapings:
        return None
    leading = [
        space.slices[name].start + np.arange(shaping.closed(modes))
        for name, shaping in shapings.items()
    ]
    return Centring(space, np.concatenate([np.arange(len(space.scalars)), *leading]), trends=True)
