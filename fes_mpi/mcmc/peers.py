"""All that a method may know of the other ranks."""

from collections.abc import Callable
from typing import Any, Protocol, TypeVar

from numpy.typing import NDArray

from fes_mpi.core.arrays import Flags, Floats, Integers

T = TypeVar("T")


class PendingRows(Protocol):
    """Rows that are on their way while this rank computes."""

    def __len__(self) -> int:
        """How many all ranks send."""

    def take(self, indices: Integers) -> NDArray[Any]:
        """Wait for some of them, which are in walker order, and for no others."""


class Peers(Protocol):
    """The ranks that hold walkers, each a consecutive run of them. Methods are collective."""

    #: The size of the whole ensemble.
    walkers: int
    #: This rank's walkers, as a slice and as indices.
    own: slice
    ids: Integers

    def gather(self, rows: NDArray[Any]) -> NDArray[Any]:
        """Join an array over this rank's walkers into one over all walkers, on every rank."""

    def count_by_rank(self, members: Flags) -> Integers:
        """How many of the flagged walkers each rank holds. It is not collective."""

    def start_gather(
        self, rows: Floats, counts: Integers, readers: Integers | None = None
    ) -> PendingRows:
        """Start joining ``counts[rank]`` rows from each rank. Nobody has to wait for the result.

        If `readers` is given, only the ranks for which it is not zero may take rows.
        """

    def copy_rows(self, rows: NDArray[Any], parents: Integers) -> NDArray[Any]:
        """Return this rank's rows after each walker i has taken the row of walker parents[i]."""

    def sum(self, values: Any) -> Integers:
        """Add integers over the ranks."""

    def share(self, value: T) -> list[T]:
        """Every rank's value, on every rank."""

    def collect(self, value: T) -> list[T]:
        """Every rank's value on the first rank, and an empty list elsewhere."""

    def on_root(self, action: Callable[[], T]) -> T:
        """Run `action` on the first rank; return its result, or raise its error, on all."""

    def together(self, action: Callable[[], T]) -> T:
        """Run `action` on every rank; if any raises a FesError, all do."""
