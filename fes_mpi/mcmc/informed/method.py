"""Moves shaped by a mixture that warm-up learns from the solver's answers, with some FES."""

import math
from functools import cache, partial

import numpy as np

from fes_mpi.core.arrays import Floats, Integers, NamedArrays
from fes_mpi.mcmc.ensemble import Sweeper
from fes_mpi.mcmc.informed import move_mix as shares
from fes_mpi.mcmc.informed import peak_search as scouts
from fes_mpi.mcmc.informed.history import History
from fes_mpi.mcmc.informed.leading import Layout
from fes_mpi.mcmc.informed.mixture import moves
from fes_mpi.mcmc.informed.mixture.density import Mixture
from fes_mpi.mcmc.informed.peak_search import Phase, Scouts
from fes_mpi.mcmc.informed.schedule import Schedule, is_out_of_time
from fes_mpi.mcmc.methods.fes import FesIteration
from fes_mpi.mcmc.settings import Settings
from fes_mpi.mcmc.state import State
from fes_mpi.mcmc.warmup import steps
from fes_mpi.model.space import Space

_STEP_ACCEPTANCE = 0.35
# A walker is beyond the fit where posterior / mixture is this far above the walkers' median.
_BEYOND_FACTOR, _BEYOND_SPREADS = 1000, 4
_STUCK_BELOW_BEYOND = 4.0  # nats; from there on a walker takes mostly short steps


class Informed:
    """An iteration is two learned sweeps, which need no communication, or one iteration of FES.

    After warm-up the record "beyond_fit", (walker, 2), counts the learned sweeps and those of them
    that found the walker where the mixture has next to no weight.
    """

    def __init__(self, settings: Settings, space: Space, *, tempered: bool) -> None:
        self._settings, self._space = settings, space
        self._layout = Layout.of(space)
        self._history = History(self._layout, settings.walkers)
        self._schedule = Schedule(settings, self._layout, self._history, tempered=tempered)
        self._scouts = Scouts(self._layout)
        self._fes = FesIteration()
        self._block_of = cache(space.block)
        self._stacked: Mixture | None = None

    def initial_tuning(self) -> NamedArrays:
        """See `Method`."""
        return {
            "modes": np.array(self._settings.most_modes(self._space)),
            "omega": np.array(self._settings.omega or 0.5),
            "step_size": np.array(1.0),
            **shares.initial_tuning(),
            **self._schedule.initial_tuning(),
        }

    def advance(self, sweeper: Sweeper, state: State) -> None:
        """See `Method`."""
        if not state.warm and scouts.phase_of(state) in (Phase.PROBING, Phase.CLIMBING):
            self._scouts.advance(sweeper, state)
            return
        if shares.fes_is_due(state):
            sweeps = [("fes", 0)]
        else:
            sweeps = [("jump" if shares.jump_is_due(state, n) else "step", n) for n in range(2)]
        for kind, repeat in sweeps:
            if not _is_fitting(state):
                self._sweep(sweeper, state, kind, repeat)
                continue
            before = shares.watch(state, self._layout.watched)
            calls = self._sweep(sweeper, state, kind, repeat)
            shares.add_travel(state, kind, before, shares.watch(state, self._layout.watched), calls)

    def adapt(self, sweeper: Sweeper, state: State) -> None:
        """See `Method`."""
        totals = sweeper.totals(state, ("step", "pcn"))
        steps.tune(state.tuning, "step_size", *totals["step"], _STEP_ACCEPTANCE, largest=1.0)
        if self._settings.omega is None:
            steps.tune(state.tuning, "omega", *totals["pcn"], steps.TARGET_ACCEPTANCE, largest=1.0)
        if self._learn(sweeper, state):
            state.tuning["beyond_level"] = np.array(self._beyond_level(sweeper, state))
            state.records = {"beyond_fit": np.zeros((len(state.z), 2), dtype=np.int64)}
            state.end_warmup()

    def _learn(self, sweeper: Sweeper, state: State) -> bool:
        """Fit, and then scout, and say whether warm-up is over."""
        if not _is_fitting(state):
            self._scouts.learn(sweeper, state, partial(self._log_weights, sweeper, state))
        elif self._schedule.learn(sweeper, state):
            self._scouts.begin(sweeper, state)
        else:
            return False
        over = scouts.phase_of(state) == Phase.OVER and self._settings.warmup is None
        return over or is_out_of_time(state)

    def _sweep(self, sweeper: Sweeper, state: State, kind: str, repeat: int) -> int:
        """Move every walker, and return the solver calls for each."""
        beta = float(state.tuning["beta"])
        if kind == "fes":
            block = self._block_of(int(state.tuning["modes"]))
            self._fes(sweeper, state, block, beta)
            return 2 if 0 < len(block) < self._space.size else 1
        proposal, log_ratio = self._propose(sweeper, state, kind, repeat)
        if state.warm:
            _count_beyond_fit(state, log_ratio)
        outcome = sweeper.step(state, kind, proposal, beta=beta, repeat=repeat)
        if _is_fitting(state):
            answers = outcome.log_likelihood, outcome.predictions
            self._history.add_calls(sweeper.problem, state, proposal.z, *answers)
        return 1

    def _propose(self, sweeper: Sweeper, state: State, kind: str, repeat: int) -> moves.Learned:
        mixture, at = self._mixture(state)
        uniforms = sweeper.random.uniforms(f"learned {repeat}", state.iteration, 2)
        normals = sweeper.random.normals(f"learned {repeat}", state.iteration, self._space.size)
        if kind == "jump":
            return moves.jump(state.z, mixture, at, uniforms, normals)
        size = float(state.tuning["step_size"])
        level = float(state.tuning.get("beyond_level", math.inf)) - _STUCK_BELOW_BEYOND
        return moves.step(
            state.z, mixture, at, uniforms, normals, size, state.log_likelihood, level
        )

    def _mixture(self, state: State) -> tuple[Mixture, Integers]:
        """The state's mixture, and where its coordinates lie in z."""
        if self._stacked is None or self._stacked.means is not state.tuning["mixture_means"]:
            self._stacked = Mixture.from_arrays(state.tuning)
        return self._stacked, state.tuning["leading"][: self._stacked.width]

    def _log_weights(self, sweeper: Sweeper, state: State) -> Floats:
        """The log of posterior / mixture, but for a constant, at all walkers. Collective."""
        mixture, at = self._mixture(state)
        log_ratio, _ = mixture.weigh(state.z.take(at, axis=1))
        return sweeper.shard.gather(state.log_likelihood - log_ratio)

    def _beyond_level(self, sweeper: Sweeper, state: State) -> float:
        low, median, high = np.quantile(self._log_weights(sweeper, state), [0.16, 0.5, 0.84])
        return float(median + max(math.log(_BEYOND_FACTOR), _BEYOND_SPREADS * (high - low) / 2))


def _is_fitting(state: State) -> bool:
    return not state.warm and scouts.phase_of(state) == Phase.NOT_YET


def _count_beyond_fit(state: State, log_ratio: Floats) -> None:
    counts = state.records["beyond_fit"].copy()
    counts[:, 0] += 1
    counts[:, 1] += state.log_likelihood - log_ratio > state.tuning["beyond_level"]
    state.records["beyond_fit"] = counts
