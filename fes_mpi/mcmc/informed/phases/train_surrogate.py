"""At the posterior: the walkers make the surrogate's move, and their calls judge and teach it."""

import math
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from fes_mpi.core import doubts
from fes_mpi.core.arrays import Floats
from fes_mpi.mcmc.informed.approximate.validation import put_on_standby
from fes_mpi.mcmc.informed.context import ROUND_CALLS, Context
from fes_mpi.mcmc.informed.kernels.conditional_mode import stiff_axes
from fes_mpi.mcmc.informed.kernels.smc import FEWEST_PARTICLES, Particles
from fes_mpi.mcmc.informed.learned import Surrogate
from fes_mpi.mcmc.informed.learning_curve import WIDE_POWER, Progress
from fes_mpi.mcmc.informed.limits import FITTING_SHARE, TEMPERING_SHARE
from fes_mpi.mcmc.informed.mixture.density import Gaussian, Mixture
from fes_mpi.mcmc.informed.peaks.cover import MOST_DIRECTIONS
from fes_mpi.mcmc.informed.peaks.stragglers import replace_stragglers
from fes_mpi.mcmc.informed.phase import Learning, Outcome
from fes_mpi.mcmc.informed.tuning import InformedState, Search
from fes_mpi.mcmc.warmup.tempering import Power

_REFIT_GROWTH = 1.25  # of the calls
_FEWEST_ROUNDS, _FAILED_ROUNDS = 2, 3
_MIXING_TRIALS = 3  # One particle that lingers in a tail may fail one. Separate peaks fail all.
_SETTLED_SPREAD = 2.0  # below which a walker that lags far behind is a straggler
_APART = (
    f"{doubts.APART} that the surrogate's move seldom or never joins. If "
    "those are separate peaks, their shares of the draws are only as right as warm-up left them. "
    "Compare a run with another seed{}."
)


