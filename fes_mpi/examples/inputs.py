"""The arguments that all example problems take: observations and a grid size."""

from numbers import Integral

import numpy as np
from numpy.typing import ArrayLike

from fes_mpi.core.arrays import Floats
from fes_mpi.core.errors import InputError
from fes_mpi.examples.folders import FILES


def observations(example: str, data: ArrayLike | None) -> Floats:
    """Return `data` as a vector, or for None the last column of the example's data.csv."""
    own = np.loadtxt(FILES / example / "data.csv", delimiter=",", skiprows=1)[:, -1]
    return own if data is None else given_observations(example, data, own.size)


def given_observations(example: str, data: ArrayLike, count: int) -> Floats:
    """Return `data` as a vector of `count` numbers."""
    wanted = f"The {example} example takes data of {count} numbers, in the order of its data.csv"
    try:
        values = np.array(data, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{wanted}: {error}.") from error
    if values.shape != (count,):
        raise InputError(f"{wanted}; got shape {values.shape}.")
    return values


def check_grid(option: str, size: int, smallest: int) -> None:
    """Refuse a grid that is too coarse for the example."""
    if not isinstance(size, Integral) or size < smallest:
        raise InputError(f"{option} must be a whole number of at least {smallest}; got {size!r}.")
