"""The informed method: a surrogate of the solver where one can be learned, and else a mixture."""

from dataclasses import replace
from functools import partial

import numpy as np

from fes_mpi.core import doubts
from fes_mpi.core.arrays import Floats, Integers, NamedArrays
from fes_mpi.core.errors import InputError, RunError
from fes_mpi.mcmc.approximation import Answer
from fes_mpi.mcmc.ensemble import Ensemble
from fes_mpi.mcmc.informed import move_mix, tails
from fes_mpi.mcmc.informed.budget import FITTING_SHARE, TEMPERING_SHARE, Budget
from fes_mpi.mcmc.informed.history import History
from fes_mpi.mcmc.informed.leading import Layout
from fes_mpi.mcmc.informed.learning import Learner
from fes_mpi.mcmc.informed.migration import with_raw_calls
from fes_mpi.mcmc.informed.misfits import outputs_of
from fes_mpi.mcmc.informed.mixture.density import Gaussian, Mixture
from fes_mpi.mcmc.informed.needs import expected_needs
from fes_mpi.mcmc.informed.peak_search import MOST_DIRECTIONS, PeakSearch
from fes_mpi.mcmc.informed.rounds import Outcome
from fes_mpi.mcmc.informed.schedule import Schedule
from fes_mpi.mcmc.informed.sweeps import Sweeps, may_skip_surrogate
from fes_mpi.mcmc.informed.thrift import closing, course
from fes_mpi.mcmc.informed.thrift.choice import best_answer
from fes_mpi.mcmc.informed.thrift.closing import Timetable
from fes_mpi.mcmc.informed.thrift.overlap import drained, first_ahead
from fes_mpi.mcmc.informed.tuning import (
    InformedRecords,
    InformedState,
    InformedTuning,
    Learning,
    Phase,
    Search,
    Stage,
    Thrift,
)
from fes_mpi.mcmc.method import Method, Needs, Pace
from fes_mpi.mcmc.settings import Settings
from fes_mpi.mcmc.warmup.adapter import Feedback, restarted
from fes_mpi.mcmc.warmup.steps import StepSize
from fes_mpi.mcmc.warmup.tempering import Power
from fes_mpi.model.calls import Calls
from fes_mpi.model.likelihoods import Likelihood
from fes_mpi.model.problem import Problem
from fes_mpi.model.space import Space

_STEP_ACCEPTANCE = 0.35
_SETTLING_MOVES = 3
_APART = (
    f"{doubts.APART} that the surrogate's move seldom or never joins. If "
    "those are separate peaks, their shares of the draws are only as right as warm-up left them. "
    "Compare a run with another seed, or with surrogate = False and a longer warm-up."
)