@dataclass(frozen=True)
class TrainSurrogate(Learning):
    """In an iteration a walker proposes once into the tails, and once at the posterior.

    Now and then a round tries the corrected move instead. After each, the surrogate is retrained.
    Under `overlap` the proposals into the tails only teach, and so no iteration waits for the last.

    Attributes
    ----------
    iterations
        Those that it has made.
    errors : (n, 2)
        The logs of likelihood / surrogate's at this round's proposals of the two kinds.
    wide_curve, trials
        Those of `Progress`.
    """

    iterations: int = 0
    is_trial: bool = False
    errors: Floats = field(default_factory=lambda: np.zeros((0, 2)))
    wide_curve: Floats = field(default_factory=lambda: np.zeros((0, 3)))
    trials: Floats = field(default_factory=lambda: np.zeros((0, 2)))
    uses_queue = True

    @classmethod
    def begin(cls, run: Context, state: InformedState) -> Self | Outcome:
        """See `Phase`."""
        phase = cls(first_draw=run.made(state))
        state.retune(power=Power(1.0), phase=phase)
        if state.tuning.surrogate:
            phase._retrain(run, state)
        return phase

    def advance(self, run: Context, state: InformedState) -> Self:
        """See `Phase`. The first rank trains on the earlier calls while the others make these."""
        phase = replace(self, iterations=self.iterations + 1)
        if state.tuning.surrogate is None:
            run.drain(state)
            for repeat in range(2):
                run.keep(state, run.sweeps.of_mixture(state, "step", repeat))
            return phase
        x, before, trained = run.positions(state.z), replace(state), []
        sweeps, running = [], 0 if self.is_trial else min(run.settings.overlap, len(x))
        if running:
            run.enqueue(state, run.peers.gather(run.sweeps.proposals(state, WIDE_POWER, 1).z))
        elif not self.is_trial:
            sweeps.append(run.sweeps.of_surrogate(state, WIDE_POWER, repeat=1))
        # No other call waits for those of the last sweep, so any rank may make them late.
        if (ends_round := phase.iterations % _round(run) == 0) and run.is_root:
            count = 2 * _round(run) * len(x)
            run.ensemble.meanwhile = lambda: trained.append(
                run.trained(before, x, count, _REFIT_GROWTH, review=False)
            )
        sweeps.append(
            (run.sweeps.of_corrected if self.is_trial else run.sweeps.of_surrogate)(state)
        )
        if queued := run.drain(state, but=running):
            wide = np.column_stack([run.errors(state, queued), np.full(len(queued), np.nan)])
            phase = replace(phase, errors=np.vstack([phase.errors, wide]))
        errors = np.full((len(state.z), 2), np.nan)
        for column, (calls, own) in enumerate(sweeps, -len(sweeps)):
            run.keep(state, calls)
            errors[:, column] = own
        if ends_round:
            state.retune(surrogate=run.peers.on_root(trained.pop))
        return replace(phase, errors=np.vstack([phase.errors, run.peers.gather(errors)]))

    def adapt(self, run: Context, state: InformedState) -> Self | Outcome:
        """See `Phase`."""
        phase, verdict = self, None
        rounds, part = divmod(self.iterations, _round(run))
        if not part and state.tuning.surrogate is None:
            self._retrain(run, state)
            verdict = False if not state.tuning.surrogate and rounds >= _FAILED_ROUNDS else None
        elif not part:
            phase, verdict = self._judged(run, state, rounds)
            if verdict is not None or (state.tuning.curve[-1:, 1] < _SETTLED_SPREAD).any():
                replace_stragglers(run, state)
        surrogate, spent = state.tuning.surrogate, run.limits.share_spent(state)
        is_small = surrogate is not None and (
            max(surrogate.dynamics.informed, surrogate.sites) <= MOST_DIRECTIONS
        )
        # A set length goes to learning, but for what the mixture might need.
        earliest = run.limits.is_set_length * (1 - FITTING_SHARE if is_small else FITTING_SHARE)
        if spent < 1 and (verdict is None or (verdict and spent < earliest)):
            return phase
        if surrogate is None:
            return Outcome.NO_SURROGATE
        if verdict is None:
            state.note(run.limits.ended_early(state, "the surrogate was good"))
        may_begin_again = is_small and spent < TEMPERING_SHARE
        return _ended(run, state, is_good=bool(verdict), may_begin_again=may_begin_again)

    def _retrain(self, run: Context, state: InformedState) -> None:
        x, count = run.positions(state.z), max(ROUND_CALLS, run.peers.walkers)
        surrogate = run.peers.on_root(
            lambda: run.trained(state, x, count, _REFIT_GROWTH, review=False)
        )
        state.retune(surrogate=surrogate)

    def _judged(self, run: Context, state: InformedState, rounds: int) -> tuple[Self, bool | None]:
        """End a round, and say whether the surrogate is good; None if learning should go on."""
        surrogate, calls = state.tuning.surrogate, run.made(state)
        assert surrogate is not None
        typical = float(np.median(run.peers.gather(state.walkers.log_likelihood)))
        wide, plain = (errors[~np.isnan(errors)] for errors in self.errors.T)
        progress = Progress(state.tuning.curve, self.wide_curve, self.trials)
        if self.is_trial:
            progress = progress.with_trial(calls, plain)
        else:
            progress = progress.with_round(calls, plain, wide, typical)
        state.retune(curve=progress.curve, corrected=progress.correction_pays)
        may_try = stiff_axes(surrogate.dynamics).any()
        phase = replace(
            self,
            is_trial=bool(may_try and progress.is_trial_due(calls)),
            errors=self.errors[:0],
            wide_curve=progress.wide_curve,
            trials=progress.trials,
        )
        if rounds < _FEWEST_ROUNDS or not len(progress.curve):
            return phase, None
        sizes = surrogate.model.width, surrogate.dynamics.informed
        return phase, progress.verdict(*sizes, is_local=surrogate.sites > 0)


def _round(run: Context) -> int:
    """The iterations of a round."""
    return math.ceil(ROUND_CALLS / run.peers.walkers)


def _ended(run: Context, state: InformedState, *, is_good: bool, may_begin_again: bool) -> Outcome:
    """Train for the last time, and see whether the trajectories cross the surrogate's posterior."""
    x = run.positions(state.z)

    def finished() -> tuple[Surrogate, bool]:
        put_on_standby(run, state, x)
        surrogate = state.tuning.surrogate
        assert surrogate is not None
        copies, shape = x[np.arange(max(len(x), FEWEST_PARTICLES)) % len(x)], surrogate.dynamics
        rng = run.ensemble.random.shared("particles", state.iteration)
        particles = Particles(surrogate.model, run.noise, copies, 1.0, shape.step, rng, shape)
        particles.lengthen()
        mixes = any(particles.mix() for _ in range(_MIXING_TRIALS))
        return replace(surrogate, dynamics=particles.dynamics), mixes

    surrogate, mixes = run.peers.on_root(finished)
    state.retune(surrogate=surrogate)
    run.share(state, "standby")
    if not (mixes or may_begin_again):
        # No mixture describes facies.
        other = "" if surrogate.sites else ", or with surrogate = False and a longer warm-up"
        state.note(_APART.format(other))
    # The search tells a new peak from the known one by this mixture of one.
    mixture = Mixture.of([Gaussian(*surrogate.dynamics.normal_law())], np.ones(1))
    is_poor = may_begin_again and not (is_good and mixes)
    search = Search(may_begin_again, is_poor, state.tuning.search.has_relocated)
    state.retune(mixture=mixture, regions=1, deadline=run.limits.deadline(state), search=search)
    return Outcome.DONE
