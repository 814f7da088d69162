"""Tell what kind of prior a user's object is."""

from numbers import Real
from typing import Any

import numpy as np

from fes_mpi.core.errors import InputError
from fes_mpi.priors.derived import Constant
from fes_mpi.priors.elements import as_law
from fes_mpi.priors.prior import Prior
from fes_mpi.priors.scalar import ScalarPrior
from fes_mpi.priors.vector import Vector, is_multivariate_normal, shape_of


def as_prior(given: Any, name: str) -> Prior:
    """Return the prior that a value of ``parameters`` stands for.

    A list is no constant, since (0, 1) is more likely meant as bounds.
    """
    if isinstance(given, Prior):
        return given
    if isinstance(given, Real | np.ndarray) and not isinstance(given, bool):
        return Constant(np.asarray(given), name)
    if not (is_multivariate_normal(given) or shape_of(as_law(given, name, None))):
        return ScalarPrior(given, name)
    try:
        return Vector(given)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
