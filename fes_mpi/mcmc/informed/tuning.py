"""What the informed method remembers, under the names that a run stores."""

import enum
from dataclasses import dataclass, field
from typing import Annotated, TypeAlias

from fes_mpi.core.arrays import Flags, Floats, Integers, NamedArrays
from fes_mpi.mcmc.informed.mixture.density import Mixture
from fes_mpi.mcmc.state import State
from fes_mpi.mcmc.stored import Key
from fes_mpi.mcmc.warmup.steps import Estimate
from fes_mpi.mcmc.warmup.tempering import Power


@dataclass(frozen=True)
class MoveMix:
    """How often each kind of move is made, and the recent travel that this rests on."""

    jump_share: float
    fes_share: float
    distances: Floats | None = None
    distance_calls: Floats | None = None


@dataclass(frozen=True)
class Stage:
    """Where warm-up stands, in iterations, and the walkers' travel at the present power."""

    longest_warmup: int = 0
    next_fit: int = 0
    power_since: int = 0
    distance: float = 0.0
    speed: float = 0.0


class Phase(enum.IntEnum):
    """How far the search for peaks has come."""

    NOT_YET = 0
    PROBING = 1
    CLIMBING = 2
    SETTLING = 3
    OVER = 4


@dataclass(frozen=True)
class Search:
    """The search for peaks: its phase, since when, its subspace (d, width), and its results."""

    phase: Annotated[Phase, Key("scouting")] = Phase.NOT_YET
    since: Annotated[int, Key("scouting_since")] = 0
    basis: Annotated[Floats | None, Key("scout_basis")] = None
    rounds: Annotated[int | None, Key("scout_rounds")] = None
    found: Annotated[int, Key("found_modes")] = 0

    @property
    def peaks_found(self) -> int | None:
        """How many peaks it has added, or None if it did not get past its probes."""
        return self.found if self.phase > Phase.PROBING else None


@dataclass(frozen=True)
class InformedTuning:
    """All that is the same on every rank.

    Attributes
    ----------
    leading
        Where the mixture's coordinates lie in z.
    regions
        How many of the mixture's leading components are regions of the posterior.
    beyond_level
        The log of posterior / mixture above which a walker is beyond the fit.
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


@dataclass(frozen=True)
class InformedRecords:
    """Arrays over the rank's walkers.

    Attributes
    ----------
    history
        Pages of recent calls and states.
    travel, departure
        The distances moved in this stage, and where it began.
    valley, climbers
        What the search for peaks has seen, and where its climbers stand.
    beyond_fit : (walker, 2)
        After warm-up, the learned sweeps, and those of them that found the walker where the
        mixture has next to no weight.
    """

    history: Annotated[NamedArrays, Key("history_")] = field(default_factory=dict)
    travel: Floats | None = None
    departure: Floats | None = None
    valley: Flags | None = None
    climbers: Annotated[NamedArrays, Key("scout_")] = field(default_factory=dict)
    beyond_fit: Integers | None = None


InformedState: TypeAlias = State[InformedTuning, InformedRecords]
