"""The informed method, as the driver sees it. `warmup` has its course."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fes_mpi.core.errors import InputError
from fes_mpi.mcmc.approximation import Answer
from fes_mpi.mcmc.ensemble import Ensemble
from fes_mpi.mcmc.informed import warmup
from fes_mpi.mcmc.informed.approximate.choice import best_answer
from fes_mpi.mcmc.informed.approximate.closing import Closer
from fes_mpi.mcmc.informed.approximate.timetable import Timetable
from fes_mpi.mcmc.informed.context import Context, can_learn
from fes_mpi.mcmc.informed.layout import Layout
from fes_mpi.mcmc.informed.misfits import misfits_of
from fes_mpi.mcmc.informed.mixture.density import Mixture
from fes_mpi.mcmc.informed.needs import expected_needs
from fes_mpi.mcmc.informed.phase import Learning
from fes_mpi.mcmc.informed.phases.fit_mixture import STEP_SIZE
from fes_mpi.mcmc.informed.phases.start import Start, first_ahead
from fes_mpi.mcmc.informed.surrogates.base import Trainer
from fes_mpi.mcmc.informed.surrogates.neural_trainer import NeuralTrainer
from fes_mpi.mcmc.informed.tuning import Archive, InformedRecords, InformedState, InformedTuning
from fes_mpi.mcmc.method import Method, Needs, Pace, steps_report
from fes_mpi.mcmc.settings import Settings
from fes_mpi.mcmc.warmup.adapter import Feedback
from fes_mpi.mcmc.warmup.steps import StepSize
from fes_mpi.mcmc.warmup.tempering import Power
from fes_mpi.model.calls import Calls
from fes_mpi.model.likelihoods import Likelihood
from fes_mpi.model.problem import Problem
from fes_mpi.model.space import Space

_RARE = 0.005  # a share of the calls


class Informed(Method[InformedTuning, InformedRecords]):
    """Proposes by a surrogate of the solver where one can be learned, and else by a mixture."""

    tuning_type, records_type = InformedTuning, InformedRecords
    tuning_version = 2
    own_options = ("warmup_calls", "surrogate", "overlap", "reuse")
    stretches = uses_modes = learns = True
    needs_hull = False  # Every other move leaves it.
    paces = (Pace.OVERLAPPED, *[Pace.TWO_CALLS] * 31)  # with a good mixture
    #: Makes the surrogate's trainer. A subclass may name another.
    trainer_type: Callable[[Space, Layout], Trainer] = NeuralTrainer
    transitions = warmup.TRANSITIONS

    def __init__(self, settings: Settings, space: Space, *, tempered: bool = True) -> None:
        super().__init__(settings, space, tempered=tempered)
        self._timetable, self._layout = Timetable(settings, space), Layout.of(space)
        self._omega = StepSize.of_pcn("pcn", settings.omega)
        self._context: Context | None = None

    def needs(self, problem: Problem) -> Needs:
        """See `Method`."""
        modelled = can_learn(problem, self.settings)
        return expected_needs(problem, self.settings, self._layout, modelled=modelled)

    def check(self) -> list[str]:
        """See `Method`."""
        overlap, limit = self.settings.overlap, self.settings.max_calls
        if limit is not None and 4 * overlap > limit:
            raise InputError(
                f"overlap = {overlap} would plan too many of max_calls = {limit} calls blindly. "
                f"Use at most {limit // 4}."
            )
        return super().check()

    def status(self, problem: Problem, state: InformedState) -> list[str]:
        """See `Method`."""
        tuning = state.tuning
        phrases = [f"power {tuning.power.beta:.2g}"] if tuning.power.beta < 1 else []
        if isinstance(problem.likelihood, Likelihood):
            phrases.append(f"misfit {np.median(misfits_of(problem, state.walkers)):.3g}")
        if isinstance(tuning.phase, Learning) and len(tuning.curve):
            phrases.append(f"model error {tuning.curve[-1, 1]:.2g}")
        return phrases

    def initial_tuning(self) -> InformedTuning:
        """See `Method`."""
        return InformedTuning(
            phase=Start(),
            from_prior=self.tempered,
            leading=self._layout.leading,
            queue=np.zeros((0, self.space.size)),
            power=Power(0.0 if self.tempered else 1.0),
            omega=self._omega.initial(),
            step_size=STEP_SIZE.initial(),
            mixture=Mixture.prior(),
        )

    def given(self, calls: Calls) -> InformedTuning:
        """See `Method`."""
        return replace(self.initial_tuning(), archive=Archive(calls))

    def record(self, state: InformedState) -> Calls:
        """See `Method`."""
        return state.tuning.archive.calls

    def look_ahead(self, ensemble: Ensemble) -> None:
        """See `Method`."""
        overlap = self.settings.overlap
        if overlap and can_learn(ensemble.problem, self.settings) and self.tempered:
            # Their numbers depend on how many walkers are redrawn, and had better be too high.
            ahead = first_ahead(ensemble, overlap), 2 * self.settings.walkers
            # Idle ranks would take them first, unless the walkers' calls are posted before.
            ensemble.meanwhile = lambda: ensemble.expect(*ahead)

    def advance(self, ensemble: Ensemble, state: InformedState) -> None:
        """See `Method`."""
        run, tuning = self.context(ensemble, state), state.tuning
        if tuning.closing:  # A larger budget carries on, and only the calls remain.
            standby = None if isinstance(tuning.phase, Learning) else tuning.standby
            archive = replace(tuning.archive, members=None)
            state.retune(closing=None, archive=archive, standby=standby)
        if not tuning.phase.uses_queue:
            run.drain(state)
        state.retune(phase=tuning.phase.advance(run, state))

    def adapt(self, ensemble: Ensemble, state: InformedState) -> None:
        """See `Method`."""
        feedback, tuning = Feedback.on(ensemble, state, ("step", "pcn")), state.tuning
        made, failed = ensemble.peers.sum([state.calls, state.failures.total()]).tolist()
        state.retune(
            step_size=STEP_SIZE.update(tuning.step_size, feedback),
            omega=self._omega.update(tuning.omega, feedback),
            traits=replace(tuning.traits, has_failures=failed > _RARE * made),
        )
        warmup.adapt(self.context(ensemble, state), state, self.transitions)
        state.report = state.report | steps_report(self.most_modes, state.tuning.omega.value)

    def next_calls(self, state: InformedState) -> int:
        """See `Approximating`."""
        return state.tuning.phase.next_calls(self.settings.walkers, state)

    def closing_calls(self, state: InformedState) -> int:
        """See `Approximating`."""
        return self._timetable.reserve(state)

    def closing_round(self, state: InformedState, left: int) -> int:
        """See `Approximating`."""
        return self._timetable.plan(state, left).calls

    def close(self, ensemble: Ensemble, state: InformedState, left: int) -> None:
        """See `Approximating`."""
        Closer(self.context(ensemble, state)).make(state, self._timetable.plan(state, left), left)

    def approximate(self, ensemble: Ensemble, state: InformedState) -> Answer | None:
        """See `Approximating`."""
        return best_answer(ensemble, state)

    def context(self, ensemble: Ensemble, state: InformedState) -> Context:
        """Return what the phases work with."""
        if self._context is None:
            block, trainer_type = self.block_of(self.most_modes), type(self).trainer_type
            self._context = Context(ensemble, self.settings, block, trainer_type)
        self._context.follow(state)
        return self._context
