"""The functional ensemble sampler over MPI, for inverse problems with black-box solvers."""

from fes_mpi.analysis.prediction import open_prediction
from fes_mpi.analysis.run import Run, compare, open_run
from fes_mpi.core.errors import FesError, InputError, RunError, SolverError
from fes_mpi.core.version import VERSION as __version__
from fes_mpi.driver.checking.checker import check
from fes_mpi.driver.predicting.predictor import predict
from fes_mpi.driver.sampler import sample
from fes_mpi.formats.grdecl import read_grdecl
from fes_mpi.mcmc.warmup.start import Ball
from fes_mpi.model.correlated_noise import CorrelatedNoise
from fes_mpi.model.likelihoods import GaussianNoise, StudentTNoise
from fes_mpi.model.lognormal_noise import LogNormalNoise
from fes_mpi.model.poisson import PoissonNoise
from fes_mpi.model.problem import Problem
from fes_mpi.model.relative_noise import RelativeNoise
from fes_mpi.priors import Facies, GaussianField, Kernel, Tied, Vector
from fes_mpi.solvers import (
    CommandSolver,
    DakotaSolver,
    InputFile,
    OutputFile,
    PersistentSolver,
    PestInstructions,
    PestTemplate,
    UMBridgeSolver,
)

__all__ = [
    "Ball",
    "CommandSolver",
    "CorrelatedNoise",
    "DakotaSolver",
    "Facies",
    "FesError",
    "GaussianField",
    "GaussianNoise",
    "InputError",
    "InputFile",
    "Kernel",
    "LogNormalNoise",
    "OutputFile",
    "PersistentSolver",
    "PestInstructions",
    "PestTemplate",
    "PoissonNoise",
    "Problem",
    "RelativeNoise",
    "Run",
    "RunError",
    "SolverError",
    "StudentTNoise",
    "Tied",
    "UMBridgeSolver",
    "Vector",
    "__version__",
    "check",
    "compare",
    "open_prediction",
    "open_run",
    "predict",
    "read_grdecl",
    "sample",
]
