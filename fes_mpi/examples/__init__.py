"""Example problems, as Python objects and as folders that are ready to run.

The modules `advection`, `langevin`, `tomography`, `darcy`, `pumping` and `wells` each have a
``problem()``. The first three also have an ``exact_posterior()``.
"""

from fes_mpi.examples.folders import NAMES, write_example

__all__ = ["NAMES", "write_example"]
