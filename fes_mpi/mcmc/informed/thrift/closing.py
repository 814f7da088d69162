"""The last calls of a budget: they check a good surrogate, and else make realisations."""

import contextlib
import math
from collections import deque
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fes_mpi.core.arrays import Floats, Integers
from fes_mpi.mcmc.approximation import FEWEST_DRAWS, most_draws, share_of
from fes_mpi.mcmc.ensemble import Ensemble
from fes_mpi.mcmc.informed.smoother.members import ROUND_CALLS, Correction, Members
from fes_mpi.mcmc.informed.surrogate.gauged import Gauged, over_sd
from fes_mpi.mcmc.informed.thrift.outputs import fitted_outputs
from fes_mpi.mcmc.informed.thrift.overlap import drained, next_in_line
from fes_mpi.mcmc.informed.thrift.planner import Planner, power_of, unseen_calls
from fes_mpi.mcmc.informed.tuning import Closing, InformedState, Round
from fes_mpi.mcmc.settings import Settings
from fes_mpi.model.batch import Batch
from fes_mpi.model.space import Space

_ROUNDS, _STRAIGHT_ROUNDS = 4, 2  # calls for each realisation
_CALLS_PER_MEMBER, _MOST_MEMBERS = 10, 300
# The surrogate's error is hoped to fall as this power of the calls, and after so many rounds as
# no more than twice the power that it has shown.
_FASTEST_FALL, _JUDGED_ROUNDS = 4.0, 5
_SPARE = 1.1  # times the members, if the solver fails at times
_FEWEST_CALLS = 10  # that are worth a round
_GROUPS = 4  # of members whose steps overlap
_OUTPUT_CALLS = 5000  # the latest, from which forecasts are learned


def next_calls(state: InformedState) -> int:
    """Return the most calls that a walker makes in the next iteration."""
    tuning = state.tuning
    if tuning.learning:
        return 2 if tuning.learning.round == Round.TRIAL else 1
    is_searching = not state.warm and tuning.search.phase.holds_walkers
    if is_searching or tuning.mix.surrogate_share < 1:
        return 2
    # The corrected move's first iteration after warm-up has to find the walkers' own shifts.
    return 2 + (state.warm and state.records.shifts is None) if tuning.corrected else 1


class Plan(NamedTuple):
    """The next round: its calls, and whether they are "probes", "checks", "members" or "steps"."""

    calls: int
    kind: str


