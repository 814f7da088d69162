"""Priors, as maps from standard normal coordinates to physical parameters."""

from fes_mpi.priors.derived import Tied
from fes_mpi.priors.facies import Facies
from fes_mpi.priors.field import GaussianField, restore_field
from fes_mpi.priors.kernel_options import Kernel
from fes_mpi.priors.kinds import as_prior
from fes_mpi.priors.prior import ArrayPrior, Prior
from fes_mpi.priors.scalar import ScalarPrior
from fes_mpi.priors.vector import Vector

__all__ = [
    "ArrayPrior",
    "Facies",
    "GaussianField",
    "Kernel",
    "Prior",
    "ScalarPrior",
    "Tied",
    "Vector",
    "as_prior",
    "restore_field",
]
