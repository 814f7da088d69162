"""One worker's share of a prediction. Workers need nothing of each other, so none waits."""

import time
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fes_mpi.analysis.prediction import Prediction
from fes_mpi.cluster.stopping import StopFile, StopSignals
from fes_mpi.core.errors import InputError, Interrupted, RunError, SolverError
from fes_mpi.core.messages import log
from fes_mpi.driver.predicting.changes import Watch
from fes_mpi.driver.predicting.folder import REMEDY, Job, Request
from fes_mpi.mcmc.settings import Settings
from fes_mpi.model.agreement import HARMLESS
from fes_mpi.model.forecasts import slices_of
from fes_mpi.storage.prediction import Answer, write_piece

#: A worker gives up on a solver that has never answered, after so many calls.
HOPELESS_CALLS = 20
# Kept free at the end of a job, to store the last answers.
_EXIT_SECONDS, _EXIT_SHARE = 10.0, 0.1
_SECONDS_BETWEEN_LINES = 30.0


@dataclass
class Limits:
    """What ends a worker's calls early."""

    signals: StopSignals
    stop_file: StopFile
    deadline: float
    settings: Settings
    _longest_call: float = field(default=0.0, init=False)

    def __post_init__(self) -> None:
        self.deadline -= min(_EXIT_SECONDS, _EXIT_SHARE * max(0, self.deadline - time.monotonic()))

    def interrupted(self) -> bool:
        """Whether the call at hand must be given up."""
        return self.signals.reason is not None or time.monotonic() > self.deadline

    def allow_call(self, seconds_of_last: float) -> bool:
        """Whether to begin another call."""
        self._longest_call = max(self._longest_call, seconds_of_last)
        fits = time.monotonic() + self._longest_call < self.deadline
        return fits and not self.interrupted() and not self.stop_file.requested()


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
        if self._job.known and not self._request.accept_changes:
            self._repeat(self._job.known)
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

    def make_calls(self, worker: int, workers: int) -> None:
        """Make this worker's calls, until they are done or it has to stop."""
        own, settings = self._job.pending[worker::workers], self._limits.settings
        held: list[Answer] = []
        has_answered, pieces, seconds = self._job.known is not None, 0, 0.0
        saved = said = time.monotonic()
        try:
            for done, number in enumerate(own, 1):
                begun = time.monotonic()
                if not self._limits.allow_call(seconds) or not (answer := self._answer(number)):
                    break
                held.append(answer)
                now = time.monotonic()
                seconds, has_answered = now - begun, has_answered or not answer.cause
                if done >= HOPELESS_CALLS and not has_answered:
                    break
                if now - saved >= settings.checkpoint_every:
                    piece, held, pieces, saved = held, [], pieces + 1, now
                    write_piece(self._job.folder, (self._job.number, worker, pieces), piece)
                if settings.progress and not worker and now - said >= _SECONDS_BETWEEN_LINES:
                    log.info(f"predict: {done:,} of the first rank's {len(own):,} calls")
                    said = now
        finally:  # Also after a bug in the solver.
            if held:
                write_piece(self._job.folder, (self._job.number, worker, pieces + 1), held)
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
