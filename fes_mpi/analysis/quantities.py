"""Labels and units that the summary, the pictures and the export share."""

from typing import Any

from fes_mpi.core.arrays import Floats
from fes_mpi.core.errors import RunError
from fes_mpi.mcmc.method import AnyMethod
from fes_mpi.mcmc.registry import method_named
from fes_mpi.priors.domain import restore_domain
from fes_mpi.storage.reader import StoredRun

LOG_LIKELIHOOD = "log-likelihood"


def mode_label(field: str, index: int) -> str:
    """Return the label of a field's standard normal coefficient. People count modes from 1."""
    return f"{field} mode {index + 1}"


def chain_shape(stored: StoredRun) -> tuple[int, int]:
    """Return the number of draws and of walkers."""
    draws, walkers = stored.series("log_likelihood").shape
    return draws, walkers


def calls_per_draw(stored: StoredRun) -> float:
    """Return one walker's solver calls from one draw to the next, in a run that has draws."""
    progress = stored.progress
    calls = progress.solver_calls - progress.warmup_calls
    return calls * stored.settings["thin"] / (chain_shape(stored)[1] * progress.iterations)


def method_of(stored: StoredRun) -> type[AnyMethod]:
    """Return the class of the run's method, for its properties."""
    return method_named(stored.settings["method"])


def acceptance_rates(stored: StoredRun) -> dict[str, float]:
    """Return the share of each move's proposals that was accepted after warm-up."""
    totals = {move: counts.sum(axis=0) for move, counts in stored.move_counts().items()}
    return {move: float(n[1] / n[0]) for move, n in totals.items() if n[0]}


def tuned_number(stored: StoredRun, key: str) -> Any:
    """Return a number of the tuning; None before the first checkpoint, or if there is none."""
    value = stored.tuning().get(key)
    return None if value is None else value.item()


def require_draws(stored: StoredRun) -> None:
    """Raise `RunError` if the run has stored no draw."""
    if not chain_shape(stored)[0]:
        raise RunError(
            f"The run in {stored.folder} has no draws yet. Wait for its first checkpoint after "
            "warm-up, or run the same command again if it stopped."
        )


def field_points(stored: StoredRun, name: str) -> Floats | None:
    """Return where a field's values lie, (n, d) in C order, or None if its prior does not say."""
    arrays = stored.field_arrays(name, only=("shape", "points", "weights", "origin", "extent"))
    return restore_domain(arrays).points
