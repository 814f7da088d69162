"""The last calls of a budget: they check a good surrogate, and else make realisations."""

from dataclasses import replace

import numpy as np

from fes_mpi.mcmc.approximation import FEWEST_DRAWS
from fes_mpi.mcmc.informed.approximate.error_model import design_points
from fes_mpi.mcmc.informed.approximate.steps import Steps, keep_members
from fes_mpi.mcmc.informed.approximate.timetable import Plan
from fes_mpi.mcmc.informed.approximate.validation import put_on_standby, validate
from fes_mpi.mcmc.informed.context import Context
from fes_mpi.mcmc.informed.learned import over_sd
from fes_mpi.mcmc.informed.phase import Learning
from fes_mpi.mcmc.informed.smoother.members import Fit, Members
from fes_mpi.mcmc.informed.tuning import Closing, InformedState
from fes_mpi.mcmc.warmup.tempering import Power
from fes_mpi.model.batch import Batch


class Closer:
    """Makes the rounds of a `Timetable`. The first rank plans them, and all make the calls."""

    def __init__(self, run: Context) -> None:
        self._run, self._limit = run, run.settings.max_calls or 0

    def make(self, state: InformedState, plan: Plan, left: int) -> None:
        """Make a round. The walkers stay where they are. Collective."""
        run, closing = self._run, state.tuning.closing
        rng = run.ensemble.random.shared("closing", run.made(state))
        if plan.kind == "steps":
            assert closing is not None
            steps = Steps(run, closing.members, plan.calls, rng)
            first = steps.planned(state, round(left / closing.members))
            for index in range(len(steps.groups)):
                steps.begin(state, index, first)
            steps.finish(state)
        else:
            self._draw(state, plan, left, rng)
        if closing := state.tuning.closing:
            state.retune(closing=replace(closing, limit=self._limit))
        run.share(state, "closing", "standby", "surrogate")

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
        if plan.kind == "probes":
            run.call(state, plan.calls)
            return
        run.drain(state, but=plan.calls)
        since, relevance = state.tuning.archive.calls.made, fit.final_relevance if fit else None
        steps, lots = Steps(run, plan.calls, plan.steps, rng), []
        # A group takes its first step before the later ones have an answer, and before the choice.
        for index, group in enumerate(steps.groups):
            lots.append(run.call(state, len(group)))
            if run.is_spoilt():
                return
            calls = Batch.joined(lots)
            fresh = Members.begun(calls, drawn and drawn.rows(np.arange(len(calls))), since)
            if drawn:
                keep_members(state, fresh := replace(fresh, relevance=relevance))
            steps.begin(state, index)
        if run.is_root:
            self._measure(state, calls, fit)
            self._decide(state, fresh, left - running - len(calls) - len(state.tuning.queue))
        closing = run.peers.on_root(lambda: state.tuning.closing)
        steps.finish(state, goes_on=not (closing and closing.is_checking))

    def _measure(self, state: InformedState, calls: Batch, fit: Fit | None) -> None:
        """Validate the surrogate on the latest `calls`, and train it on them."""
        answered, tuning = calls.rows(np.isfinite(calls.log_likelihood)), state.tuning
        # No surrogate predicts what the calls have not revealed.
        is_hopeless = fit is not None and fit.linearisation.unknown_error > calls.widths[0]
        is_hopeless &= tuning.surrogate is None and not tuning.traits.is_bent
        if isinstance(tuning.phase, Learning) and len(answered) > 1 and not is_hopeless:
            state.retune(power=Power(1.0))  # That of these calls; the walkers keep their own.
            put_on_standby(self._run, state, answered.z[:, self._run.layout.leading], len(calls))
            state.retune(power=tuning.power)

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
            # Each round still rearranges them, so none is made long.
            has_no_rival = model is not None and model.surrogate.sites > 0
            closing = Closing(self._limit, 0, is_good or has_no_rival, checked=not has_no_rival)
            if old and not old.perturbations and is_good:  # Each lot followed a good model.
                calls = Batch.joined([old.calls, fresh.calls]).rows(slice(-FEWEST_DRAWS, None))
                fresh = Members.begun(calls, None, fresh.since)
        state.retune(closing=closing)
        keep_members(state, fresh)
