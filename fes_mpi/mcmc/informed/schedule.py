"""Warm-up in stages: move, measure, perhaps raise the likelihood's power, and fit again."""

import math

import numpy as np

from fes_mpi.core.arrays import NamedArrays
from fes_mpi.mcmc.ensemble import Sweeper
from fes_mpi.mcmc.informed import move_mix as shares
from fes_mpi.mcmc.informed.history import History
from fes_mpi.mcmc.informed.leading import Layout
from fes_mpi.mcmc.informed.mixture.density import Gaussian, Mixture
from fes_mpi.mcmc.informed.mixture.fit import fit_mixture, is_worse
from fes_mpi.mcmc.settings import DEFAULT_WARMUP, Settings
from fes_mpi.mcmc.state import State
from fes_mpi.mcmc.warmup import steps
from fes_mpi.mcmc.warmup.tempering import Tempering

_SHORTEST_STAGE_CALLS = 400
_TEMPERING_SHARE = 0.6  # of the longest warm-up allowed
_FITTING_SHARE = 0.75  # of a warm-up of a set length, at least; the scouts may have the rest
_STAGE_GROWTH = 0.5  # a stage over the time already spent at its power
# Distances are those of `shares.Travel.total`.
_DISTANCE_AT_EACH_POWER, _DISTANCE_AT_THE_POSTERIOR = 1.2, 50.0
_CALLS_PER_REGION = 400
_STILL_IMPROVING = 1.3
_FORGOTTEN = 0.3  # a correlation between the two ends of a stage


def is_out_of_time(state: State) -> bool:
    """Return whether warm-up has made all the iterations that it may."""
    return bool(state.iteration >= state.tuning["longest_warmup"])


class Schedule:
    """Decides when to fit and when fitting is over. All that it remembers is in the tuning."""

    def __init__(
        self, settings: Settings, layout: Layout, history: History, *, tempered: bool
    ) -> None:
        self._settings, self._layout, self._history = settings, layout, history
        self._tempered = tempered
        self._shortest = max(2, math.ceil(_SHORTEST_STAGE_CALLS / (2 * settings.walkers)))

    def initial_tuning(self) -> NamedArrays:
        """Return the entries of a new run, whose mixture is the prior."""
        prior = Mixture.of([Gaussian.standard(1)], np.ones(1))
        counters = ("regions", "next_fit", "power_since")
        return {
            **prior.arrays(),
            **{name: np.array(0) for name in counters},
            **{name: np.array(0.0) for name in ("distance", "speed")},
            "beta": np.array(0.0 if self._tempered else 1.0),
            "leading": self._layout.leading,
        }

    def learn(self, sweeper: Sweeper, state: State) -> bool:
        """End the stage if it is due, and say whether fitting ends with it. Collective."""
        tuning = state.tuning
        if state.iteration == 0:
            self._begin(sweeper, state)
        self._history.add_states(state)
        if state.iteration < tuning["next_fit"]:
            return False
        settled = state.iteration > 0 and self._measure(sweeper, state)
        self._temper(sweeper, state)
        self._fit(sweeper, state)

        limit = int(tuning["longest_warmup"])
        earliest = 0 if self._settings.warmup is None else int(_FITTING_SHARE * limit)
        if is_out_of_time(state) or (settled and state.iteration >= earliest):
            if limit and tuning["distance"] < _DISTANCE_AT_THE_POSTERIOR / 5:
                state.note(self._unsettled(limit))
            return True
        spent = state.iteration - int(tuning["power_since"])
        end = min(state.iteration + max(self._shortest, int(_STAGE_GROWTH * spent)), limit)
        if state.iteration < earliest:
            end = min(end, earliest)
        if tuning["beta"] < 1:
            end = min(end, int(tuning["stage_ends"]))
        tuning["next_fit"] = np.array(end)
        return False

    def _begin(self, sweeper: Sweeper, state: State) -> None:
        settings = self._settings
        limits = [] if settings.warmup is None else [settings.warmup]
        if settings.warmup_calls is not None:
            left = settings.warmup_calls - int(sweeper.team.sum([state.calls])[0])
            limits.append(max(0, left // (2 * settings.walkers)))
            if not limits[-1]:
                state.note(
                    f"warmup_calls = {settings.warmup_calls} was spent on placing the walkers, so "
                    "there was no warm-up. Start a new run with a larger budget."
                )
        limit = min(limits, default=max(DEFAULT_WARMUP, DEFAULT_WARMUP * self._shortest // 2))
        state.tuning["longest_warmup"] = np.array(limit)
        if not limit:
            state.tuning["beta"] = np.array(1.0)
        problem = sweeper.problem
        self._history.add_calls(problem, state, state.z, state.log_likelihood, state.predictions)

    def _measure(self, sweeper: Sweeper, state: State) -> bool:
        """Take stock of the stage, and say whether more warm-up would be of little use."""
        tuning = state.tuning
        travel = shares.take_travel(sweeper.shard, state, self._layout.watched)
        shares.update(state, travel)
        speed = travel.total / travel.calls.sum()
        improving = speed > _STILL_IMPROVING * tuning["speed"]
        tuning["speed"] = np.array(speed)
        tuning["distance"] = np.array(tuning["distance"] + travel.total)
        calls = 2 * self._settings.walkers * (state.iteration - tuning["power_since"])
        return bool(
            tuning["beta"] == 1
            and tuning["distance"] >= _DISTANCE_AT_THE_POSTERIOR
            and calls >= _CALLS_PER_REGION * tuning["regions"]
            and travel.memory < max(_FORGOTTEN, 3 / math.sqrt(self._settings.walkers))
            and not improving
        )

    def _temper(self, sweeper: Sweeper, state: State) -> None:
        tuning = state.tuning
        if tuning["distance"] >= _DISTANCE_AT_EACH_POWER:
            tuning["stage_ends"] = np.array(state.iteration)
        deadline = int(_TEMPERING_SHARE * tuning["longest_warmup"])
        if Tempering(deadline).raise_power(sweeper, state):
            steps.restart(tuning)
            tuning["power_since"], tuning["distance"] = np.array(state.iteration), np.array(0.0)

    def _fit(self, sweeper: Sweeper, state: State) -> None:
        # Rank 0 alone fits, so that ranks on unlike processors still agree to the last bit.
        parts = sweeper.team.collect(self._history.of(state))
        typical = float(np.quantile(sweeper.shard.gather(state.log_likelihood), 0.1))

        def fit() -> NamedArrays | None:
            calls = self._history.calls(sweeper.problem, parts, state, typical)
            states = self._history.states(parts, state)
            previous = Mixture.from_arrays(state.tuning)
            rng = sweeper.random.shared("fit", state.iteration)
            try:
                mixture, regions = fit_mixture(calls, states, previous, self._layout, rng)
            except np.linalg.LinAlgError:
                return None
            if is_worse(mixture, previous, states):
                return {}
            return {**mixture.arrays(), "regions": np.array(regions)}

        # A resume would fail at the same place, and any mixture keeps the chain exact.
        if (fitted := sweeper.team.on_root(fit)) is None:
            state.note(
                "A fit in warm-up broke down in rounding, and the one before it stayed in use. "
                "That can only make the run slower."
            )
        state.tuning.update(fitted or {})

    def _unsettled(self, limit: int) -> str:
        option = "warmup" if self._settings.warmup_calls is None else "warmup_calls"
        return (
            f"Warm-up ended after {limit} iterations, before the walkers had mixed at the "
            "posterior, so the first draws may be off and the learned moves slow. Start a new run "
            f"with a larger {option}."
        )
