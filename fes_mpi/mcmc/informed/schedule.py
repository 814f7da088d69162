"""Fitting the mixture, in stages: move, measure, perhaps raise the power, and fit again."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from fes_mpi.mcmc.ensemble import Ensemble
from fes_mpi.mcmc.informed import move_mix
from fes_mpi.mcmc.informed.budget import FITTING_SHARE, TEMPERING_SHARE, Budget
from fes_mpi.mcmc.informed.history import History
from fes_mpi.mcmc.informed.leading import Layout
from fes_mpi.mcmc.informed.mixture.fit import fit_mixture, is_worse
from fes_mpi.mcmc.informed.tuning import (
    InformedState,
    Stage,
)
from fes_mpi.mcmc.warmup.adapter import Feedback, restarted
from fes_mpi.mcmc.warmup.tempering import Power, Tempering

_SHORTEST_STAGE_CALLS = 400
_STAGE_GROWTH = 0.5  # a stage over the time already spent at its power
# Distances are those of `move_mix.Travel.total`.
_DISTANCE_AT_EACH_POWER, _DISTANCE_AT_THE_POSTERIOR = 1.2, 50.0
_CALLS_PER_REGION = 400
_STILL_IMPROVING = 1.3
_FORGOTTEN = 0.3  # a correlation between the two ends of a stage


def _restage(state: InformedState, **changes: Any) -> None:
    state.retune(stage=replace(state.tuning.stage, **changes))


def _part_way(stage: Stage, share: float) -> int:
    return stage.first_iteration + int(share * (stage.longest_warmup - stage.first_iteration))


class Schedule:
    """Decides when to fit and when fitting is over. All that it remembers is in the tuning."""

    def __init__(self, budget: Budget, layout: Layout, history: History) -> None:
        self._budget, self._layout, self._history = budget, layout, history
        self._shortest = max(2, math.ceil(_SHORTEST_STAGE_CALLS / (2 * budget.walkers)))

    def begin(self, feedback: Feedback) -> None:
        """Start from the present walkers. Collective."""
        state = feedback.state
        now, limit = state.iteration, self._budget.last_iteration(feedback)
        state.retune(stage=Stage(limit, next_fit=now, power_since=now, first_iteration=now))
        if not limit:
            state.retune(power=Power(1.0))

    def learn(self, feedback: Feedback) -> bool:
        """End the stage if it is due, and say whether fitting ends with it. Collective."""
        ensemble, state, _ = feedback
        if not self._history.has_calls(state):
            self._history.add_calls(ensemble.problem, state, state.walkers)
        self._history.add_states(state)
        if state.iteration < state.tuning.stage.next_fit:
            return False
        settled = state.iteration > state.tuning.stage.first_iteration and self._measure(
            ensemble, state
        )
        self._temper(feedback)
        self._fit(ensemble, state)

        stage, power = state.tuning.stage, state.tuning.power
        limit = stage.longest_warmup
        earliest = self._budget.is_set_length * _part_way(stage, FITTING_SHARE)
        if stage.is_over(state.iteration) or (settled and state.iteration >= earliest):
            if (
                limit or not self._budget.is_set_length
            ) and stage.distance < _DISTANCE_AT_THE_POSTERIOR / 5:
                state.note(
                    self._budget.ended_early(state, "the walkers had mixed at the posterior")
                )
            return True
        spent = state.iteration - stage.power_since
        end = min(state.iteration + max(self._shortest, int(_STAGE_GROWTH * spent)), limit)
        if state.iteration < earliest:
            end = min(end, earliest)
        if power.beta < 1:
            end = min(end, power.stage_ends)
        _restage(state, next_fit=end)
        return False

    def _measure(self, ensemble: Ensemble, state: InformedState) -> bool:
        """Take stock of the stage, and say whether more warm-up would be of little use."""
        tuning, stage = state.tuning, state.tuning.stage
        travel = move_mix.take_travel(ensemble.peers, state, self._layout.watched)
        state.retune(mix=move_mix.updated(tuning.mix, travel))
        speed, distance = float(travel.total / travel.calls.sum()), stage.distance + travel.total
        _restage(state, speed=speed, distance=distance)
        calls = 2 * self._budget.walkers * (state.iteration - stage.power_since)
        return bool(
            tuning.power.beta == 1
            and distance >= _DISTANCE_AT_THE_POSTERIOR
            and calls >= _CALLS_PER_REGION * tuning.regions
            and travel.memory < max(_FORGOTTEN, 3 / math.sqrt(self._budget.walkers))
            and not speed > _STILL_IMPROVING * stage.speed
        )

    def _temper(self, feedback: Feedback) -> None:
        state = feedback.state
        old, stage = state.tuning.power, state.tuning.stage
        if stage.distance >= _DISTANCE_AT_EACH_POWER:
            old = replace(old, stage_ends=state.iteration)
        new = Tempering(_part_way(stage, TEMPERING_SHARE)).update(old, feedback)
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
            try:
                mixture, regions = fit_mixture(calls, states, previous, self._layout)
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
        state.retune(leading=self._layout.leading, **fitted or {})
