"""What the informed method remembers, under the names that a run stores."""

import enum
from dataclasses import dataclass, field
from typing import Annotated, TypeAlias

import numpy as np

from fes_mpi.core.arrays import Flags, Floats, Integers, NamedArrays
from fes_mpi.mcmc.informed.mixture.density import Mixture
from fes_mpi.mcmc.informed.smoother.members import Members
from fes_mpi.mcmc.informed.surrogate.gauged import Gauged
from fes_mpi.mcmc.informed.surrogate.trainer import Learned
from fes_mpi.mcmc.state import State
from fes_mpi.mcmc.stored import Key
from fes_mpi.mcmc.warmup.steps import Estimate
from fes_mpi.mcmc.warmup.tempering import Power
from fes_mpi.model.batch import Batch
from fes_mpi.model.calls import Calls

_STRAIGHT = 10.0  # a square error, over the noise's variance


@dataclass(frozen=True)
class MoveMix:
    """How often each kind of move is made, and the recent travel that this rests on."""

    jump_share: float
    fes_share: float
    distances: Floats | None = None
    distance_calls: Floats | None = None
    surrogate_share: float = 0.0


@dataclass(frozen=True)
class Stage:
    """Where warm-up stands, in iterations, and the walkers' travel at the present power."""

    longest_warmup: int = 0
    next_fit: int = 0
    power_since: int = 0
    distance: float = 0.0
    speed: float = 0.0
    first_iteration: int = 0

    def is_over(self, iteration: int) -> bool:
        """Whether warm-up has made all the iterations that it may."""
        return iteration >= self.longest_warmup


class Round(enum.IntEnum):
    """A round of learning: the plain move, the same from a lower power, or the corrected move."""

    PLAIN = 0
    WIDE = 1
    TRIAL = 2
    FAR = 3


@dataclass(frozen=True)
class Learning:
    """Where the learning of the surrogate stands.

    Attributes
    ----------
    trusted
        The power up to which the next iteration leaps, if that is above the present one.
    stages
        The most resamplings in a leap, which grow while leaps succeed. 0 is no limit and no doubt.
    reach
        The bound on a step, which is below 1 while the model is no guide far from the walkers.
    settled
        The rounds made at a power of 1.
    errors
        The logs of likelihood / surrogate's at this round's calls.
    curve : (round, 3)
        The calls made, the spread of those errors, and the walkers' median log-likelihood.
    wide_curve : (round, 3)
        The same for the wide and far rounds.
    trials : (trial, 2)
        The calls made, and the corrected move's spread as a share of the plain one's.
    round
        The kind of the present one.
    unseen_calls
        How many of the latest calls the surrogate has not seen; 0 for one a walker.
    has_failures
        Whether more than a rare call has failed.
    """

    trusted: Annotated[float, Key("{}_trusted")]
    stages: Annotated[int, Key("{}_stages")] = 4
    reach: Annotated[float, Key("{}_reach")] = 1.0
    settled: Annotated[int, Key("{}_settled")] = 0
    errors: Annotated[Floats, Key("{}_errors")] = field(default_factory=lambda: np.zeros(0))
    curve: Annotated[Floats, Key("{}_curve")] = field(default_factory=lambda: np.zeros((0, 3)))
    wide_curve: Annotated[Floats, Key("{}_wide")] = field(default_factory=lambda: np.zeros((0, 3)))
    trials: Annotated[Floats, Key("{}_trials")] = field(default_factory=lambda: np.zeros((0, 2)))
    round: Annotated[Round, Key("{}_round")] = Round.PLAIN
    unseen_calls: Annotated[int, Key("{}_unseen_calls")] = 0
    has_failures: Annotated[bool, Key("{}_has_failures")] = False


@dataclass(frozen=True)
class Thrift:
    """Where learning on a small budget stands.

    Attributes
    ----------
    places
        The calls that this round has yet to make: all their coordinates if they are the smoother's,
        and the leading ones if they are the surrogate's.
    called
        How many it has made.
    is_smoothing, rounds, is_last
        Whether the smoother places the calls, its rounds so far, and whether this is its last.
    drawn_from
        If calls are draws of the surrogate's posterior, the number of the first such in the record.
    """

    places: Annotated[Floats, Key("{}_places")]
    called: Annotated[int, Key("{}_called")] = 0
    is_smoothing: Annotated[bool, Key("{}_is_smoothing")] = False
    rounds: Annotated[int, Key("{}_rounds")] = 0
    is_last: Annotated[bool, Key("{}_is_last")] = False
    drawn_from: Annotated[int | None, Key("{}_drawn_from")] = None


@dataclass(frozen=True)
class Closing:
    """How far the last calls of a budget of `limit` calls have come.

    Attributes
    ----------
    members
        How many realisations are under way.
    is_checking, checked
        Whether the next calls are draws of the surrogate, and whether the latest were.
    """

    limit: Annotated[int, Key("{}_limit")]
    members: Annotated[int, Key("{}_members")]
    is_checking: Annotated[bool, Key("{}_is_checking")]
    checked: Annotated[bool, Key("{}_checked")] = False


