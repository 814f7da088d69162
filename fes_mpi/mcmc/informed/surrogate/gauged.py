"""A surrogate with its measured error, from which an approximate answer is made."""

from dataclasses import dataclass
from typing import Annotated

from fes_mpi.core.arrays import Floats
from fes_mpi.mcmc.informed.surrogate.trainer import Learned
from fes_mpi.mcmc.stored import Key

TRAIL_ROUNDS = 3


@dataclass(frozen=True)
class Gauged:
    """A surrogate, and its error at the *checks*: calls that it had not seen.

    Attributes
    ----------
    covariance : (outputs, outputs)
        The mean square of the error, over the noise's variance.
    checks, log_ratios
        The leading coordinates (n, width) of those that were answered, and the logs of likelihood
        / surrogate's there.
    failed
        The share of the others.
    x, power
        Leading coordinates (n, width) that follow its posterior at about that power.
    trail
        Those of the latest `TRAIL_ROUNDS` of calls at draws of earlier models' posteriors, the
        oldest first. There is one only while thrifty calls close in on the posterior.
    """

    learned: Annotated[Learned, Key("{}")]
    covariance: Annotated[Floats, Key("{}_covariance")]
    checks: Annotated[Floats, Key("{}_checks")]
    log_ratios: Annotated[Floats, Key("{}_log_ratios")]
    failed: Annotated[float, Key("{}_failed")]
    x: Annotated[Floats, Key("{}_x")]
    power: Annotated[float, Key("{}_power")]
    trail: Annotated[Floats | None, Key("{}_trail")] = None
