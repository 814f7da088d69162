"""From the prior to the posterior, with every call placed where the posterior is thought to be.

The walkers are not moved but replaced, so nothing here is exact.
"""

from abc import abstractmethod
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from fes_mpi.core.arrays import Floats
from fes_mpi.mcmc.informed import learning_curve
from fes_mpi.mcmc.informed.approximate.error_model import design_points
from fes_mpi.mcmc.informed.approximate.validation import validate
from fes_mpi.mcmc.informed.context import ROUND_CALLS, Context
from fes_mpi.mcmc.informed.limits import TEMPERING_SHARE
from fes_mpi.mcmc.informed.phase import Learning, Outcome
from fes_mpi.mcmc.informed.smoother import members
from fes_mpi.mcmc.informed.surrogates.base import NEGLIGIBLE
from fes_mpi.mcmc.informed.tuning import InformedState
from fes_mpi.mcmc.warmup.tempering import Power
from fes_mpi.model.batch import Batch

_SMOOTHER_ROUNDS = 8  # after which a centre that still moves is left to the surrogate
_MOST_VARIATION = 0.25  # of the slopes, beyond which steps with the mean ones do not converge
_ROUNDS_PER_DOUBLING = 4  # of the calls, at least
_REFIT_GROWTH = 1.1  # of the calls
_FAILED_ROUNDS = 3  # in which no surrogate could be fitted


@dataclass(frozen=True)
class Planned(Learning):
    """Rounds that the first rank plans, and that an iteration or a few then make.

    Attributes
    ----------
    size, rounds
        The calls of its next round, and the rounds that it has planned.
    left
        How many calls of the present round are yet to be made.
    """

    size: int = 0
    rounds: int = 0
    left: int = 0
    is_planned = uses_queue = True

    @property
    def is_mid_round(self) -> bool:
        """See `Phase`."""
        return self.left > 0

    def next_calls(self, walkers: int, state: InformedState) -> int:
        """See `Phase`. Those in the queue are allowed for already."""
        return 0 if self.left else self.size

    def advance(self, run: Context, state: InformedState) -> Self:
        """See `Phase`."""
        phase = self
        if not self.left:
            x, z = run.positions(state.z), None
            # The queue may be short: after a start that had none, or a smaller budget's closing.
            count = self.size + max(run.settings.overlap - len(state.tuning.queue), 0)
            if run.is_root:
                phase, z = self.planned(run, state, x, count)
            run.enqueue(state, z)
            run.share(state, "surrogate")
            phase = replace(
                run.peers.on_root(lambda: phase), left=self.size, rounds=self.rounds + 1
            )
        calls = run.call(state, min(phase.left, 2 * run.peers.walkers))
        if len(answered := np.flatnonzero(np.isfinite(calls.log_likelihood))):
            state.walkers = calls.rows(
                answered[(run.peers.ids - run.peers.walkers) % len(answered)]
            )
            state.retune(power=Power(1.0))
        return replace(phase.answered(run, state, calls), left=phase.left - len(calls))

    @abstractmethod
    def planned(
        self, run: Context, state: InformedState, x: Floats, count: int
    ) -> tuple[Self, Floats]:
        """Return the next round's points, (count, size), given the walkers' positions."""

    def answered(self, run: Context, state: InformedState, calls: Batch) -> Self:
        """Take in some of its calls."""
        return self

    def is_late(self, run: Context, state: InformedState) -> bool:
        """Whether warm-up leaves no time for more. It then drops the round's rest."""
        if is_late := run.limits.share_spent(state) >= TEMPERING_SHARE:
            state.retune(queue=state.tuning.queue[: run.settings.overlap])
        return is_late