class Phase(enum.IntEnum):
    """How far the search for peaks has come.

    After a round of CLIMBING, CHECKING tries the corrected move on the tops, and in SHIFTING the
    walkers move into a heavy new peak before the next round.
    """

    NOT_YET = 0
    PROBING = 1
    CLIMBING = 2
    SETTLING = 3
    OVER = 4
    CHECKING = 5
    SHIFTING = 6

    @property
    def holds_walkers(self) -> bool:
        """Whether they stay where they are, while the search makes the calls."""
        return self in (Phase.PROBING, Phase.CLIMBING, Phase.CHECKING)


@dataclass(frozen=True)
class Search:
    """The search for peaks: its phase, since when, its subspace (d, width), and its results."""

    phase: Annotated[Phase, Key("scouting")] = Phase.NOT_YET
    since: Annotated[int, Key("scouting_since")] = 0
    basis: Annotated[Floats | None, Key("scout_basis")] = None
    rounds: Annotated[int | None, Key("scout_rounds")] = None
    found: Annotated[int, Key("found_modes")] = 0
    may_begin_again: bool = False

    @property
    def peaks_found(self) -> int | None:
        """How many peaks it has added, or None if it did not get past its probes."""
        return self.found if self.found or self.phase > Phase.PROBING else None


@dataclass(frozen=True)
class InformedTuning:
    """All that is the same on every rank.

    Attributes
    ----------
    leading
        Where the coordinates of the mixture and the surrogate lie in z.
    regions
        How many of the mixture's leading components are regions of the posterior.
    beyond_level
        The log of posterior / fit above which a walker is beyond the fit.
    learned, learning
        The surrogate, if there is one; and while it is being learned, how that stands.
    corrected
        Whether its move is the corrected one, when it makes all moves.
    calls, members
        The calls that it learns from, and the latest of `closing`. Only the first rank holds them.
    promoted, bent_error, is_bent
        What the smoother has found: see `Layout.of` and `Linearisation`; and whether the slopes
        vary too much for its steps.
    thrift
        While it is learned on a small budget, how that stands.
    closing, standby
        Under `max_calls`: how its last calls stand, and the surrogate for an approximate answer.
    is_frugal
        Whether it began with `thrift`. Its first calls then favour the tails, and its first
        proposals after warm-up are balanced.
    ahead : (n, size)
        Under `overlap`, the calls that are running. Only the first rank holds them.
    """

    modes: int
    omega: Estimate
    step_size: Estimate
    power: Power
    mix: MoveMix
    mixture: Mixture
    leading: Integers
    regions: int = 0
    stage: Stage = field(default_factory=Stage)
    search: Search = field(default_factory=Search)
    beyond_level: float | None = None
    learned: Annotated[Learned | None, Key("surrogate")] = None
    learning: Learning | None = None
    corrected: bool = False
    calls: Calls = field(default_factory=Calls)
    members: Members | None = None
    promoted: Integers = field(default_factory=lambda: np.zeros(0, int))
    bent_error: float | None = None
    is_bent: bool = False
    closing: Closing | None = None
    thrift: Thrift | None = None
    standby: Gauged | None = None
    is_frugal: bool = False
    ahead: Annotated[Floats | None, Key("archive_ahead")] = None

    @property
    def running(self) -> int:
        """How many calls are `ahead`."""
        return 0 if self.ahead is None else len(self.ahead)

    @property
    def is_straight(self) -> bool:
        """Whether one correction removes the error that the solver's bend causes."""
        return self.bent_error is not None and self.bent_error < _STRAIGHT


@dataclass(frozen=True)
class InformedRecords:
    """Arrays over the rank's walkers.

    Attributes
    ----------
    history
        Pages of recent calls and states.
    travel, departure
        The distances moved in this stage, and where it began.
    valley, leads, bulges
        Whether a walker's probes have seen a valley; the far end, in leading coordinates, of the
        one that looked least like a single peak; and how much it did.
    climbers, corrected_errors
        Where the climbers stand, and the logs of likelihood / the corrected move's there.
    beyond_fit : (walker, 2)
        After warm-up, the learned sweeps, and those of them that found the walker where the
        fit has next to no weight.
    largest_errors
        After warm-up, the largest logs of likelihood / surrogate's at each walker's proposals.
    shifts
        After warm-up, those of the corrected move.
    origin
        The first walkers, for as long as warm-up may begin again.
    """

    history: Annotated[NamedArrays, Key("history_")] = field(default_factory=dict)
    travel: Floats | None = None
    departure: Floats | None = None
    valley: Flags | None = None
    leads: Floats | None = None
    bulges: Floats | None = None
    corrected_errors: Floats | None = None
    climbers: Annotated[NamedArrays, Key("scout_")] = field(default_factory=dict)
    beyond_fit: Integers | None = None
    largest_errors: Floats | None = None
    shifts: Floats | None = None
    origin: Batch | None = None

    def of_probes(self) -> "InformedRecords":
        """Return only what the probes for peaks have seen."""
        return InformedRecords(valley=self.valley, leads=self.leads, bulges=self.bulges)


InformedState: TypeAlias = State[InformedTuning, InformedRecords]
