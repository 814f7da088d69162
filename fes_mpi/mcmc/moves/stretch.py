"""Goodman and Weare's stretch move, on the block."""

import numpy as np

from fes_mpi.core.arrays import Floats, Integers
from fes_mpi.mcmc.moves.accept import Proposal, with_block

LARGEST_STRETCH = 2.0


def stretch(z: Floats, block: Integers, partners: Floats, uniforms: Floats) -> Proposal:
    """Slide each walker's block along the line to its partner.

    It preserves the posterior of each walker, given the partners and the other coordinates.

    Parameters
    ----------
    z : (n, size)
    block : (d,) indices of the coordinates that move
    partners : (n, d) the blocks of random walkers that stand still meanwhile
    uniforms : (n,)
    """
    factor = np.square((LARGEST_STRETCH - 1) * uniforms + 1) / LARGEST_STRETCH
    old = z.take(block, axis=1)
    moved = with_block(z, block, old, partners + factor[:, np.newaxis] * (old - partners))
    return Proposal(moved.z, moved.log_ratio + exponent(len(block)) * np.log(factor))


def exponent(coordinates: int) -> int:
    """The power of the stretch factor in the acceptance ratio."""
    return coordinates - 1