class Informed(Method[InformedTuning, InformedRecords]):
    """An iteration is the surrogate's move, or two of the mixture's, or an iteration of FES.

    Warm-up first learns the surrogate. If that suffices, it makes all moves. If not, warm-up begins
    again from the first walkers and fits the mixture, and the moves share the calls.
    """

    tuning_type, records_type = InformedTuning, InformedRecords
    own_options = ("warmup_calls", "surrogate", "overlap")
    stretches = uses_modes = learns = True
    needs_hull = False  # Every other move leaves it.
    paces = (Pace.OVERLAPPED, *[Pace.TWO_CALLS] * 31)  # with a good mixture

    def __init__(self, settings: Settings, space: Space, *, tempered: bool = True) -> None:
        super().__init__(settings, space, tempered=tempered)
        self._budget, self._timetable = Budget(settings), Timetable(settings, space)
        self._sweeps, self._is_thrifty = Sweeps(), course.is_thrifty(settings, tempered=tempered)
        self._lay_out(np.zeros(0, int))
        self._omega = StepSize.of_pcn("pcn", settings.omega)
        self._step_size = StepSize("step", first=1.0, target=_STEP_ACCEPTANCE)

    def needs(self, problem: Problem) -> Needs:
        """See `Method`."""
        return expected_needs(
            problem, self.settings, self._layout, modelled=self._can_learn(problem)
        )

    def status(self, problem: Problem, state: InformedState) -> list[str]:
        """See `Method`. The misfit is the root mean square residual, in units of the noise."""
        tuning, noise = state.tuning, problem.likelihood
        phrases = [f"power {tuning.power.beta:.2g}"] if tuning.power.beta < 1 else []
        if isinstance(noise, Likelihood):
            residuals = outputs_of(problem, state.z, state.walkers.predictions)
            phrases.append(f"misfit {np.median(np.sqrt(np.square(residuals).mean(axis=1))):.3g}")
        if tuning.learning and len(tuning.learning.curve):
            phrases.append(f"model error {tuning.learning.curve[-1, 1]:.2g}")
        return phrases

    def initial_tuning(self) -> InformedTuning:
        """See `Method`. The first mixture is the prior."""
        return InformedTuning(
            modes=self.most_modes,
            omega=self._omega.initial(),
            step_size=self._step_size.initial(),
            power=Power(0.0 if self.tempered else 1.0),
            mix=move_mix.FIRST_MIX,
            mixture=Mixture.of([Gaussian.standard(1)], np.ones(1)),
            leading=self._layout.leading,
        )

    def check(self) -> list[str]:
        """See `Method`."""
        overlap, limit = self.settings.overlap, self.settings.max_calls
        if limit is not None and 4 * overlap > limit:
            raise InputError(
                f"overlap = {overlap} would plan too many of max_calls = {limit} calls blindly. "
                f"Use at most {limit // 4}."
            )
        return super().check()

    def look_ahead(self, ensemble: Ensemble) -> None:
        """See `Method`."""
        if self._can_learn(ensemble.problem) and self._is_thrifty:
            # Their numbers depend on how many walkers are redrawn, and had better be too high.
            ensemble.expect(first_ahead(ensemble, self.settings.overlap), 2 * self.settings.walkers)

    def migrated(self, tuning: NamedArrays, problem: Problem, forecasts: int) -> NamedArrays:
        """See `Method`."""
        return with_raw_calls(tuning, problem, forecasts)

    def advance(self, ensemble: Ensemble, state: InformedState) -> None:
        """See `Method`."""
        self._follow(state)
        if state.tuning.closing:  # A larger budget carries on, and only the calls remain.
            standby = None if state.tuning.learning else state.tuning.standby
            state.retune(closing=None, members=None, standby=standby)
        if state.tuning.running and not state.tuning.thrift:
            self._learner_of(ensemble).planner.keep(ensemble, state, drained(ensemble, state), 0)
        tuning = state.tuning
        if tuning.learning:
            self._learner_of(ensemble).advance(ensemble, state)
        elif not state.warm and tuning.search.phase.holds_walkers:
            self._search.advance(ensemble, state)
        else:
            for repeat, kind in enumerate(move_mix.sweeps_due(state)):
                self._sweep(ensemble, state, kind, repeat)

    def adapt(self, ensemble: Ensemble, state: InformedState) -> None:
        """See `Method`."""
        feedback = Feedback.on(ensemble, state, ("step", "pcn"))
        state.retune(
            step_size=self._step_size.update(state.tuning.step_size, feedback),
            omega=self._omega.update(state.tuning.omega, feedback),
        )
        if state.iteration == 0:
            self._begin(feedback)
        if state.tuning.learning:
            self._learn_surrogate(feedback)
        elif _is_fitting(state):
            self._fit_mixture(feedback)
        else:
            log_weights = partial(self._log_weights, ensemble, state)
            self._search.learn(ensemble, state, log_weights, corrects=self._corrects(state))
            if state.tuning.search.phase == Phase.NOT_YET:  # The surrogate cannot cross a valley.
                state.retune(standby=None)
                self._begin_again(feedback)
        search = state.tuning.search
        has_settled = state.iteration >= search.since + self._settling_moves(state)
        over = search.phase == Phase.OVER and has_settled and self.settings.warmup is None
        if over or (state.tuning.stage.is_over(state.iteration) and not state.tuning.learning):
            if (beta := state.tuning.power.beta) != 1:
                raise RunError(
                    f"Warm-up ended with the likelihood at the power {beta:g}, not 1, so the draws "
                    "would be wrong. This is a fault in fes_mpi. Start a new run with a longer "
                    "warm-up, and please report it."
                ).everywhere()
            self._search.finish(ensemble, state)
            alone = state.tuning.mix.surrogate_share == 1
            tails.begin(state, self._log_weights(ensemble, state, of_surrogate=alone))
            state.retune(calls=Calls())
            state.end_warmup()

    def next_calls(self, state: InformedState) -> int:
        """See `Approximating`."""
        return closing.next_calls(state)

    def closing_calls(self, state: InformedState) -> int:
        """See `Approximating`."""
        return self._timetable.reserve(state)

    def closing_round(self, state: InformedState, left: int) -> int:
        """See `Approximating`."""
        return self._timetable.plan(state, left).calls

    def close(self, ensemble: Ensemble, state: InformedState, left: int) -> None:
        """See `Approximating`."""
        self._follow(state)
        self._closer(ensemble).make(state, self._timetable.plan(state, left), left)

    def approximate(self, ensemble: Ensemble, state: InformedState) -> Answer | None:
        """See `Approximating`."""
        return best_answer(ensemble, state, tempered=self.tempered)

    def _lay_out(self, promoted: Integers) -> None:
        self._promoted, layout = promoted, Layout.of(self.space, promoted)
        self._layout, self._history = layout, History(layout, self.settings.walkers)
        self._schedule = Schedule(self._budget, layout, self._history)
        self._search = PeakSearch(layout, self._sweeps)
        self._learner: Learner | None = None

    def _follow(self, state: InformedState) -> None:
        """Take up the order of coordinates that the state has come to."""
        if not np.array_equal(promoted := state.tuning.promoted, self._promoted):
            self._lay_out(promoted)

    def _closer(self, ensemble: Ensemble) -> closing.Closer:
        planner = self._learner_of(ensemble).planner
        return closing.Closer(ensemble, planner, self.settings)

    def _settling_moves(self, state: InformedState) -> int:
        """How many to make after the search, if a better move takes over from learning's own.

        The plain one has then left too few walkers where the surrogate is too gloomy.
        """
        tuning = state.tuning
        return _SETTLING_MOVES if tuning.corrected and tuning.mix.surrogate_share == 1 else 0

    def _can_learn(self, problem: Problem) -> bool:
        return self.settings.surrogate and isinstance(problem.likelihood, Likelihood)

    def _begin(self, feedback: Feedback) -> None:
        ensemble, state, _ = feedback
        if self._can_learn(ensemble.problem) and self._budget.allows_learning(feedback):
            state.retune(learning=Learning(trusted=state.tuning.power.beta))
            if self._is_thrifty or Layout.promotable(self.space).any():
                self._learner_of(ensemble).planner.screen(ensemble, state)
                self._follow(state)
            if self._is_thrifty:
                thrift = Thrift(np.zeros(0), is_smoothing=not state.tuning.is_bent)
                ahead = first_ahead(ensemble, self.settings.overlap)
                state.retune(thrift=thrift, is_frugal=True, ahead=ahead if len(ahead) else None)
            state.record(origin=state.walkers.map(np.ndarray.copy))
        else:
            self._schedule.begin(feedback)

    def _learn_surrogate(self, feedback: Feedback) -> None:
        ensemble, state, _ = feedback
        learner, spent = self._learner_of(ensemble), self._budget.share_spent(feedback)
        is_late = spent >= TEMPERING_SHARE
        left = self._budget.last_iteration(feedback, 1) - state.iteration
        outcome = learner.learn(ensemble, state, rushed=is_late, iterations_left=left)
        learned = state.tuning.learned if state.tuning.power.beta == 1 else None
        is_small = learned is not None and learned.dynamics.informed <= MOST_DIRECTIONS
        if spent < 1:
            # A set length goes to learning, but for what beginning again might need.
            earliest = self._budget.is_set_length * (
                1 - FITTING_SHARE if is_small else FITTING_SHARE
            )
            too_early = outcome == Outcome.GOOD and spent < earliest
            too_late = outcome == Outcome.STALLED and is_late and learned is None
            if outcome == Outcome.GOING_ON or too_early or too_late:
                return
        elif learned and outcome == Outcome.GOING_ON:
            state.note(self._budget.ended_early(state, "the surrogate was good"))
        if self.settings.max_calls:
            self._closer(ensemble).put_on_standby(state)
        # A budget that ends before the mixture is ready makes realisations from the calls.
        calls = state.tuning.calls if self.settings.max_calls else Calls()
        state.retune(learning=None, thrift=None, calls=calls, learned=learned)
        mixes = learned is not None and learner.finish(ensemble, state)
        learned = state.tuning.learned
        may_begin_again = is_small and not is_late
        if learned is None or (may_begin_again and not (mixes and outcome == Outcome.GOOD)):
            self._begin_again(feedback)
            return
        if not mixes:
            state.note(_APART)
        mix, normal = replace(state.tuning.mix, surrogate_share=1.0), learned.dynamics.normal_law()
        # The search tells a new peak from the known one by this mixture of one.
        mixture = Mixture.of([Gaussian(*normal)], np.ones(1))
        stage = Stage(self._budget.last_iteration(feedback))
        state.retune(mix=mix, stage=stage, regions=1, mixture=mixture, calls=Calls())
        self._search.begin(ensemble, state, may_begin_again=may_begin_again)

    def _begin_again(self, feedback: Feedback) -> None:
        """Fit the mixture from the first walkers, as the model's errors may have cost a peak."""
        state, fresh = feedback.state, self.initial_tuning()
        assert state.records.origin is not None
        state.walkers, state.records = state.records.origin, state.records.of_probes()
        names = "learned", "standby", "calls", "promoted", "is_bent", "ahead"
        kept = {name: getattr(state.tuning, name) for name in names}
        state.tuning = restarted(replace(fresh, search=Search(), **kept))
        self._schedule.begin(feedback)
        self._fit_mixture(feedback)

    def _fit_mixture(self, feedback: Feedback) -> None:
        if self._schedule.learn(feedback):
            self._search.begin(feedback.ensemble, feedback.state, may_begin_again=False)

    def _sweep(self, ensemble: Ensemble, state: InformedState, kind: str, repeat: int) -> None:
        if kind == "surrogate" and may_skip_surrogate(ensemble, state):
            return
        fitting, watched = _is_fitting(state), self._layout.watched
        before = move_mix.watch(state, watched) if fitting else None
        calls, count = None, 1
        if kind == "fes":
            block = self.block_of(state.tuning.modes)
            spanned = block if len(block) < self.settings.walkers else block[:0]
            count = self._sweeps.of_fes(ensemble, state, spanned)
        elif kind == "surrogate" and state.tuning.corrected:
            self._sweeps.of_corrected(ensemble, state)
        elif kind == "surrogate":
            calls = self._sweeps.of_surrogate(ensemble, state, 1.0)[0]
        else:
            calls = self._sweeps.of_mixture(ensemble, state, kind, repeat)
        if before is not None:
            move_mix.add_travel(state, kind, before, move_mix.watch(state, watched), count)
            if calls is not None:
                self._history.add_calls(ensemble.problem, state, calls)

    def _learner_of(self, ensemble: Ensemble) -> Learner:
        if self._learner is None:
            walkers = self.settings.walkers
            self._learner = Learner(ensemble.problem, self._layout, self._sweeps, walkers)
        return self._learner

    def _corrects(self, state: InformedState) -> bool:
        """Whether the surrogate's proposals are shifted onto the true crest."""
        return state.tuning.corrected

    def _log_weights(
        self, ensemble: Ensemble, state: InformedState, *, of_surrogate: bool = False
    ) -> Floats:
        """The log of posterior / fit, but for a constant, at all walkers. Collective."""
        tuning = state.tuning
        if of_surrogate:
            fitted = self._sweeps.modelled_likelihood(ensemble, state)
        else:
            x = state.z.take(tuning.leading[: tuning.mixture.width], axis=1)
            fitted, _ = tuning.mixture.weigh(x)
        return ensemble.peers.gather(state.walkers.log_likelihood - fitted)


def _is_fitting(state: InformedState) -> bool:
    return not state.warm and state.tuning.search.phase == Phase.NOT_YET
