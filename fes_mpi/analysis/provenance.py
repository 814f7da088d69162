"""Words for what the solver itself computed of an approximate answer."""

from fes_mpi.analysis.words import counted
from fes_mpi.storage.reader import StoredRun

NOT_SOLVED = (
    "The solver did not run at this surrogate's draws, so only their parameters are given, and it "
    "may fit them worse. For its outputs use predict, or repeat the run's command with a larger "
    "--max-calls."
)
_NOUNS = {"surrogate": "point", "realisations": "realisation", "walkers": "walker"}


def solved_points(solved: StoredRun) -> str:
    """Return a phrase for the draws of `StoredRun.solved`, if they are approximate."""
    assert solved.approximation is not None
    source = solved.approximation.source
    where = " near the surrogate's posterior" * (source == "surrogate")
    return f"the {counted(solved.columns, _NOUNS[source])} that the solver computed{where}"
