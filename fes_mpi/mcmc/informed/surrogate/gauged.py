"""A surrogate with its measured error, from which an approximate answer is made."""

import math
from dataclasses import dataclass
from typing import Annotated

from fes_mpi.core.arrays import Floats, Integers
from fes_mpi.mcmc.informed.surrogate.model import Surrogate
from fes_mpi.mcmc.informed.surrogate.trainer import Learned
from fes_mpi.mcmc.stored import Key

TRAIL_ROUNDS = 3
# Beyond these `Gauged.excess` and `relative_error`, fifty realisations are the better answer.
_MOST_EXCESS, _MOST_RELATIVE_ERROR = 0.15, 0.55


@dataclass(frozen=True)
class OtherOutputs:
    """Some `columns` of the predictions and forecasts, as ``centre + scale * model``."""

    columns: Annotated[Integers, Key("{}_columns")]
    centre: Annotated[Floats, Key("{}_mean")]
    scale: Annotated[Floats, Key("{}_scale")]
    model: Annotated[Surrogate | None, Key("{}_model")] = None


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
    others
        A model of the outputs that the surrogate lacks, if there are any.
    excess
        The error's usual square for a datum, over the noise's variance.
    relative_error, others_error
        Its root mean square over each output's sd at the checks: for the data, and for the others.
    """

    learned: Annotated[Learned, Key("{}")]
    covariance: Annotated[Floats, Key("{}_covariance")]
    checks: Annotated[Floats, Key("{}_checks")]
    log_ratios: Annotated[Floats, Key("{}_log_ratios")]
    failed: Annotated[float, Key("{}_failed")]
    x: Annotated[Floats, Key("{}_x")]
    power: Annotated[float, Key("{}_power")]
    trail: Annotated[Floats | None, Key("{}_trail")] = None
    others: Annotated[OtherOutputs | None, Key("{}_others")] = None
    excess: Annotated[float, Key("{}_excess")] = math.inf
    relative_error: Annotated[float, Key("{}_relative_error")] = math.inf
    others_error: Annotated[float, Key("{}_others_error")] = math.inf

    @property
    def is_adequate(self) -> bool:
        """Whether the solver's fit at its draws is nearly the one that it predicts."""
        return self.excess < _MOST_EXCESS and self.relative_error < _MOST_RELATIVE_ERROR

    @property
    def predicts_outputs(self) -> bool:
        """Whether its draws may be shown with the models' outputs."""
        return over_sd(self.relative_error) < 1 and self.others_error < _MOST_RELATIVE_ERROR


def over_sd(relative_error: float) -> float:
    """Return an error over the outputs' posterior sds. Those at the checks hold the error too."""
    square = relative_error**2
    return math.sqrt(square / (1 - square)) if square < 1 else math.inf