class Timetable:
    """How a budget's last calls are spent. It is the same on all ranks, and not collective."""

    def __init__(self, settings: Settings, space: Space) -> None:
        self._limit, self._overlaps = settings.max_calls or 0, settings.overlap > 0
        self._beyond_warmup = max(self._limit - (settings.warmup_calls or self._limit), 0)
        self._most = min(_MOST_MEMBERS, most_draws(space, 0))

    def reserve(self, state: InformedState) -> int:
        """Return how many calls to keep back."""
        tuning = state.tuning
        if not _keeps_calls(state):
            return tuning.running
        if tuning.closing and tuning.closing.limit == self._limit:
            return self._limit
        return math.prod(self._ensemble(state)) + tuning.running

    def plan(self, state: InformedState, left: int) -> Plan:
        """Return the next round, if so many calls are `left`."""
        closing = state.tuning.closing or Closing(self._limit, 0, self._is_promising(state))
        left -= self._beyond_warmup  # These calls are warm-up's, and keep to its limit too.
        left -= state.tuning.running
        if left < _FEWEST_CALLS or not _keeps_calls(state):
            return Plan(0, "")
        if closing.is_checking or (closing.checked and left < 1.5 * ROUND_CALLS):
            # The model that is measured last is nearly the one that answers.
            lot = max(left - ROUND_CALLS, ROUND_CALLS) if closing.checked else ROUND_CALLS
            return Plan(left if left < 2 * ROUND_CALLS else lot, "checks")
        if closing.members:
            return Plan(left if self._overlaps else min(left, closing.members), "steps")
        members, rounds = self._ensemble(state)
        if (spare := left - members * rounds) >= ROUND_CALLS / 2:
            return Plan(math.ceil(spare / max(round(spare / members), 1)), "probes")
        rounds = min(max(round(left / ROUND_CALLS), 1), rounds)
        return Plan(left if rounds == 1 else max(math.ceil(left / rounds), ROUND_CALLS), "members")

    def _ensemble(self, state: InformedState) -> tuple[int, int]:
        """Return the number of realisations to allow for, and the calls of each."""
        tuning, members = state.tuning, ROUND_CALLS
        if tuning.learning and not self._is_promising(state):
            members = max(min(self._limit // _CALLS_PER_MEMBER, self._most), members)
        if tuning.learning and tuning.learning.has_failures:
            return math.ceil(_SPARE * members), _ROUNDS
        return members, _STRAIGHT_ROUNDS if tuning.is_straight else _ROUNDS

    def _is_promising(self, state: InformedState) -> bool:
        """Whether the surrogate's error may yet fall to the outputs' sds, or it has no rival."""
        learning, learned = state.tuning.learning, state.tuning.learned
        if not (learning and learned and len(learning.curve)):
            return bool(learning and learned and state.tuning.is_bent)
        calls, spreads, _ = learning.curve.T
        fall = _FASTEST_FALL
        if len(calls) >= _JUDGED_ROUNDS:
            fall = np.clip(-2 * np.polyfit(np.log(calls), np.log(spreads), 1)[0], 0, fall)
        hoped = (spreads * (calls / self._limit) ** fall)[-2:].min()
        return state.tuning.is_bent or bool(hoped**2 < 2 * max(learned.dynamics.informed, 1))


class Closer:
    """Makes the rounds of a `Timetable`. Its methods are collective, unless they say otherwise."""

    def __init__(self, ensemble: Ensemble, planner: Planner, settings: Settings) -> None:
        self._ensemble, self._planner = ensemble, planner
        self._limit, self._overlaps = settings.max_calls or 0, settings.overlap > 0
        self._smoother, self._is_root = planner.smoother, ensemble.peers.own.start == 0

    def make(self, state: InformedState, plan: Plan, left: int) -> None:
        """Make a round. The walkers stay where they are."""
        made = self._ensemble.peers.on_root(lambda: state.tuning.calls.made)
        if thrift := state.tuning.thrift:  # The rest of its round is planned anew.
            first = (
                (thrift.drawn_from or made + state.tuning.running)
                if plan.kind == "checks"
                else None
            )
            state.retune(thrift=replace(thrift, places=np.zeros(0), drawn_from=first))
        rng = self._ensemble.random.shared("closing", made)
        if plan.kind == "steps" and self._overlaps:
            self._step_in_turns(state, plan.calls, rng)
        elif plan.kind == "steps":
            self._step(state, plan.calls, left, rng)
        else:
            self._draw(state, plan, left, rng)
        if closing := state.tuning.closing:
            state.retune(closing=replace(closing, limit=self._limit))
        self._planner.share(self._ensemble, state, "closing", "standby", "learned")

    def put_on_standby(self, state: InformedState) -> None:
        """Keep the surrogate with its error, as learning ends."""
        x = self._planner.positions(self._ensemble, state.z)
        if self._is_root:
            state.retune(standby=self._measured(state, x, power_of(state), None))
        self._planner.share(self._ensemble, state, "standby")

    def _measured(
        self, state: InformedState, x: Floats, power: float, refit: bool | None
    ) -> Gauged | None:
        """Return the surrogate for an answer, with a model of all outputs. On the first rank."""
        planner, ensemble = self._planner, self._ensemble
        with contextlib.suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
            model = planner.gauge(ensemble, state, x, power, refit=refit, final=refit is not None)
            if model is None:
                return None
            record, unseen = state.tuning.calls, unseen_calls(ensemble, state)
            calls = planner.training.latest(record, _OUTPUT_CALLS + unseen)
            rng = ensemble.random.shared("outputs", record.made)
            others, error = fitted_outputs(ensemble.problem, planner.training, calls, unseen, rng)
            return replace(model, others=others, others_error=error)
        return None

    def _draw(self, state: InformedState, plan: Plan, left: int, rng: np.random.Generator) -> None:
        """Call the solver at fresh points, which the surrogate has not seen."""
        planner, leading = self._planner, self._planner.training.layout.leading
        x, z, drawn, fit = planner.positions(self._ensemble, state.z), None, None, None
        if self._is_root and plan.kind == "checks":
            model = state.tuning.standby
            with contextlib.suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
                model = model or planner.gauge(
                    self._ensemble, state, x, power_of(state), refit=True
                )
            z = rng.standard_normal((plan.calls, state.z.shape[1]))
            z[:, leading] = planner.draws(model, plan.calls, rng)
        elif self._is_root:
            fit = self._smoother.fit(state.tuning.calls)
            if plan.kind == "probes":
                z = self._smoother.probes(fit, plan.calls, rng)
                planner.note(state, fit)
            else:
                z, drawn = self._smoother.draws(fit, plan.calls, rng)
        if z is not None and plan.kind != "probes" and state.tuning.running:
            left -= len(earlier := drained(self._ensemble, state, z))
            planner.keep(self._ensemble, state, earlier, len(earlier))
        since, calls = state.tuning.calls.made, self._call(state, z)
        if calls is None or plan.kind == "probes":
            return
        answered = calls.rows(np.isfinite(calls.log_likelihood))
        # No surrogate predicts what the calls have not revealed.
        is_hopeless = fit is not None and fit.linearisation.unknown_error > calls.widths[0]
        is_hopeless &= state.tuning.learned is None and not state.tuning.is_bent
        if state.tuning.learning and len(answered) > 1 and not is_hopeless:
            state.retune(standby=self._measured(state, answered.z[:, leading], 1.0, True))
        self._decide(state, Members.begun(calls, drawn, since), left - len(calls))

    def _decide(self, state: InformedState, fresh: Members, left: int) -> None:
        """Choose between the surrogate and realisations, after it was measured on `fresh` calls."""
        model, old, count = state.tuning.standby, state.tuning.members, len(fresh.calls)
        is_near = model is not None and model.excess < 1
        is_good = model is not None and (model.is_adequate or (is_near and state.tuning.is_bent))
        if fresh.perturbations:
            # These calls lay off the posterior, so a model that is near gets a trial at its own.
            may_try = is_near and model is not None and over_sd(model.relative_error) < 1
            closing = Closing(self._limit, count, is_good or (may_try and left >= 2.5 * count))
        elif old and old.perturbations and not is_good:
            fresh = replace(old, owners=np.append(old.owners, np.full(count, -1)))
            closing = Closing(self._limit, len(old.calls), False)
        else:
            closing = Closing(self._limit, 0, is_good, checked=True)
            if old and not old.perturbations and is_good:  # Each lot followed a good model.
                calls = Batch.joined([old.calls, fresh.calls]).rows(slice(-FEWEST_DRAWS, None))
                fresh = Members.begun(calls, None, fresh.since)
        state.retune(closing=closing, members=fresh)

    def _step(self, state: InformedState, count: int, left: int, rng: np.random.Generator) -> None:
        """Correct the members; the worst, if the calls do not suffice for all."""
        members, z = state.tuning.members, None
        if members:  # Only the first rank has them.
            everyone = np.arange(len(members.calls))
            correction = self._correction(state, round(left / len(everyone)), rng)
            z = correction.z[chosen := _worst(members, everyone, count)]
        if calls := self._call(state, z):
            state.retune(members=correction.taken(calls, chosen))

    def _step_in_turns(self, state: InformedState, count: int, rng: np.random.Generator) -> None:
        """Make all steps that are left. Each group's is planned while the others' are running."""
        assert state.tuning.members is not None
        size = len(state.tuning.members.calls)
        groups = np.array_split(np.arange(size), min(_GROUPS, size))
        edges = np.cumsum([0, *map(len, groups)]) * count // size
        running: deque[tuple[Correction, Integers, Integers, int]] = deque()

        def begin(correction: Correction, group: Integers, left: int) -> None:
            chosen = _worst(correction.members, group, left)
            running.append((correction, chosen, group, left - len(chosen)))
            line = np.vstack([each.z[rows] for each, rows, _, _ in running])
            self._ensemble.expect(line, state.calls)

        first = self._correction(state, round(count / size), rng)
        for group, left in zip(groups, np.diff(edges).tolist(), strict=True):
            if left:
                begin(first, group, left)
        while running:
            correction, chosen, group, left = running.popleft()
            if (calls := self._call(state, correction.z[chosen])) is None:
                return
            members = state.tuning.members.with_rows(correction.members, chosen)
            state.retune(members=correction._replace(members=members).taken(calls, chosen))
            if left:
                begin(self._correction(state, round(left / len(group)), rng), group, left)

    def _correction(
        self, state: InformedState, rounds: int, rng: np.random.Generator
    ) -> Correction:
        tuning = state.tuning
        assert tuning.members is not None
        fit = self._smoother.fit(tuning.calls, tuning.members, is_straight=tuning.is_straight)
        return self._smoother.correction(fit, tuning.members, rounds, rng)

    def _call(self, state: InformedState, z: Floats | None) -> Batch | None:
        """Call the solver at the first rank's points. Return the calls there, unless spoilt."""
        ensemble, peers = self._ensemble, self._ensemble.peers
        places = peers.on_root(lambda: z)
        assert places is not None
        own = next_in_line(ensemble, state, places[share_of(len(places), peers)])
        if peers.sum([int(ensemble.halted or ensemble.signalled())])[0]:
            return None
        self._planner.keep(ensemble, state, own, len(places))
        parts = peers.collect(own)
        return Batch.joined(parts) if parts else None


def _worst(members: Members, among: Integers, count: int) -> Integers:
    return np.sort(among[np.argsort(members.calls.log_likelihood[among], kind="stable")[:count]])


def _keeps_calls(state: InformedState) -> bool:
    """Whether the record of calls is kept: until a surrogate or the mixture is ready."""
    tuning = state.tuning
    is_fitting = not state.warm and tuning.mix.surrogate_share < 1
    return bool(tuning.learning or (is_fitting and tuning.standby))
