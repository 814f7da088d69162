"""Calling a scenario at the draws of a prediction, once it is known to be the same as before."""

import time
from contextlib import AbstractContextManager
from typing import Any

import numpy as np

from fes_mpi.analysis.prediction import Prediction
from fes_mpi.core.errors import InputError, Interrupted, RunError, SolverError
from fes_mpi.core.messages import log
from fes_mpi.driver.calling.solver_check import CALLS_PER_CHECK
from fes_mpi.driver.predicting.changes import Watch
from fes_mpi.driver.predicting.folder import REMEDY, Job, Request
from fes_mpi.driver.predicting.worker import Limits, Worker
from fes_mpi.model.agreement import HARMLESS
from fes_mpi.model.forecasts import slices_of
from fes_mpi.parallel import Team
from fes_mpi.storage.prediction import Answer

#: A worker gives up on a solver that has never answered, after so many calls.
HOPELESS_CALLS = 20
_SECONDS_BETWEEN_LINES = 30.0


class Caller:
    """Calls the scenario at the draws of a job, and stores the answers."""

    def __init__(
        self,
        job: Job,
        request: Request,
        watch: Watch | None,
        limits: Limits,
        around_solver: AbstractContextManager[Any],
    ) -> None:
        self._job, self._request, self._watch = job, request, watch
        self._limits, self._around_solver = limits, around_solver
        self._rows = Prediction(job.folder, job.plan)

    def confirm_solver(self) -> None:
        """On rank 0, before any new call: note the solver as the folder's, or refuse it."""
        assert self._watch
        if (known := self._job.known) and not self._request.accept_changes:
            left = self._limits.deadline - time.monotonic()
            # A shorter job leaves it to the survey to find a change.
            if not self._job.pending or left >= CALLS_PER_CHECK * known.seconds:
                self._repeat(known)
        self._watch.confirm()

    def _repeat(self, known: Answer) -> None:
        """A change may lie where no survey reaches, as in a server or a library."""
        folder = self._job.folder
        if (now := self._answer(known.number)) and _agree(known, now):
            return
        if now is None or (again := self._answer(known.number)) is None:
            if not self._job.pending:
                raise RunError(f"Stopped before {folder} was checked. Run the same command again.")
            return
        if _agree(known, again):
            return
        if now.cause and again.cause:
            raise RunError(
                f"The solver fails at a draw of {folder} where it answered before. Mend it, and "
                f"the same command resumes. The failure: {again.message}"
            )
        if now.cause or again.cause or _agree(now, again):
            raise InputError(
                f"The solver has changed since {folder} was begun: a stored draw now gives other "
                f"outputs. {REMEDY}"
            )
        log.warning(
            "Warning: The solver is not deterministic, so only its code and files show that it is "
            f"the one with which {folder} was begun."
        )

    def make_calls(self, team: Team) -> None:
        """Make this worker's calls, and then others', until all are done or it has to stop."""
        job, settings = self._job, self._limits.settings
        worker = Worker(job, team, self._limits, self._answer)
        own, said = job.pending[team.rank :: team.size], time.monotonic()
        try:
            for done, number in enumerate(worker.claimed(own), 1):
                if not worker.call(number) or (done >= HOPELESS_CALLS and not worker.has_answered):
                    break
                if (
                    settings.progress
                    and team.is_root
                    and time.monotonic() > said + _SECONDS_BETWEEN_LINES
                ):
                    log.info(f"predict: {done:,} of the first rank's {len(own):,} calls")
                    said = time.monotonic()
            team.meanwhile = worker.help
            team.barrier()
        finally:  # Also after a bug in the solver.
            team.meanwhile = None
            worker.close()
            if self._watch:
                self._watch.store()

    def _answer(self, number: int) -> Answer | None:
        """None if the job was told to stop, which may have spoilt the call."""
        place = int(self._rows.draw[number]), int(self._rows.walker[number])
        parameters, signals = self._request.fixing.parameters_at(*place), self._limits.signals
        try:
            with self._around_solver:
                answer = Answer(number, *self._request.scenario(parameters))
        except SolverError as error:
            answer = Answer(number, cause=error.cause or "raised", message=str(error))
        except Interrupted:
            return None
        except Exception:
            if signals.reason is None:
                raise
        finally:
            if self._watch:
                self._watch.after_call()
        return answer if signals.reason is None else None


def _agree(first: Answer, second: Answer) -> bool:
    old, new = (
        {name: answer.values[own] for name, own in slices_of(answer.labels.by_name()).items()}
        for answer in (first, second)
    )
    if first.cause or second.cause or first.labels.by_name() != second.labels.by_name():
        return False
    share = HARMLESS.of_size
    floor = share**2 * np.nanmax(np.abs(first.values))
    return all(np.allclose(new[n], old[n], rtol=share, atol=floor, equal_nan=True) for n in old)
