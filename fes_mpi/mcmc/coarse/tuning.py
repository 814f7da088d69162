"""What a run remembers of its coarse solver, under the names that it stores."""

from dataclasses import dataclass, field, replace
from typing import Annotated

import numpy as np

from fes_mpi.core.arrays import Floats, NamedArrays
from fes_mpi.mcmc.coarse.transfer import Transfer
from fes_mpi.mcmc.informed.surrogate.model import Surrogate
from fes_mpi.mcmc.informed.surrogate.trainer import Learned
from fes_mpi.mcmc.stored import Key, from_arrays

_PREFIXES = ("coarse_", "archive_coarse_")


@dataclass(frozen=True)
class CoarseTuning:
    """It is the same on every rank, but only the first holds the archives.

    Attributes
    ----------
    in_use
        Whether the coarse solver is called, beyond the trials of the screen.
    slopes, gains
        For the screen: the linear bias (1 + coordinates, outputs), and what each trial measured.
    transfer, bias, rival
        For the informed method: two models whose sum is fine minus coarse; and in warm-up, the
        surrogate that the fine calls alone give.
    spreads : (round, 4)
        Likewise, the fields of `Spreads` after each round of learning.
    trials : (trial, 2)
        Likewise, the fine calls so far, and the corrected leg's spread over the plain one's.
    legs, corrected
        The number of legs in a journey, or 0 for no journeys, and whether they are corrected moves.
    pairs, couples, lessons, fresh
        The archives of calls; see `Screened` and `Teacher`.
    """

    in_use: Annotated[bool, Key("coarse_in_use")]
    slopes: Annotated[Floats | None, Key("coarse_slopes")] = None
    gains: Annotated[Floats, Key("coarse_gains")] = field(default_factory=lambda: np.zeros(0))
    transfer: Annotated[Transfer | None, Key("coarse_transfer")] = None
    bias: Annotated[Surrogate | None, Key("coarse_bias")] = None
    rival: Annotated[Learned | None, Key("coarse_rival")] = None
    spreads: Annotated[Floats, Key("coarse_spreads")] = field(
        default_factory=lambda: np.zeros((0, 4))
    )
    trials: Annotated[Floats, Key("coarse_trials")] = field(
        default_factory=lambda: np.zeros((0, 2))
    )
    legs: Annotated[int, Key("coarse_legs")] = 0
    corrected: Annotated[bool, Key("coarse_corrected")] = False
    pairs: Annotated[Floats | None, Key("archive_coarse_pairs")] = None
    couples: Annotated[NamedArrays, Key("archive_coarse_couples_")] = field(default_factory=dict)
    lessons: Annotated[NamedArrays, Key("archive_coarse_lessons_")] = field(default_factory=dict)
    fresh: Annotated[NamedArrays, Key("archive_coarse_fresh_")] = field(default_factory=dict)

    def without_archives(self) -> "CoarseTuning":
        """Return what every rank holds."""
        return replace(self, pairs=None, couples={}, lessons={}, fresh={})


def split_off(arrays: NamedArrays) -> tuple[NamedArrays, CoarseTuning | None]:
    """Divide a stored tuning into the method's own and that of the coarse solver, if it has one."""
    own = {name: array for name, array in arrays.items() if not name.startswith(_PREFIXES)}
    return own, from_arrays(CoarseTuning, arrays) if len(own) < len(arrays) else None