@dataclass(frozen=True)
class KalmanStart(Planned):
    """The smoother takes its centre to the data. Its last round is of draws about that centre."""

    size: int = members.ROUND_CALLS
    is_last: bool = False

    def planned(
        self, run: Context, state: InformedState, x: Floats, count: int
    ) -> tuple[Self, Floats]:
        """See `Planned`."""
        record = state.tuning.archive.calls
        fit, rng = run.smoother.fit(record), run.ensemble.random.shared("probes", record.made)
        if fit and self._has_arrived(fit, state):
            z = run.smoother.draws(fit, count, rng)[0]
            run.note(state, fit, is_bent=fit.linearisation.variation(z) > _MOST_VARIATION)
            return replace(self, is_last=True), z
        run.note(state, fit)
        rounds = (record.made + self.size) // (_ROUNDS_PER_DOUBLING * members.ROUND_CALLS)
        following = members.ROUND_CALLS * max(rounds, 1)
        return replace(self, size=following), run.smoother.probes(fit, count, rng)

    def adapt(self, run: Context, state: InformedState) -> Self | Outcome:
        """See `Phase`."""
        is_over = not self.left and (self.is_last or self._finds_nothing(state))
        return Outcome.DONE if self.is_late(run, state) or is_over else self

    def _finds_nothing(self, state: InformedState) -> bool:
        return self.rounds >= _FAILED_ROUNDS and state.tuning.traits.bent_error is None

    def _has_arrived(self, fit: members.Fit, state: InformedState) -> bool:
        """Whether the centre has found the data, and the solver's bend is now the larger error."""
        unknown, bent = fit.linearisation.unknown_error, fit.linearisation.bent_error
        record, most = state.tuning.archive.calls, members.MOST_CALLS
        if state.tuning.traits.is_straight:  # A call for each coordinate then fixes the slopes.
            most = min(most, state.z.shape[1] + 2 * members.ROUND_CALLS)
        has_room = record.made < most and not (record.cut or record.dropped)
        if has_room and unknown > max(bent / 2, NEGLIGIBLE):
            return False
        return self.rounds + 1 >= _SMOOTHER_ROUNDS or float(fit.remaining_errors.sum()) < 1


@dataclass(frozen=True)
class Design(Planned):
    """Each round trains the surrogate, and calls the solver at fresh draws of its posterior.

    Attributes
    ----------
    errors
        The logs of likelihood / surrogate's at this round's calls.
    """

    errors: Floats = field(default_factory=lambda: np.zeros(0))

    @classmethod
    def begin(cls, run: Context, state: InformedState) -> Self | Outcome:
        """See `Phase`."""
        phase = cls(size=max(ROUND_CALLS, run.peers.walkers))
        return Outcome.DONE if phase.is_late(run, state) else phase

    def planned(
        self, run: Context, state: InformedState, x: Floats, count: int
    ) -> tuple[Self, Floats]:
        """See `Planned`."""
        made = state.tuning.archive.calls.made
        rng = run.ensemble.random.shared("plan", made)
        model = validate(run, state, x, growth=_REFIT_GROWTH)
        first = (self.first_draw or made + len(state.tuning.queue)) if model else None
        z = design_points(model, run.noise, run.layout.leading, (count, state.z.shape[1]), rng)
        return replace(self, first_draw=first, errors=np.zeros(0)), z

    def answered(self, run: Context, state: InformedState, calls: Batch) -> Self:
        """See `Planned`. Only errors at draws of the model's own posterior tell how good it is."""
        if self.first_draw is None:
            return self
        return replace(self, errors=np.append(self.errors, run.errors(state, calls)))

    def adapt(self, run: Context, state: InformedState) -> Self | Outcome:
        """See `Phase`. It ends when the surrogate can be trusted to move the walkers."""
        if self.is_late(run, state):
            return Outcome.DONE
        if self.left:
            return self
        if (surrogate := state.tuning.surrogate) is None or self.first_draw is None:
            return Outcome.NO_SURROGATE if self.rounds >= _FAILED_ROUNDS else self
        spread = learning_curve.spread(self.errors)
        typical = np.median(run.peers.gather(state.walkers.log_likelihood))
        state.retune(curve=np.vstack([state.tuning.curve, [run.made(state), spread, typical]]))
        if (trusted := learning_curve.TRUSTED_SPREAD / spread) >= 1:
            return Outcome.DONE
        sizes = surrogate.model.width, surrogate.dynamics.informed
        if learning_curve.has_stalled(state.tuning.curve, spread, *sizes, trusted):
            state.retune(surrogate=None)
            return Outcome.NO_SURROGATE
        return self
