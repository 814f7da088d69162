"""From parameters to predictions: the ways to reach a solver, and its file formats."""

from fes_mpi.solvers.command import CommandSolver
from fes_mpi.solvers.dakota import DakotaSolver
from fes_mpi.solvers.persistent import PersistentSolver
from fes_mpi.solvers.pest_instructions import PestInstructions
from fes_mpi.solvers.pest_template import PestTemplate
from fes_mpi.solvers.plain_files import InputFile, OutputFile
from fes_mpi.solvers.umbridge import UMBridgeSolver

__all__ = [
    "CommandSolver",
    "DakotaSolver",
    "InputFile",
    "OutputFile",
    "PersistentSolver",
    "PestInstructions",
    "PestTemplate",
    "UMBridgeSolver",
]
