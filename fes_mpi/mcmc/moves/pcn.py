"""The preconditioned Crank-Nicolson move."""

import math

from fes_mpi.core.arrays import Floats, Integers
from fes_mpi.mcmc.moves.accept import Proposal


def pcn(z: Floats, omega: float, normals: Floats, held: Integers | None = None) -> Proposal:
    """Move all coordinates but the `held` ones. It is reversible for the prior.

    Parameters
    ----------
    z, normals : (n, size)
    omega : the step, in (0, 1]; 1 draws afresh from the prior
    held : indices of the coordinates that stay
    """
    proposed = omega * normals
    proposed += math.sqrt(1 - omega * omega) * z
    if held is not None:
        proposed[:, held] = z[:, held]
    return Proposal(proposed, 0.0)
