"""What every kind of prior provides. A new kind is one subclass."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fes_mpi.core.arrays import Definition, Floats, NamedArrays

#: The standard normal coordinates at which a run keeps a prior's quantiles.
LEVELS = np.linspace(-5, 5, 81)


class Prior(ABC):
    """A map from coordinates that are standard normal to the value that the solver gets.

    A row of a batch must get the same bits whatever the other rows are.
    """

    #: Whether it has coordinates of its own. Asking for their number may be costly.
    is_sampled = True
    #: The parameter whose coordinates it reads, if it has none of its own.
    parent: str | None = None
    #: The names of its values in C order, if they have any.
    names: Sequence[str] | None = None

    @property
    @abstractmethod
    def shape(self) -> tuple[int, ...]:
        """The shape of the value."""

    @property
    @abstractmethod
    def size(self) -> int:
        """The number of its own coordinates: 1 for a scalar, 0 if it is not sampled."""

    @abstractmethod
    def to_physical(self, z: Floats) -> Floats:
        """Map coordinates (n, size) to values (n, *shape)."""

    @abstractmethod
    def to_coordinates(self, values: ArrayLike) -> Floats:
        """Map values (n, *shape) to coordinates (n, size), or raise `InputError`."""

    @abstractmethod
    def definition(self) -> Definition:
        """Return what a resume must leave unchanged, without costly work."""

    def among(self, name: str, priors: Mapping[str, "Prior"]) -> "Prior":
        """Return the prior as it is under this name, beside all of a problem's priors."""
        return self

    def description(self) -> NamedArrays:
        """Return the arrays by which the summary and the plots know it; see docs/format.md."""
        return {}

    def inputs(self, name: str) -> list[str]:
        """Return the labels of what is sampled in vain unless a solver is given it."""
        return [name] if self.is_sampled else []


class ArrayPrior(Prior):
    """The prior of an array. Its coordinates come in the order of their importance."""

    @property
    def eigenvalues(self) -> Floats:
        """The variance that each coordinate explains: descending, shape (size,)."""
        return np.ones(self.size)

    @property
    def variance_kept(self) -> float:
        """The share of the prior's variance that the coordinates hold."""
        return 1.0

    def description(self) -> NamedArrays:
        """See `Prior`. With "sampled" the array is reported by element, and else as a field."""
        described: NamedArrays = {
            "sampled": np.arange(math.prod(self.shape)),
            "size": np.array([self.size]),
        }
        return described | ({"names": encoded(self.names)} if self.names else {})

    def stored_arrays(self) -> NamedArrays:
        """Return what is costly or differs between machines. A run computes it once."""
        return {}

    def with_arrays(self, arrays: NamedArrays) -> "ArrayPrior":
        """Return this prior on the result of `stored_arrays`."""
        return self


def encoded(names: Sequence[str]) -> NDArray[np.uint8]:
    """Return names as the bytes of their lines, to be stored or compared as an array."""
    return np.frombuffer("\n".join(names).encode(), dtype=np.uint8).copy()
