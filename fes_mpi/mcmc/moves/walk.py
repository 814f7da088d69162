"""A Gaussian random walk on the block."""

import numpy as np

from fes_mpi.core.arrays import Floats, Integers
from fes_mpi.mcmc.moves.accept import Proposal, with_block


def walk(z: Floats, block: Integers, factor: Floats, normals: Floats) -> Proposal:
    """Add a Gaussian step to the block. It is reversible for Lebesgue measure there.

    Parameters
    ----------
    z : (n, size)
    block : (d,) indices of the coordinates that move
    factor : (d, d) a square root of the step's covariance
    normals : (n, d)
    """
    old = z.take(block, axis=1)
    return with_block(z, block, old, old + np.matvec(factor, np.ascontiguousarray(normals)))
