"""Moves shaped by a mixture that warm-up learns from the solver's answers, with some FES."""

import math
from functools import partial

import numpy as np

from fes_mpi.core.arrays import Floats, Integers
from fes_mpi.mcmc.ensemble import Ensemble
from fes_mpi.mcmc.informed import move_mix
from fes_mpi.mcmc.informed.history import History
from fes_mpi.mcmc.informed.leading import Layout
from fes_mpi.mcmc.informed.mixture import moves
from fes_mpi.mcmc.informed.mixture.density import Gaussian, Mixture
from fes_mpi.mcmc.informed.peak_search import PeakSearch
from fes_mpi.mcmc.informed.schedule import Schedule, is_out_of_time
from fes_mpi.mcmc.informed.tuning import (
    InformedRecords,
    InformedState,
    InformedTuning,
    Phase,
)
from fes_mpi.mcmc.method import Method, Pace
from fes_mpi.mcmc.methods.fes import FesIteration
from fes_mpi.mcmc.settings import Settings
from fes_mpi.mcmc.warmup.adapter import Feedback
from fes_mpi.mcmc.warmup.steps import StepSize
from fes_mpi.mcmc.warmup.tempering import Power
from fes_mpi.model.space import Space

_STEP_ACCEPTANCE = 0.35
# A walker is beyond the fit where posterior / mixture is this far above the walkers' median.
_BEYOND_FACTOR, _BEYOND_SPREADS = 1000, 4
_STUCK_BELOW_BEYOND = 4.0  # nats; from there on a walker takes mostly short steps


class Informed(Method[InformedTuning, InformedRecords]):
    """An iteration is two learned sweeps, which need no communication, or one iteration of FES."""

    tuning_type, records_type = InformedTuning, InformedRecords
    own_options = ("warmup_calls",)
    stretches = uses_modes = learns = True
    paces = (Pace.OVERLAPPED, *[Pace.TWO_CALLS] * 31)  # with a good fit

    def __init__(self, settings: Settings, space: Space, *, tempered: bool = True) -> None:
        super().__init__(settings, space, tempered=tempered)
        self._layout = Layout.of(space)
        self._history = History(self._layout, settings.walkers)
        self._schedule = Schedule(settings, self._layout, self._history)
        self._search = PeakSearch(self._layout)
        self._fes = FesIteration()
        self._omega = StepSize.of_pcn("pcn", settings.omega)
        self._step_size = StepSize("step", first=1.0, target=_STEP_ACCEPTANCE)

    @property
    def calls_per_iteration(self) -> int:
        """See `Method`."""
        return 2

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

    def advance(self, ensemble: Ensemble, state: InformedState) -> None:
        """See `Method`."""
        if not state.warm and state.tuning.search.phase in (Phase.PROBING, Phase.CLIMBING):
            self._search.advance(ensemble, state)
            return
        if move_mix.fes_is_due(state):
            sweeps = [("fes", 0)]
        else:
            sweeps = [("jump" if move_mix.jump_is_due(state, n) else "step", n) for n in range(2)]
        for kind, repeat in sweeps:
            if not _is_fitting(state):
                self._sweep(ensemble, state, kind, repeat)
                continue
            before = move_mix.watch(state, self._layout.watched)
            calls = self._sweep(ensemble, state, kind, repeat)
            move_mix.add_travel(
                state, kind, before, move_mix.watch(state, self._layout.watched), calls
            )

    def adapt(self, ensemble: Ensemble, state: InformedState) -> None:
        """See `Method`."""
        feedback = Feedback.on(ensemble, state, ("step", "pcn"))
        state.retune(
            step_size=self._step_size.update(state.tuning.step_size, feedback),
            omega=self._omega.update(state.tuning.omega, feedback),
        )
        if self._learn(feedback):
            state.retune(beyond_level=self._beyond_level(ensemble, state))
            state.records = InformedRecords(beyond_fit=np.zeros((len(state.z), 2), dtype=np.int64))
            state.end_warmup()

    def _learn(self, feedback: Feedback) -> bool:
        """Fit, then search for peaks, and say whether warm-up is over."""
        ensemble, state, _ = feedback
        if not _is_fitting(state):
            self._search.learn(ensemble, state, partial(self._log_weights, ensemble, state))
        elif self._schedule.learn(feedback):
            self._search.begin(ensemble, state)
        else:
            return False
        over = state.tuning.search.phase == Phase.OVER and self.settings.warmup is None
        return over or is_out_of_time(state)

    def _sweep(self, ensemble: Ensemble, state: InformedState, kind: str, repeat: int) -> int:
        """Move every walker, and return the solver calls for each."""
        beta = state.tuning.power.beta
        if kind == "fes":
            block = self.block_of(state.tuning.modes)
            self._fes(ensemble, state, block, state.tuning.omega.value, beta)
            return 2 if 0 < len(block) < self.space.size else 1
        proposal, log_ratio = self._propose(ensemble, state, kind, repeat)
        if state.warm:
            _count_beyond_fit(state, log_ratio)
        outcome = ensemble.step(state, kind, proposal, beta=beta, repeat=repeat)
        if _is_fitting(state):
            self._history.add_calls(ensemble.problem, state, outcome.proposed)
        return 1

    def _propose(
        self, ensemble: Ensemble, state: InformedState, kind: str, repeat: int
    ) -> moves.Learned:
        mixture, at = self._mixture(state)
        uniforms = ensemble.random.uniforms(f"learned {repeat}", state.iteration, 2)
        normals = ensemble.random.normals(f"learned {repeat}", state.iteration, self.space.size)
        if kind == "jump":
            return moves.jump(state.z, mixture, at, uniforms, normals)
        size = state.tuning.step_size.value
        beyond = state.tuning.beyond_level
        level = math.inf if beyond is None else beyond - _STUCK_BELOW_BEYOND
        return moves.step(
            state.z, mixture, at, uniforms, normals, size, state.walkers.log_likelihood, level
        )

    def _mixture(self, state: InformedState) -> tuple[Mixture, Integers]:
        """The state's mixture, and where its coordinates lie in z."""
        mixture = state.tuning.mixture
        return mixture, state.tuning.leading[: mixture.width]

    def _log_weights(self, ensemble: Ensemble, state: InformedState) -> Floats:
        """The log of posterior / mixture, but for a constant, at all walkers. Collective."""
        mixture, at = self._mixture(state)
        log_ratio, _ = mixture.weigh(state.z.take(at, axis=1))
        return ensemble.peers.gather(state.walkers.log_likelihood - log_ratio)

    def _beyond_level(self, ensemble: Ensemble, state: InformedState) -> float:
        low, median, high = np.quantile(self._log_weights(ensemble, state), [0.16, 0.5, 0.84])
        return float(median + max(math.log(_BEYOND_FACTOR), _BEYOND_SPREADS * (high - low) / 2))


def _is_fitting(state: InformedState) -> bool:
    return not state.warm and state.tuning.search.phase == Phase.NOT_YET


def _count_beyond_fit(state: InformedState, log_ratio: Floats) -> None:
    assert state.records.beyond_fit is not None and state.tuning.beyond_level is not None
    counts = state.records.beyond_fit.copy()
    counts[:, 0] += 1
    counts[:, 1] += state.walkers.log_likelihood - log_ratio > state.tuning.beyond_level
    state.record(beyond_fit=counts)
