"""When a solver fails so often that it counts as broken."""

from collections import Counter

from fes_mpi.core.errors import RunError

JUDGED_CALLS = 200
_CALLS_WITHOUT_ANSWER = 100
#: The share of failures that is tolerated. A run under way has more to lose from a false alarm.
AT_THE_START, UNDER_WAY = 0.95, 0.98


def is_broken(calls: int, failures: Counter[str], tolerated: float) -> bool:
    """Judge a stretch of calls, of which `failures` had no answer."""
    failed = failures.total()
    always = failed == calls >= _CALLS_WITHOUT_ANSWER
    return always or (calls >= JUDGED_CALLS and failed > tolerated * calls)


def broken_solver(calls: int, failures: Counter[str], last_failure: str) -> RunError:
    """The error for a solver that fails nearly always."""
    causes = ", ".join(f"{cause}: {count}" for cause, count in failures.most_common())
    return RunError(
        f"The solver failed in {failures.total()} of the last {calls} calls ({causes}). Mend the "
        "solver, or narrow the prior to where it works; `fes-mpi check` tries it alone. "
        f"The last failure: {last_failure}"
    )
