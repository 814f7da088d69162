"""What a phase of warm-up is."""

import enum
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, Self

from fes_mpi.mcmc.state import AnyState


class Outcome(enum.Enum):
    """How a phase has ended."""

    DONE = enum.auto()
    #: No surrogate can be learned, or it does not suffice.
    NO_SURROGATE = enum.auto()
    #: The first calls show slopes that mean something, or they do not.
    STRAIGHT, BENT = enum.auto(), enum.auto()
    #: The walkers were given, and fit the data.
    PLACED = enum.auto()
    #: There may be other peaks; some were found; and those hold much of the mass.
    BARRIER, PEAKS, HEAVY_PEAKS = enum.auto(), enum.auto(), enum.auto()
    #: One outweighs all others, that of the walkers too.
    DOMINANT_PEAK = enum.auto()
    OUT_OF_TIME = enum.auto()


@dataclass(frozen=True)
class Phase(ABC):
    """Its fields are its own state. `run` is the `Context`, and its methods are collective."""

    #: It makes the calls that an earlier iteration has left in the queue, in its own time.
    uses_queue: ClassVar[bool] = False

    @classmethod
    def begin(cls, run: Any, state: AnyState) -> Self | Outcome:
        """Return it as it starts, or its outcome if it has nothing to do. It calls no solver."""
        return cls()

    @abstractmethod
    def advance(self, run: Any, state: AnyState) -> Self:
        """Make an iteration, which may yet be dropped."""

    def adapt(self, run: Any, state: AnyState) -> Self | Outcome:
        """Learn from that iteration. It calls no solver."""
        return self

    @property
    def is_mid_round(self) -> bool:
        """Whether it counts on calls that are still in the queue."""
        return False

    def next_calls(self, walkers: int, state: AnyState) -> int:
        """Return the most calls that the next iteration makes or plans. Not collective."""
        return 2 * walkers


@dataclass(frozen=True)
class Learning(Phase):
    """A phase whose calls teach the smoother or the surrogate. Its walkers follow no known law.

    Attributes
    ----------
    first_draw
        The number in the record of its first call at a draw of the surrogate's posterior.
    """

    first_draw: int | None = None
    #: It places its calls where it likes, and leaves the earlier ones far behind.
    is_planned: ClassVar[bool] = False
