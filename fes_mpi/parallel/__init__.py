"""Ranks and what passes between them. Importing this package does not start MPI."""

from fes_mpi.parallel.lone_failure import end_job_on_uncaught_exception
from fes_mpi.parallel.team import Team, world

__all__ = ["Team", "world"]

end_job_on_uncaught_exception()
