"""Rank 0's part of a prediction: claiming its folder, finding what is left, and the report."""

import contextlib
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from fes_mpi.analysis.prediction import Prediction
from fes_mpi.analysis.quantities import chain_shape, parameter_names, require_draws, whole_spacing
from fes_mpi.cluster.stopping import StopFile
from fes_mpi.core import checks
from fes_mpi.core.errors import InputError, RunError
from fes_mpi.core.messages import log
from fes_mpi.model.scenario import Scenario
from fes_mpi.storage import files
from fes_mpi.storage.claim import Claim
from fes_mpi.storage.fingerprint import differences, fingerprint
from fes_mpi.storage.prediction import PLAN, TABLE, Answer, Plan
from fes_mpi.storage.reader import StoredRun

DEFAULT_DRAWS = 200


class Job(NamedTuple):
    """What is left to do.

    Attributes
    ----------
    number
        No other job on this folder has it.
    pending
        The rows that need a call.
    known
        An answer from before, if there is one.
    """

    folder: Path
    plan: Plan
    number: int
    pending: list[int]
    known: Answer | None


def open_folder(
    folder: Path,
    stored: StoredRun,
    scenario: Scenario,
    draws: int | None,
    retry_failed: bool,
    stack: contextlib.ExitStack,
) -> Job:
    """Claim the folder until `stack` closes, and begin or resume its prediction."""
    _check_fixed(stored, scenario)
    # Before claiming, so that bad input leaves no folder; and after, as a rival may have written.
    Prediction(folder, _plan(folder, stored, scenario, draws))
    claim = stack.enter_context(Claim(folder))
    plan = _plan(folder, stored, scenario, draws)
    plan.write(folder)
    if (covered := plan.rows * plan.spacing) < chain_shape(stored)[0]:
        log.warning(
            f"The run has grown since {folder} was begun, which goes on choosing among its first "
            f"{covered:,} draws. For all of the run, choose another output folder."
        )
    if plan.approximation:
        log.warning(f"Warning: The run's draws are {plan.approximation}.")
    StopFile(folder).clear()
    with files.writing(folder):
        (folder / TABLE).unlink(missing_ok=True)
    answers = Prediction(folder, plan).answers
    good = [answer for answer in answers.values() if not answer.cause]
    done = {answer.number for answer in good} if retry_failed or not good else answers.keys()
    pending = [number for number in range(plan.draws) if number not in done]
    return Job(folder, plan, claim.number, pending, good[0] if good else None)


def conclude(found: Prediction, progress: bool) -> bool:
    """Say what failed or is left. If it is finished, write its table and return True."""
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


def _check_fixed(stored: StoredRun, scenario: Scenario) -> None:
    names = parameter_names(stored)
    for name, value in scenario.fixed.items():
        if name not in names:
            log.warning(f"{name!r} is no parameter of the run; the solver gets it in addition.")
        elif value.shape != (shape := stored.series(f"parameters/{name}").shape[2:]):
            raise InputError(
                f"The fixed value of {name} has shape {value.shape}, and the run's has {shape}. "
                "Give that shape."
            )


def _plan(folder: Path, stored: StoredRun, scenario: Scenario, draws: int | None) -> Plan:
    require_draws(stored)
    length, walkers = chain_shape(stored)
    spacing = whole_spacing(stored)
    rows, marks = len(range(0, length, spacing)), fingerprint(scenario.definitions())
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
        if changes := [*changes, *differences(before.fingerprint, marks)]:
            raise InputError(
                f"{folder} holds a prediction that differs from this one: {'; '.join(changes)}. "
                "Undo that to resume it, or choose another output folder."
            )
        plan = replace(before, run=plan.run)
    elif any((folder / name).exists() for name in (files.SETUP, TABLE)):
        raise InputError(f"{folder} holds a run or a {TABLE}. Give a prediction its own folder.")
    if draws is None:
        return plan
    return replace(plan, draws=checks.whole_number(draws, "draws", least=1))
