"""Rank 0's part of a prediction: claiming its folder, finding what is left, and the report."""

import contextlib
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from fes_mpi.analysis.draw import parameters_at
from fes_mpi.analysis.prediction import Prediction
from fes_mpi.analysis.quantities import chain_shape, whole_spacing
from fes_mpi.cluster.stopping import StopFile
from fes_mpi.core import checks
from fes_mpi.core.arrays import Definition
from fes_mpi.core.errors import InputError, RunError
from fes_mpi.core.labels import listed
from fes_mpi.core.messages import log
from fes_mpi.driver.predicting.changes import Watch
from fes_mpi.driver.predicting.fixing import Fixing
from fes_mpi.model.scenario import Scenario
from fes_mpi.model.survey import array_digest
from fes_mpi.storage import files
from fes_mpi.storage.call_queue import clear_queue
from fes_mpi.storage.claim import Claim
from fes_mpi.storage.fingerprint import Fingerprint, differences, fingerprint
from fes_mpi.storage.prediction import PLAN, TABLE, Answer, Plan, fold_pages, read_answers
from fes_mpi.storage.reader import StoredRun

DEFAULT_DRAWS = 200
REMEDY = (
    "Choose another output folder, or undo the change. If the stored answers still hold, as when "
    "a failure was mended, set accept_changes (--accept-changes)."
)


class Job(NamedTuple):
    """What is left to do.

    Attributes
    ----------
    number
        No other job on this folder has it.
    pending
        The rows that need a call.
    known
        An answer from before to repeat, if there is one.
    """

    folder: Path
    plan: Plan
    number: int
    pending: list[int]
    known: Answer | None


class Request(NamedTuple):
    """What `predict` was asked for."""

    folder: Path
    stored: StoredRun
    scenario: Scenario
    fixing: Fixing
    draws: int | None
    retry_failed: bool
    accept_changes: bool


def open_folder(request: Request, watch: Watch, stack: contextlib.ExitStack) -> Job:
    """Claim the folder until `stack` closes, and begin or resume its prediction."""
    folder = request.folder
    for name in request.fixing.added:
        log.warning(f"{name!r} is no parameter of the run; the solver gets it in addition.")
    # Before claiming, so that bad input leaves no folder; and after, as a rival may have written.
    Prediction(folder, _plan(request))
    claim = stack.enter_context(Claim(folder))
    plan, changes = _plan(request), watch.begin(stack)
    # Also the calls beyond `draws`, which a later job may ask for again.
    has_answers = any(not answer.cause for answer in read_answers(folder).values())
    if has_answers and changes and not request.accept_changes:
        raise InputError(
            f"The solver has changed since {folder} was begun, in {listed(changes)}. {REMEDY}"
        )
    plan.write(folder)
    tidy(folder)
    if plan.approximation:
        log.warning(f"Warning: The run's draws are {plan.approximation}.")
    StopFile(folder).clear()
    with files.writing(folder):
        (folder / TABLE).unlink(missing_ok=True)
    answers = Prediction(folder, plan).answers
    good = [answer for answer in answers.values() if not answer.cause]
    done = {a.number for a in good} if request.retry_failed or not good else answers.keys()
    pending = [number for number in range(plan.draws) if number not in done]
    return Job(folder, plan, claim.number, pending, _most_telling(good))


def tidy(folder: Path) -> None:
    """Make one file of all that the workers have left."""
    clear_queue(folder)
    fold_pages(folder)


def conclude(found: Prediction, progress: bool) -> bool:
    """Say what failed or is left. If it is finished, write its table and return True."""
    tidy(found.path)
    failed = [answer for answer in found.answers.values() if answer.cause]
    if failed and len(failed) == len(found.answers):
        raise RunError(
            f"The solver failed in all {len(failed):,} calls. Mend it, and run the same command "
            f"again. The last failure: {failed[-1].message}"
        )
    if failed:
        log.warning(
            f"Warning: {len(failed):,} of {len(found.answers):,} calls failed, and their outputs "
            "are NaN. To repeat them, set retry_failed (--retry-failed)."
        )
    if not found.finished:
        log.warning(
            f"The prediction stopped after {len(found.answers):,} of {len(found.draw):,} calls. "
            "The same command resumes it."
        )
        return False
    with files.writing(found.path), files.drafting(found.path / TABLE) as draft:
        found.write_csv(draft)
    if progress:
        log.info(f"Wrote {found.path / TABLE}")
    return True


def _most_telling(good: list[Answer]) -> Answer | None:
    """The answer furthest from the others: a usual one may be a zero in any scenario."""
    if not good:
        return None
    alike = [answer for answer in good if answer.labels == good[0].labels]
    values = np.nan_to_num([answer.values for answer in alike])
    with np.errstate(all="ignore"):
        distances = np.nansum(((values - values.mean(axis=0)) / values.std(axis=0)) ** 2, axis=1)
    return alike[distances.argmax()]


def _fingerprint(request: Request, last_draw: int) -> Fingerprint:
    fixed, stored = request.fixing.given, request.stored
    # A chain that has the same last draw has the same earlier ones.
    last = stored.series("log_likelihood").read(last_draw, last_draw + 1)
    drawn = [last, *parameters_at(stored, last_draw, 0).values()]
    exact: dict[str, Definition] = {
        "run's draws": {"digest": array_digest(np.hstack([np.ravel(each) for each in drawn]))},
        "fixed arrays": {f"digest of {n}": array_digest(v) for n, v in fixed.items() if v.ndim},
    }
    return fingerprint({**request.scenario.definitions(), "fixed values": dict(fixed), **exact})


def _plan(request: Request) -> Plan:
    folder, stored, draws = request.folder, request.stored, request.draws
    length, walkers = chain_shape(stored)
    spacing = whole_spacing(stored)
    rows = len(range(0, length, spacing))
    marks = _fingerprint(request, (rows - 1) * spacing)
    default = min(DEFAULT_DRAWS, rows * walkers)
    plan = Plan(str(stored.folder), stored.setup.run_id, rows, walkers, spacing, default, marks)
    if facts := stored.approximation:
        plan = replace(plan, approximation=f"{facts.label}, after {facts.calls:,} calls")
    if (folder / PLAN).exists():
        before = Plan.read(folder)
        changes = ["it is of another run"] * (before.run_id != plan.run_id)
        changes += ["the run had more draws"] * (before.rows > plan.rows)
        if before.approximation != plan.approximation:
            changes.append(f"its draws are {before.approximation or 'exact'}")
        if not changes:
            marks = _fingerprint(request, (before.rows - 1) * spacing)
            changes += differences(before.fingerprint, marks)
        if changes:
            raise InputError(
                f"{folder} holds a prediction that differs from this one: {'; '.join(changes)}. "
                "Undo that to resume it, or choose another output folder."
            )
        if before.rows < rows and not request.accept_changes:
            raise InputError(
                f"The run has grown to {length:,} draws since {folder} was begun, which chooses "
                f"among its first {before.rows * spacing:,}. For all of the run, choose another "
                "output folder. To go on with those, set accept_changes (--accept-changes)."
            )
        plan = replace(before, run=plan.run)
    elif any((folder / name).exists() for name in (files.SETUP, TABLE)):
        raise InputError(f"{folder} holds a run or a {TABLE}. Give a prediction its own folder.")
    if draws is None:
        return plan
    return replace(plan, draws=checks.whole_number(draws, "draws", least=1))
