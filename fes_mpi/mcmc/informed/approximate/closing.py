"""The last calls of a budget: they check a good surrogate, and else make realisations."""

from collections import deque
from dataclasses import replace

import numpy as np

from fes_mpi.core.arrays import Integers
from fes_mpi.mcmc.approximation import FEWEST_DRAWS
from fes_mpi.mcmc.informed.approximate.error_model import design_points
from fes_mpi.mcmc.informed.approximate.timetable import Plan
from fes_mpi.mcmc.informed.approximate.validation import put_on_standby, validate
from fes_mpi.mcmc.informed.context import Context
from fes_mpi.mcmc.informed.learned import over_sd
from fes_mpi.mcmc.informed.phase import Learning
from fes_mpi.mcmc.informed.smoother.members import Correction, Members
from fes_mpi.mcmc.informed.tuning import Closing, InformedState
from fes_mpi.mcmc.warmup.tempering import Power
from fes_mpi.model.batch import Batch

_GROUPS = 4  # of members whose steps overlap


class Closer:
    """Makes the rounds of a `Timetable`. The first rank plans them, and all make the calls."""

    def __init__(self, run: Context) -> None:
        self._run, self._limit = run, run.settings.max_calls or 0

    def make(self, state: InformedState, plan: Plan, left: int) -> None:
        """Make a round. The walkers stay where they are. Collective."""
        rng = self._run.ensemble.random.shared("closing", self._run.made(state))
        if plan.kind == "steps":
            self._step(state, plan.calls, left, rng)
        else:
            self._draw(state, plan, left, rng)
        if closing := state.tuning.closing:
            state.retune(closing=replace(closing, limit=self._limit))
        self._run.share(state, "closing", "standby", "surrogate")

    def _draw(self, state: InformedState, plan: Plan, left: int, rng: np.random.Generator) -> None:
        """Call the solver at fresh points, which the surrogate has not seen."""
        run, leading = self._run, self._run.layout.leading
        x, z, drawn, fit = run.positions(state.z), None, None, None
        if run.is_root and plan.kind == "checks":
            model = state.tuning.standby or validate(run, state, x)
            z = design_points(model, run.noise, leading, (plan.calls, state.z.shape[1]), rng)
        elif run.is_root:
            fit = run.smoother.fit(state.tuning.archive.calls)
            if plan.kind == "probes":
                z = run.smoother.probes(fit, plan.calls, rng)
                run.note(state, fit)
            else:
                z, drawn = run.smoother.draws(fit, plan.calls, rng)
        running = len(state.tuning.queue)
        run.enqueue(state, z)
        if running and plan.kind != "probes":
            left -= len(run.call(state, running))
        since, calls = state.tuning.archive.calls.made, run.call(state, plan.calls)
        if self._is_spoilt() or plan.kind == "probes" or not run.is_root:
            return
        answered, tuning = calls.rows(np.isfinite(calls.log_likelihood)), state.tuning
        # No surrogate predicts what the calls have not revealed.
        is_hopeless = fit is not None and fit.linearisation.unknown_error > calls.widths[0]
        is_hopeless &= tuning.surrogate is None and not tuning.traits.is_bent
        if isinstance(tuning.phase, Learning) and len(answered) > 1 and not is_hopeless:
            state.retune(power=Power(1.0))  # That of these calls; the walkers keep their own.
            put_on_standby(run, state, answered.z[:, leading], len(calls))
            state.retune(power=tuning.power)
        relevance = fit.final_relevance if fit else None
        fresh = replace(Members.begun(calls, drawn, since), relevance=relevance)
        self._decide(state, fresh, left - len(calls))

    def _decide(self, state: InformedState, fresh: Members, left: int) -> None:
        """Choose between the surrogate and realisations, after it was measured on `fresh` calls."""
        model, old, count = state.tuning.standby, state.tuning.archive.members, len(fresh.calls)
        is_near = model is not None and model.excess < 1
        is_good = model is not None and (
            model.is_adequate or (is_near and state.tuning.traits.is_bent)
        )
        if fresh.perturbations:
            # These calls lay off the posterior, so a model that is near gets a trial at its own.
            may_try = is_near and model is not None and over_sd(model.relative_error) < 1
            closing = Closing(self._limit, count, is_good or (may_try and left >= 2.5 * count))
        elif old and old.perturbations and not is_good:
            fresh = replace(old, owners=np.append(old.owners, np.full(count, -1)))
            closing = Closing(self._limit, len(old.calls), False)
        else:
            # The smoother does not know facies, so even a poor surrogate places calls better.
            has_no_rival = model is not None and model.surrogate.model.reading is not None
            closing = Closing(self._limit, 0, is_good or has_no_rival, checked=True)
            if old and not old.perturbations and is_good:  # Each lot followed a good model.
                calls = Batch.joined([old.calls, fresh.calls]).rows(slice(-FEWEST_DRAWS, None))
                fresh = Members.begun(calls, None, fresh.since)
        state.retune(closing=closing)
        _keep(state, fresh)

    def _step(self, state: InformedState, count: int, left: int, rng: np.random.Generator) -> None:
        """Correct the members with so many calls; the worst, if those do not suffice for all.

        Under `overlap` they go in groups, each of which is planned while the others are running.
        """
        run, closing = self._run, state.tuning.closing
        assert closing is not None
        size = closing.members
        groups = np.array_split(np.arange(size), min(_GROUPS, size) if run.settings.overlap else 1)
        edges = np.cumsum([0, *map(len, groups)]) * count // size
        running: deque[tuple[Correction | None, Integers, Integers, int]] = deque()

        def begin(correction: Correction | None, group: Integers, calls: int) -> None:
            chosen = _worst(correction.members, group, calls) if correction else group[:calls]
            running.append((correction, chosen, group, calls - len(chosen)))
            run.enqueue(state, correction.z[chosen] if correction else None)

        first = self._correction(state, round(left / size), rng)
        for group, calls in zip(groups, np.diff(edges).tolist(), strict=True):
            if calls:
                begin(first, group, calls)
        while running:
            correction, chosen, group, calls = running.popleft()
            answers = run.call(state, len(chosen))
            if self._is_spoilt():
                return
            if correction and (members := state.tuning.archive.members):
                members = members.with_rows(correction.members, chosen)
                _keep(state, correction._replace(members=members).taken(answers, chosen))
            if calls:
                begin(self._correction(state, round(calls / len(group)), rng), group, calls)

    def _correction(
        self, state: InformedState, rounds: int, rng: np.random.Generator
    ) -> Correction | None:
        """Return the members' next step on the first rank, and None elsewhere."""
        smoother, archive = self._run.smoother, state.tuning.archive
        if archive.members is None:
            return None
        is_straight = state.tuning.traits.is_straight
        fit = smoother.fit(archive.calls, archive.members, is_straight=is_straight)
        return smoother.correction(fit, archive.members, rounds, rng)

    def _is_spoilt(self) -> bool:
        """Whether a stop has come on some rank, so that the round will be dropped. Collective."""
        ensemble = self._run.ensemble
        return bool(ensemble.peers.sum([int(ensemble.halted or ensemble.signalled())])[0])


def _keep(state: InformedState, members: Members) -> None:
    state.retune(archive=replace(state.tuning.archive, members=members))


def _worst(members: Members, among: Integers, count: int) -> Integers:
    return np.sort(among[np.argsort(members.calls.log_likelihood[among], kind="stable")[:count]])
