"""A problem's second, cheaper solver."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from fes_mpi.core.arrays import Parameters
from fes_mpi.core.errors import InputError, did_you_mean
from fes_mpi.model.restriction import Restriction, restriction
from fes_mpi.model.space import Space

DEFAULT_COST = 0.1


@dataclass(frozen=True)
class Coarse:
    """The solver, what a call costs beside a fine one, and the maps of fields to its grids."""

    solver: Callable[[Parameters], Any]
    cost: float
    restrictions: dict[str, Restriction]

    def restricted(self, batch: Parameters) -> Parameters:
        """Return a batch of parameters, each (n, *shape), as this solver gets them."""
        return batch | {
            name: np.array([restrict(values) for values in batch[name]])
            for name, restrict in self.restrictions.items()
        }


def checked_coarse(solver: Any, cost: Any, grids: Any, space: Space) -> Coarse | None:
    """Return what the arguments of a `Problem` say of a coarse solver, or refuse them."""
    if solver is None:
        if cost is not None or grids is not None:
            given = "coarse_grids" if cost is None else "coarse_cost"
            raise InputError(f"{given} describes a coarse solver. Give one, or leave it out.")
        return None
    if not callable(solver):
        raise InputError(f"coarse must be callable, but is a {type(solver).__name__}.")
    cost = DEFAULT_COST if cost is None else cost
    if not isinstance(cost, Real) or not 0 < float(cost) < 1:
        raise InputError(
            f"coarse_cost = {cost!r} is not valid. Give the time of a coarse call over that of a "
            "fine one, between 0 and 1: 0.05 for a solver that is 20 times as fast."
        )
    grids = {} if grids is None else grids
    if not isinstance(grids, Mapping):
        raise InputError(
            "coarse_grids must be a dict of grids by parameter name, such as {'k': (12, 12)}, "
            f"not a {type(grids).__name__}."
        )
    for name in grids:
        if name not in space.priors:
            hint = did_you_mean(str(name), space.priors)
            raise InputError(f"coarse_grids names {name!r}, which is no parameter. {hint}")
    maps = {name: restriction(name, space.priors[name], grid) for name, grid in grids.items()}
    return Coarse(solver, float(cost), maps)
