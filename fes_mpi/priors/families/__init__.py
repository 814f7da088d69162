"""Covariances that depend on unknown hyperparameters, such as a length.

A family is one fixed basis and an invertible map T(values) of its coordinates, such that
``basis.synthesize(T(values) z)`` has the kernel's covariance at those values for standard normal z.
"""

from fes_mpi.priors.families.choice import make_family
from fes_mpi.priors.families.family import Family, restore_family
from fes_mpi.priors.families.maps import LeadingFamily
from fes_mpi.priors.families.roots import Root

__all__ = ["Family", "LeadingFamily", "Root", "make_family", "restore_family"]
