"""Repeating solver calls: no fingerprint can see inside a user's code.

The calls are counted nowhere and use no random numbers, so they leave the chain as it is.
"""

from functools import partial
from pathlib import Path

import numpy as np

from fes_mpi.core.arrays import Floats
from fes_mpi.core.doubts import ERRATIC, NOT_DETERMINISTIC, TWO_POSTERIORS
from fes_mpi.core.errors import FesError, InputError, Interrupted, RunError
from fes_mpi.core.messages import log
from fes_mpi.driver.allowance import first_repeats
from fes_mpi.mcmc.ensemble import Ensemble
from fes_mpi.mcmc.state import AnyState
from fes_mpi.model.agreement import HARMLESS, Gap, largest_gap
from fes_mpi.model.batch import Batch
from fes_mpi.model.comparison import Finding, compare
from fes_mpi.model.evaluation import Evaluator
from fes_mpi.model.forecasts import shapes_in
from fes_mpi.parallel.team import Team
from fes_mpi.storage.late_notes import add_late_notes, read_late_notes
from fes_mpi.storage.reader import StoredRun

#: How many stored calls of a quick solver a resume repeats. With more ranks, each repeats one.
REPEATED_CALLS = 8


def refuse_changed_solver(evaluator: Evaluator, stored: StoredRun) -> None:
    """Repeat some of a run's calls on this rank, and raise if they now give other answers.

    The evaluator's problem is put on the run's stored bases.
    """
    if stored.last is None:
        return
    bases = {name: stored.field_arrays(name) for name in stored.fields}
    problem = evaluator.problem
    evaluator.problem = problem.replacing(space=problem.space.with_arrays(bases))
    rows = slice(0, min(REPEATED_CALLS, stored.settings["walkers"]))
    walkers = Batch(**stored.state("walkers", rows))
    evaluator.forecast_shapes = shapes_in(stored.last.series)
    found = compare(evaluator, partial(_uncounted, evaluator), walkers)[1]
    if found.is_silent or found.is_changed:
        raise _refusal(found, stored.folder)


