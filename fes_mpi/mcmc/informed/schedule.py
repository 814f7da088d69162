"""Warm-up in stages: move, measure, perhaps raise the likelihood's power, and fit again."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from fes_mpi.mcmc.ensemble import Ensemble
from fes_mpi.mcmc.informed import move_mix
from fes_mpi.mcmc.informed.history import History
from fes_mpi.mcmc.informed.leading import Layout
from fes_mpi.mcmc.informed.mixture.fit import fit_mixture, is_worse
from fes_mpi.mcmc.informed.tuning import (
    InformedState,
)
from fes_mpi.mcmc.settings import DEFAULT_WARMUP, Settings
from fes_mpi.mcmc.warmup.adapter import Feedback, restarted
from fes_mpi.mcmc.warmup.tempering import Power, Tempering

_SHORTEST_STAGE_CALLS = 400
_TEMPERING_SHARE = 0.6  # of the longest warm-up allowed
_FITTING_SHARE = 0.75  # of a warm-up of a set length, at least; the peak search may have the rest
_STAGE_GROWTH = 0.5  # a stage over the time already spent at its power
# Distances are those of `move_mix.Travel.total`.
_DISTANCE_AT_EACH_POWER, _DISTANCE_AT_THE_POSTERIOR = 1.2, 50.0
_CALLS_PER_REGION = 400
_STILL_IMPROVING = 1.3
_FORGOTTEN = 0.3  # a correlation between the two ends of a stage


def is_out_of_time(state: InformedState) -> bool:
    """Return whether warm-up has made all the iterations that it may."""
    return state.iteration >= state.tuning.stage.longest_warmup


def _restage(state: InformedState, **changes: Any) -> None:
    state.retune(stage=replace(state.tuning.stage, **changes))


class Schedule:
    """Decides when to fit and when fitting is over. All that it remembers is in the tuning."""

    def __init__(self, settings: Settings, layout: Layout, history: History) -> None:
        self._settings, self._layout, self._history = settings, layout, history
        self._shortest = max(2, math.ceil(_SHORTEST_STAGE_CALLS / (2 * settings.walkers)))

    def learn(self, feedback: Feedback) -> bool:
        """End the stage if it is due, and say whether fitting ends with it. Collective."""
        ensemble, state, _ = feedback
        if state.iteration == 0:
            self._begin(ensemble, state)
        self._history.add_states(state)
        if state.iteration < state.tuning.stage.next_fit:
            return False
        settled = state.iteration > 0 and self._measure(ensemble, state)
        self._temper(feedback)
        self._fit(ensemble, state)

        stage, power = state.tuning.stage, state.tuning.power
        limit = stage.longest_warmup
        earliest = 0 if self._settings.warmup is None else int(_FITTING_SHARE * limit)
        if is_out_of_time(state) or (settled and state.iteration >= earliest):
            if limit and stage.distance < _DISTANCE_AT_THE_POSTERIOR / 5:
                state.note(self._unsettled(limit))
            return True
        spent = state.iteration - stage.power_since
        end = min(state.iteration + max(self._shortest, int(_STAGE_GROWTH * spent)), limit)
        if state.iteration < earliest:
            end = min(end, earliest)
        if power.beta < 1:
            end = min(end, power.stage_ends)
        _restage(state, next_fit=end)
        return False

    def _begin(self, ensemble: Ensemble, state: InformedState) -> None:
        settings = self._settings
        limits = [] if settings.warmup is None else [settings.warmup]
        if settings.warmup_calls is not None:
            left = settings.warmup_calls - int(ensemble.peers.sum([state.calls])[0])
            limits.append(max(0, left // (2 * settings.walkers)))
            if not limits[-1]:
                state.note(
                    f"warmup_calls = {settings.warmup_calls} was spent on placing the walkers, so "
                    "there was no warm-up. Start a new run with a larger budget."
                )
        limit = min(limits, default=max(DEFAULT_WARMUP, DEFAULT_WARMUP * self._shortest // 2))
        _restage(state, longest_warmup=limit)
        if not limit:
            state.retune(power=Power(1.0))
        self._history.add_calls(ensemble.problem, state, state.walkers)

    def _measure(self, ensemble: Ensemble, state: InformedState) -> bool:
        """Take stock of the stage, and say whether more warm-up would be of little use."""
        tuning, stage = state.tuning, state.tuning.stage
        travel = move_mix.take_travel(ensemble.peers, state, self._layout.watched)
        state.retune(mix=move_mix.updated(tuning.mix, travel))
        speed, distance = float(travel.total / travel.calls.sum()), stage.distance + travel.total
        _restage(state, speed=speed, distance=distance)
        calls = 2 * self._settings.walkers * (state.iteration - stage.power_since)
        return bool(
            tuning.power.beta == 1
            and distance >= _DISTANCE_AT_THE_POSTERIOR
            and calls >= _CALLS_PER_REGION * tuning.regions
            and travel.memory < max(_FORGOTTEN, 3 / math.sqrt(self._settings.walkers))
            and not speed > _STILL_IMPROVING * stage.speed
        )

    def _temper(self, feedback: Feedback) -> None:
        state = feedback.state
        old, stage = state.tuning.power, state.tuning.stage
        if stage.distance >= _DISTANCE_AT_EACH_POWER:
            old = replace(old, stage_ends=state.iteration)
        new = Tempering(int(_TEMPERING_SHARE * stage.longest_warmup)).update(old, feedback)
        state.retune(power=new)
        if new is not old:
            state.tuning = restarted(state.tuning)
            _restage(state, power_since=state.iteration, distance=0.0)

    def _fit(self, ensemble: Ensemble, state: InformedState) -> None:
        # Rank 0 alone fits, so that ranks on unlike processors still agree to the last bit.
        parts = ensemble.peers.collect(state.records.history)
        typical = float(np.quantile(ensemble.peers.gather(state.walkers.log_likelihood), 0.1))

        def fit() -> dict[str, Any] | None:
            calls = self._history.calls(ensemble.problem, parts, state, typical)
            states = self._history.states(parts, state)
            previous = state.tuning.mixture
            rng = ensemble.random.shared("fit", state.iteration)
            try:
                mixture, regions = fit_mixture(calls, states, previous, self._layout, rng)
            except np.linalg.LinAlgError:
                return None
            if is_worse(mixture, previous, states):
                return {}
            return {"mixture": mixture, "regions": regions}

        # A resume would fail at the same place, and any mixture keeps the chain exact.
        if (fitted := ensemble.peers.on_root(fit)) is None:
            state.note(
                "A fit in warm-up broke down in rounding, and the one before it stayed in use. "
                "That can only make the run slower."
            )
        state.retune(**fitted or {})

    def _unsettled(self, limit: int) -> str:
        option = "warmup" if self._settings.warmup_calls is None else "warmup_calls"
        return (
            f"Warm-up ended after {limit} iterations, before the walkers had mixed at the "
            "posterior, so the first draws may be off and the learned moves slow. Start a new run "
            f"with a larger {option}."
        )
