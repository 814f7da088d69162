"""Choosing a few draws that stand for a whole run."""

import itertools
import math

import numpy as np

from fes_mpi.core.arrays import Integers
from fes_mpi.core.errors import InputError

_GOLDEN = (math.sqrt(5) - 1) / 2


def spread_draws(rows: int, walkers: int, count: int) -> tuple[Integers, Integers]:
    """Return the rows and the walkers, each (count,), of distinct draws that lie far apart.

    The walkers take turns. Each one's rows halve the gaps that its earlier ones left, from an
    offset of its own. So a larger count only adds to a smaller one, and each is well spread.
    """
    if count > rows * walkers:
        raise InputError(
            f"{count:,} draws were asked for, and there are {rows * walkers:,} with all "
            "parameters to choose from. Ask for fewer."
        )
    turns, bits = math.ceil(count / walkers), rows.bit_length()
    halving: dict[int, None] = {}
    for index in itertools.takewhile(lambda _: len(halving) < turns, itertools.count()):
        halving[int(f"{index:0{bits}b}"[::-1], 2) * rows >> bits] = None
    turn, walker = np.divmod(np.arange(count), walkers)
    offsets = (walker * _GOLDEN % 1 * rows).astype(np.int64)
    return (np.array(list(halving), dtype=np.int64)[turn] + offsets) % rows, walker