class Repeats:
    """The repeated calls of the ranks that hold walkers. Its methods are collective.

    A stop request that cuts them short halts the ensemble, so nothing is sampled unchecked.
    """

    def __init__(self, ensemble: Ensemble, team: Team, folder: Path, accept_change: bool) -> None:
        self._ensemble, self._evaluator = ensemble, ensemble.evaluator
        self._team, self._folder, self.accepts_change = team, folder, accept_change
        self._seen_in_journal = Finding()

    @property
    def were_cut_short(self) -> bool:
        """Whether a stop has come before the latest calls could tell anything."""
        return self._ensemble.halted

    def at_the_start(self, state: AnyState) -> None:
        """Repeat the first call of a new run, and warn if its answer differs."""
        rows = min(first_repeats(self._ensemble.problem), len(state.z)) * self._team.is_root
        first = state.walkers.map(lambda values: values[:rows])
        again = self._team.together(lambda: self._evaluate(first.z))
        if not self._is_stopped():
            problem = self._ensemble.problem
            found = Finding(
                scatter=largest_gap(problem, first, again),
                harmful=largest_gap(problem, first, again, HARMLESS).size > 1,
                erratic=not np.isfinite(again.log_likelihood).all(),
            )
            self._warn_of_chance(
                state, Finding.joined([self._team.broadcast(found), self._seen_in_journal])
            )
        self.keep_remarks(state)

    def before_replaying(self, then: Batch) -> bool:
        """Return whether a run without a checkpoint can use its journal, which has these calls."""
        # Unlike a checkpoint, a journal does not yet bind the shapes of the outputs.
        now = self._team.together(lambda: self._evaluate(then.z.copy()))
        if self._is_stopped():
            return True
        is_answered, problem = np.isfinite(now.log_likelihood).all(), self._ensemble.problem
        if self._team.broadcast(is_answered and now.widths != then.widths):
            found = Finding(Gap(np.inf, "the outputs have other shapes"), points=1)
        elif self._team.broadcast(is_answered and largest_gap(problem, then, now).size <= 1):
            return True
        else:
            found = self._repeat(then)[1]
        if self._is_stopped():
            return True
        if not (found.is_silent or found.is_changed):
            self._seen_in_journal = found  # There is no state yet to keep a warning with.
            return True
        is_worth_keeping = self._team.on_root(lambda: StoredRun(self._folder).is_worth_keeping)
        if is_worth_keeping and (found.is_silent or not self.accepts_change):
            raise _refusal(found, self._folder)
        return False

    def before_resuming(self, state: AnyState, then: Batch) -> bool:
        """Refuse a changed solver, or if it is accepted, give the walkers its answers.

        Return whether it is unchanged at the calls `then`; or at all walkers, if it may not be.
        """
        now, found = self._repeat(state.walkers if self.accepts_change else then)
        if self._is_stopped():
            return True
        if found.is_silent or (found.is_changed and not self.accepts_change):
            raise _refusal(found, self._folder)
        self._warn_of_chance(state, found)
        if found.is_changed:
            self._take_over(state, now, found)
        self.keep_remarks(state)
        return not found.is_changed

    def before_answering(self, state: AnyState, then: Batch) -> None:
        """Refuse to pass a finished run off as that of a changed solver."""
        found = self._repeat(then)[1]
        if self._is_stopped() or found.is_silent:
            why = "the job was stopped" if self._ensemble.halted else found.failure
            self._say(f"The solver could not be compared with that of {self._folder}: {why}")
        elif found.is_changed and self.accepts_change:
            self._say(f"The solver has changed ({found.change}). All draws are from before that.")
        elif found.is_changed:
            raise _refusal(found, self._folder)
        else:
            state.notes += tuple(self._team.on_root(lambda: read_late_notes(self._folder)))
            known = len(state.notes)
            self._warn_of_chance(state, found)
            if new := list(state.notes[known:]):
                self._team.on_root(lambda: add_late_notes(self._folder, new))

    def keep_remarks(self, state: AnyState) -> None:
        """Keep with the run what any rank has had to guess about the solver's results."""
        by_rank = self._team.share(self._evaluator.remarks)
        for remark in sorted({remark for remarks in by_rank for remark in remarks}):
            if remark not in by_rank[0] and remark not in state.notes:
                self._say(remark)
            state.note(remark)

    def _repeat(self, then: Batch) -> tuple[Batch, Finding]:
        now, found = self._team.together(lambda: compare(self._evaluator, self._evaluate, then))
        return now, Finding.joined(self._team.share(found))

    def _evaluate(self, z: Floats) -> Batch:
        # Not through the ensemble, which would count the calls and judge their failures.
        if not self._ensemble.halted:
            try:
                return _uncounted(self._evaluator, z)
            except Interrupted:
                pass
            except Exception:
                if not self._ensemble.signalled():
                    raise
            self._ensemble.halted = True
        return self._evaluator.unanswered(z)

    def _is_stopped(self) -> bool:
        ensemble = self._ensemble
        ensemble.halted = any(self._team.share(ensemble.halted or ensemble.signalled()))
        return ensemble.halted

    def _take_over(self, state: AnyState, now: Batch, found: Finding) -> None:
        if found.lost:
            raise InputError(
                f"The changed solver has no answer for {found.lost} of the walkers of "
                f"{self._folder}, so the run cannot go on with it. Choose another output folder "
                f"for a new run. The last failure: {found.failure}"
            ).everywhere()
        gap = largest_gap(self._ensemble.problem, state.walkers, now, HARMLESS)
        # Otherwise a walker whose old answer fitted better than any new one would never move.
        state.walkers = now
        when = (
            f"{state.sampled} iterations"
            if state.warm
            else f"{state.iteration} iterations of warm-up"
        )
        message = f"The solver or the likelihood changed after {when}: {found.change}."
        if max(self._team.share(gap.size)) <= 1:
            message += " That hardly affects the posterior."
        elif state.sampled:
            message = f"{TWO_POSTERIORS}. {message} Use only the later ones, or start a new run."
        else:
            message += " The warm-up up to there served another posterior."
        self._note(state, message)

    def _warn_of_chance(self, state: AnyState, found: Finding) -> None:
        if found.harmful:
            batches = ", whatever else is in the batch" * self._ensemble.problem.vectorized
            message = (
                f"{NOT_DETERMINISTIC}: in a repeated call, {found.scatter.words}. The posterior "
                f"is right only if the same parameters give the same answer{batches}, and a resume "
                "can miss a change to the solver. Fix its random seed, and keep no state between "
                "calls."
            )
            if any(note.startswith(NOT_DETERMINISTIC) for note in state.notes):
                self._say(message)
            else:
                self._note(state, message)
        elif found.scatter.size > 1:
            self._say(
                f"{NOT_DETERMINISTIC} in its last digits: in a repeated call, "
                f"{found.scatter.words}. That hardly affects the posterior."
            )
        if found.erratic:
            self._note(
                state,
                f"{ERRATIC}. Failures by chance can bias the posterior: find the cause, or set "
                "retries.",
            )

    def _note(self, state: AnyState, message: str) -> None:
        state.note(message)
        self._say(message)

    def _say(self, message: str) -> None:
        if self._team.is_root:
            log.warning(f"Warning: {message}")


def _uncounted(evaluator: Evaluator, z: Floats) -> Batch:
    counted = evaluator.failures.copy()
    try:
        return evaluator(z)
    finally:
        evaluator.failures = counted


def _refusal(found: Finding, folder: Path) -> FesError:
    if found.is_silent:
        return RunError(
            f"The solver fails at all {found.points} points of {folder} that were tried again, "
            "where it answered before. Mend it, and the same command resumes the run. "
            f"The last failure: {found.failure}"
        ).everywhere()
    return InputError(
        f"The solver or the likelihood has changed since {folder} was sampled: {found.change}. "
        "The stored draws belong to another posterior. Undo the change, or choose another output "
        "folder for a new run. To go on with this one all the same, set accept_changed_solver "
        "(--accept-changed-solver)."
    ).everywhere()
