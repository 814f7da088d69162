"""A solver that several ranks call together, led by the one that holds the walkers."""

from collections.abc import Callable, Sequence
from typing import Any

from fes_mpi.cluster.stopping import StopSignals
from fes_mpi.core.arrays import Parameters
from fes_mpi.core.errors import FesError, Interrupted, SolverError
from fes_mpi.parallel.team import Team


class SolverGroup:
    """On the group's first rank, stands in for the solvers; the others `follow`."""

    def __init__(
        self, group: Team, solvers: Sequence[Callable[[Parameters], Any]], signals: StopSignals
    ) -> None:
        self._signals = signals
        self._group = group
        self._solvers = solvers

    def __call__(self, number: int, parameters: Parameters) -> Any:
        """Return the first rank's result from one of the solvers, unless any rank has no answer."""
        result, failure = self._solve(*self._group.broadcast((number, parameters)))
        if failure is not None:
            raise failure
        return result

    def follow(self) -> None:
        """Join the first rank's calls until it says `dismiss`."""
        while (call := self._group.broadcast(None)) is not None:
            self._solve(*call)

    def dismiss(self) -> None:
        """Tell the followers that no more calls will come."""
        self._group.broadcast(None)

    def _solve(self, number: int, parameters: Parameters) -> tuple[Any, BaseException | None]:
        """Only a bug skips the collective at the end, and that aborts the job."""
        result = None
        failure: BaseException | None = None
        try:
            result = self._solvers[number](parameters)
        except SolverError as error:
            failure = SolverError(str(error), cause=error.cause)
        except FesError as error:
            failure = error
        except Exception:
            if self._signals.reason is None:
                raise
        if self._signals.reason is not None:
            failure = Interrupted()
        failures = [reported for reported in self._group.collect(failure) if reported is not None]
        return result, min(failures, key=lambda error: isinstance(error, SolverError), default=None)
