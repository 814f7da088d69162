"""What the informed method remembers."""

from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np

from fes_mpi.core.arrays import Flags, Floats, Integers, NamedArrays
from fes_mpi.mcmc.informed.function.stand_in import StandIn
from fes_mpi.mcmc.informed.learned import Surrogate, Validated
from fes_mpi.mcmc.informed.mixture.density import Mixture
from fes_mpi.mcmc.informed.phase import Phase
from fes_mpi.mcmc.informed.smoother.members import Members
from fes_mpi.mcmc.state import State
from fes_mpi.mcmc.warmup.steps import Estimate
from fes_mpi.mcmc.warmup.tempering import Power
from fes_mpi.model.batch import Batch
from fes_mpi.model.calls import Calls

_STRAIGHT = 10.0  # a square error, over the noise's variance


@dataclass(frozen=True)
class Traits:
    """What the calls have shown of the solver.

    Attributes
    ----------
    promoted
        The coordinates that stand out; see `Layout.of`.
    bent_error
        The square error that its bend causes; see `Linearisation`.
    is_bent
        Its slopes vary too much for the smoother's steps.
    has_failures
        More than a rare call fails.
    stand_in
        For a likelihood that is the user's function, if it can have a surrogate.
    """

    promoted: Integers = field(default_factory=lambda: np.zeros(0, int))
    bent_error: float | None = None
    is_bent: bool = False
    has_failures: bool = False
    stand_in: StandIn | None = None

    @property
    def is_straight(self) -> bool:
        """Whether one correction removes the error that the bend causes."""
        return self.bent_error is not None and self.bent_error < _STRAIGHT


@dataclass(frozen=True)
class MoveMix:
    """How often each kind of move is made, and the recent jump distances that this rests on."""

    jump_share: float
    fes_share: float
    surrogate_share: float = 0.0
    distances: Floats | None = None
    distance_calls: Floats | None = None


@dataclass(frozen=True)
class Search:
    """The search for peaks.

    Attributes
    ----------
    may_begin_again
        If the surrogate makes all moves: whether the mixture could take over from it.
    is_poor
        It will, unless the surrogate has failed only for being trained at a negligible peak.
    has_relocated
        The walkers have left such a peak, which they do once at most.
    basis : (d, width)
        The subspace that is searched.
    found
        The peaks so far; None until the probes have been judged.
    """

    may_begin_again: bool = False
    is_poor: bool = False
    has_relocated: bool = False
    basis: Floats | None = None
    rounds: int = 0
    found: int | None = None


@dataclass(frozen=True)
class Closing:
    """How far the last calls of a budget of `limit` calls have come.

    Attributes
    ----------
    members
        How many realisations are under way.
    is_checking, checked
        Whether the next calls are draws of the surrogate; and whether the latest were, and were
        placed well enough for a long round to follow.
    """

    limit: int
    members: int
    is_checking: bool
    checked: bool = False


@dataclass(frozen=True)
class Archive:
    """What only the first rank holds: each solver's record of calls, and `Closing`'s members."""

    calls: Calls = field(default_factory=Calls)
    members: Members | None = None
    coarse: Calls = field(default_factory=Calls)


@dataclass(frozen=True)
class InformedTuning:
    """It is the same on every rank, but for the `archive`.

    Attributes
    ----------
    from_prior
        Whether the first walkers were draws of the prior.
    leading
        Where the coordinates of the mixture and the surrogate lie in z.
    queue : (n, size)
        The calls that are planned, and not yet answered. Under `overlap` they are running.
    curve : (round, 3)
        The calls made, the spread of the surrogate's errors, and the median log-likelihood.
    corrected
        Whether the surrogate's move is the corrected one.
    mix
        None if the surrogate makes all moves.
    regions
        How many of the mixture's leading components are regions of the posterior.
    deadline
        The age at which warm-up ends, once the surrogate is learned or given up.
    beyond_level
        After warm-up, the log of posterior / fit above which a walker is beyond the fit.
    closing, standby
        Under `max_calls`: how its last calls stand, and the surrogate for an approximate answer.
    reused
        How many of the record's first calls were made for other runs.
    """

    phase: Phase
    from_prior: bool
    leading: Integers
    queue: Floats
    power: Power
    omega: Estimate
    step_size: Estimate
    mixture: Mixture
    archive: Archive = field(default_factory=Archive)
    traits: Traits = field(default_factory=Traits)
    surrogate: Surrogate | None = None
    curve: Floats = field(default_factory=lambda: np.zeros((0, 3)))
    corrected: bool = False
    mix: MoveMix | None = None
    regions: int = 0
    search: Search = field(default_factory=Search)
    deadline: int = 0
    beyond_level: float | None = None
    closing: Closing | None = None
    standby: Validated | None = None
    reused: int | None = None


@dataclass(frozen=True)
class InformedRecords:
    """Arrays over the rank's walkers.

    Attributes
    ----------
    origin
        The first walkers, for as long as the mixture may begin from them.
    history
        Pages of their recent states.
    jumps, departure
        The squared distances that they have moved in this stage, and where it began.
    barrier, leads, bulges
        Whether a walker's probes have seen a barrier; the far end, in leading coordinates, of the
        one that looked least like a single peak; and how much it did.
    ascents, corrected_errors
        Where the searches stand, and the logs of likelihood / the corrected move's there.
    shifts
        After warm-up, those of the corrected move.
    beyond_fit : (walker, 2)
        After warm-up, the learned sweeps, and those of them that found the walker where the
        fit has next to no weight. The summary reads this and the next by name.
    largest_errors
        After warm-up, the largest logs of likelihood / surrogate's at each walker's proposals.
    """

    origin: Batch | None = None
    history: NamedArrays = field(default_factory=dict)
    jumps: Floats | None = None
    departure: Floats | None = None
    barrier: Flags | None = None
    leads: Floats | None = None
    bulges: Floats | None = None
    ascents: NamedArrays = field(default_factory=dict)
    corrected_errors: Floats | None = None
    shifts: Floats | None = None
    beyond_fit: Integers | None = None
    largest_errors: Floats | None = None

    def lasting(self) -> "InformedRecords":
        """Return what outlasts a phase: the first walkers, and what the probes have seen."""
        return InformedRecords(
            self.origin, barrier=self.barrier, leads=self.leads, bulges=self.bulges
        )


InformedState: TypeAlias = State[InformedTuning, InformedRecords]
