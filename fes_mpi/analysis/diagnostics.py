"""What is measured of a run, from which the verdict and the text of its summary follow."""

from dataclasses import dataclass

from fes_mpi.analysis.estimates import Estimate
from fes_mpi.analysis.fit_report import FitReport
from fes_mpi.analysis.quantities import LOG_LIKELIHOOD, mode_label
from fes_mpi.core.arrays import Floats


@dataclass(frozen=True)
class RunFacts:
    """How a run was made and how far it has come. `iterations` and `draws` leave out warm-up."""

    folder: str
    method: str
    walkers: int
    draws: int
    thin: int
    iterations: int
    warmup_iterations: int
    finished: bool
    solver_calls: int
    warmup_calls: int
    modes: int | None
    omega: float | None
    ranks: int
    writer: str
    seconds: float


@dataclass(frozen=True)
class FieldMoments:
    """A field's pointwise posterior mean and sd, in its own shape, from `draws` of each walker."""

    mean: Floats
    sd: Floats
    draws: int


@dataclass(frozen=True, repr=False)
class Diagnostics:
    """What a run says of the posterior, and how far to trust it.

    Attributes
    ----------
    scalars, coefficients, log_likelihood
        An `Estimate` for each scalar, for each field's leading standard normal coefficients and
        for the log-likelihood. Empty, or None, before the first draw; so is `fields`.
    acceptance
        The rate of each move, after warm-up.
    stuck_walkers
        Those that hardly ever accept a move, or lie far below the others in likelihood.
    failures
        Failed solver calls, by cause.
    time_shares
        The share of all ranks' time in "solver", "waiting", "output" and the rest, "sampler".
    missing_observations
        The indices of those that the likelihood leaves out.
    informed
        What the informed method learned.
    """

    run: RunFacts
    scalars: dict[str, Estimate]
    coefficients: dict[str, list[Estimate]]
    log_likelihood: Estimate | None
    fields: dict[str, FieldMoments]
    acceptance: dict[str, float]
    stuck_walkers: list[int]
    failures: dict[str, int]
    time_shares: dict[str, float]
    observations: int | None
    missing_observations: list[int]
    notes: list[str]
    informed: FitReport | None

    @property
    def estimates(self) -> dict[str, Estimate]:
        """All the estimates, by the labels of the text."""
        modes = {
            mode_label(field, index): mode
            for field, modes in self.coefficients.items()
            for index, mode in enumerate(modes)
        }
        last = {LOG_LIKELIHOOD: self.log_likelihood} if self.log_likelihood else {}
        return {**self.scalars, **modes, **last}
