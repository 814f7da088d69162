"""A forward map as the sampler holds it: with the trajectories that suit it, and with its error."""

import math
from dataclasses import dataclass

from fes_mpi.core.arrays import Floats, Integers
from fes_mpi.mcmc.informed.kernels.split_hmc import Dynamics
from fes_mpi.mcmc.informed.surrogates.base import ForwardMap

TRAIL_ROUNDS = 3
# Beyond these `Validated.excess` and `relative_error`, fifty realisations are the better answer.
_MOST_EXCESS, _MOST_RELATIVE_ERROR = 0.15, 0.55


@dataclass(frozen=True)
class Surrogate:
    """A map, its trajectories, and the calls in the record at its latest refit and training."""

    model: ForwardMap
    dynamics: Dynamics
    refit_at: int
    trained_at: int

    @property
    def sites(self) -> int:
        """At how many it reads facies. The solver jumps in as many directions."""
        return self.model.reading.size if self.model.reading else 0


@dataclass(frozen=True)
class OtherOutputs:
    """Some `columns` of the predictions and forecasts, as ``centre + scale * model``."""

    columns: Integers
    centre: Floats
    scale: Floats
    model: ForwardMap | None = None


@dataclass(frozen=True)
class Validated:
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
        Those of the latest few rounds of calls at draws of earlier models' posteriors, the
        oldest first. There is one only while the design closes in on the posterior.
    others
        A model of the outputs that the surrogate lacks, if there are any.
    excess
        The error's usual square for a datum, over the noise's variance.
    relative_error, others_error
        Its root mean square over each output's sd at the checks: for the data, and for the others.
    """

    surrogate: Surrogate
    covariance: Floats
    checks: Floats
    log_ratios: Floats
    failed: float
    x: Floats
    power: float
    trail: Floats | None = None
    others: OtherOutputs | None = None
    excess: float = math.inf
    relative_error: float = math.inf
    others_error: float = math.inf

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
