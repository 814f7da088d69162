"""Shortening some steps, for walkers in places that a full step seldom leaves."""

from typing import NamedTuple

import numpy as np
from scipy import special

from fes_mpi.core.arrays import Flags, Floats

_SHARE_WHEN_STUCK = 0.95


class ShortSteps(NamedTuple):
    """Each walker's choice between a full step and a shortened one.

    Attributes
    ----------
    usual
        The share of short steps where the fit is good.
    shares, short : (n,)
    lengths : (n,)
        Uniform for a short step, and 1 for a full one.
    """

    usual: float
    shares: Floats
    short: Flags
    lengths: Floats

    @classmethod
    def choose(cls, usual: float, excess: Floats, uniforms: Floats) -> "ShortSteps":
        """Choose mostly short steps where `excess`, a log of posterior / fit, is positive."""
        shares = _share(usual, excess)
        return cls(usual, shares, uniforms < shares, np.minimum(uniforms / shares, 1))

    def log_ratio(self, proposed_excess: Floats) -> Floats:
        """Return the log odds of the same choice on the way back, which restore balance."""
        back = _share(self.usual, proposed_excess)
        return np.log(np.where(self.short, back / self.shares, (1 - back) / (1 - self.shares)))


def _share(usual: float, excess: Floats) -> Floats:
    return usual + (_SHARE_WHEN_STUCK - usual) * special.expit(excess)
