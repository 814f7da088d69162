"""What every sampler is: its properties, its iteration and its warm-up."""

import enum
from abc import ABC, abstractmethod
from functools import cache, cached_property
from typing import Any, ClassVar, Generic, NamedTuple, TypeAlias

import numpy as np

from fes_mpi.core.arrays import NamedArrays
from fes_mpi.core.errors import InputError
from fes_mpi.mcmc.ensemble import Ensemble
from fes_mpi.mcmc.settings import Settings
from fes_mpi.mcmc.state import Nothing, Records, State, Tuning
from fes_mpi.model.calls import Calls
from fes_mpi.model.problem import Problem
from fes_mpi.model.space import Space

MOST_AUTO_MODES = 20


class Pace(enum.Enum):
    """How the ranks wait for each other in an iteration, for forecasts."""

    #: One solver call a walker, or two, and no waiting.
    ONE_CALL, TWO_CALLS = enum.auto(), enum.auto()
    #: Each half of the walkers waits for its partners in the other, and makes one call.
    HALVES = enum.auto()
    #: The same, with a second call while the first half's blocks travel.
    OVERLAPPED = enum.auto()


class Needs(NamedTuple):
    """What a method expects to spend, for forecasts.

    Attributes
    ----------
    calls_per_iteration
        The solver calls of one walker.
    warmup_calls
        Those of all walkers, their placing included.
    move_seconds, fitting_seconds
        Its own arithmetic: for each call, on that call's rank; and in all, on the first rank.
    archive_bytes
        What the first rank holds in warm-up, and checkpoints store.
    """

    calls_per_iteration: int
    warmup_calls: int
    move_seconds: float = 0.0
    fitting_seconds: float = 0.0
    archive_bytes: int = 0


class Method(ABC, Generic[Tuning, Records]):
    """A sampler. All that decides its next step is in the state, which is what a run stores.

    The class attributes are all that the rest of the package knows of a method.

    Parameters
    ----------
    tempered
        The walkers start from the prior.
    """

    #: The frozen dataclasses in `State.tuning`, `State.records` and `State.coarse`.
    tuning_type: ClassVar[type[Any]] = Nothing
    records_type: ClassVar[type[Any]] = Nothing
    coarse_type: ClassVar[type[Any]] = Nothing
    #: Raise it with any change to their fields. A run of another version learns its tuning again.
    tuning_version: ClassVar[int] = 1
    #: Options that are refused for every method that does not list them.
    own_options: ClassVar[tuple[str, ...]] = ()
    #: It makes stretch moves; and if so, whether it needs an ensemble that spans the block.
    stretches: ClassVar[bool] = False
    needs_hull: ClassVar[bool] = True
    #: Its block holds leading modes besides the scalars.
    uses_modes: ClassVar[bool] = False
    #: It fits its moves to the posterior: warm-up ends by itself, a walker mixes as long as any one
    #: move is accepted, and the summary describes the fit.
    learns: ClassVar[bool] = False
    #: Its iterations after warm-up, which repeat.
    paces: ClassVar[tuple[Pace, ...]] = (Pace.ONE_CALL,)

    def __init__(self, settings: Settings, space: Space, *, tempered: bool = True) -> None:
        self.settings, self.space, self.tempered = settings, space, tempered
        self.block_of = cache(space.block)

    def initial_tuning(self) -> Tuning:
        """The tuning of a new run."""
        return self.tuning_type()

    def given(self, calls: Calls) -> Tuning:
        """The same, if warm-up may learn from these earlier calls. Only the first rank has them."""
        return self.initial_tuning()

    def record(self, state: State[Tuning, Records]) -> Calls:
        """The calls that warm-up has learned from so far. Only the first rank has them."""
        return Calls()

    def look_ahead(self, ensemble: Ensemble) -> None:
        """Say which calls to `expect` beside those of the first walkers."""

    @abstractmethod
    def advance(self, ensemble: Ensemble, state: State[Tuning, Records]) -> None:
        """Make iteration number ``state.iteration``, counted from 0. It may yet be dropped."""

    def adapt(self, ensemble: Ensemble, state: State[Tuning, Records]) -> None:
        """Learn from the iteration just made, and call ``state.end_warmup()`` in the end.

        It is collective and calls no solver. It runs once before the first iteration too, and never
        after warm-up. ``state.counts`` is emptied afterwards.
        """
        if state.age >= self.settings.warmup_iterations:
            state.end_warmup()

    @property
    def calls_per_iteration(self) -> int:
        """The solver calls of one walker."""
        return 1

    def needs(self, problem: Problem) -> Needs:
        """What a run is expected to take."""
        each, settings = self.calls_per_iteration, self.settings
        return Needs(each, settings.walkers * (1 + each * settings.warmup_iterations))

    def status(self, problem: Problem, state: State[Tuning, Records]) -> list[str]:
        """Phrases for the progress line, from this rank's state alone."""
        return []

    @classmethod
    def planned_warmup(cls, settings: Settings) -> int | None:
        """The iterations of warm-up, or None if it ends by itself."""
        return settings.warmup if cls.learns else settings.warmup_iterations

    @cached_property
    def most_modes(self) -> int:
        """The modes of each field in the block; for "auto", the most that it may choose."""
        if not self.uses_modes:
            return 0
        if self.settings.modes != "auto":
            return self.settings.modes
        affordable = (
            modes
            for modes in range(MOST_AUTO_MODES, 0, -1)
            if not self.stretches or 2 * (len(self.block_of(modes)) + 1) <= self.settings.walkers
        )
        return next(affordable, 0)

    @property
    def block_size(self) -> int:
        """The most coordinates that the block may hold."""
        return len(self.block_of(self.most_modes))

    def check(self) -> list[str]:
        """Refuse settings that cannot sample the space, and return warnings about poor ones."""
        settings, block = self.settings, self.block_size
        if settings.modes == "auto" and self.uses_modes and settings.warmup_iterations < 100:
            raise InputError(
                "modes = 'auto' chooses during warm-up. Set warmup to 100 or more, or give a "
                "number of modes."
            )
        if not (self.stretches and self.needs_hull and block):
            return []
        subject = f"{settings.walkers} walkers are"
        remedy = f"Use at least {2 * (block + 1)} walkers, or fewer modes."
        if settings.walkers <= block:
            raise InputError(
                f"{subject} too few: stretch moves on {block} coordinates (the scalars and the "
                f"leading modes) need {block + 1} to reach all of the posterior. {remedy}"
            )
        if settings.walkers < 2 * (block + 1):
            return [f"{subject} few for {block} stretched coordinates, and mix slowly. {remedy}"]
        return []


AnyMethod: TypeAlias = Method[Any, Any]


def steps_report(modes: int, omega: float) -> NamedArrays:
    """Return the part of `State.report` that gives the modes in the block, and the pCN step."""
    return {"modes": np.array(modes), "omega": np.array(omega)}
