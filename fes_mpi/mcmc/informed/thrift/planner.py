"""Learning on a small budget: every call goes where the posterior is thought to be.

The smoother places the calls first, and then the surrogate. The walkers are not moved but replaced,
so nothing here is exact.
"""

import contextlib
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fes_mpi.core.arrays import Floats
from fes_mpi.mcmc.ensemble import Ensemble
from fes_mpi.mcmc.informed.leading import Layout
from fes_mpi.mcmc.informed.smoother.members import MOST_CALLS, ROUND_CALLS, Fit, Smoother
from fes_mpi.mcmc.informed.surrogate.gauged import Gauged
from fes_mpi.mcmc.informed.surrogate.particles import FEWEST_PARTICLES
from fes_mpi.mcmc.informed.surrogate.trainer import NEGLIGIBLE, Learned
from fes_mpi.mcmc.informed.thrift.gauging import gauged
from fes_mpi.mcmc.informed.thrift.overlap import next_in_line
from fes_mpi.mcmc.informed.thrift.widening import placed, widened_particles
from fes_mpi.mcmc.informed.training_set import TrainingSet
from fes_mpi.mcmc.informed.tuning import InformedState, Thrift
from fes_mpi.model.batch import Batch
from fes_mpi.model.calls import Calls
from fes_mpi.model.problem import Problem

#: Trains the state's surrogate on its calls, given walkers near the posterior. On the first rank.
Improve = Callable[[Ensemble, InformedState, Floats], Learned | None]

# Calls are placed with this share of the error's variance. With all of it, they spread to where
# the error is larger, and so on.
_PLACING_SHARE = 0.25
_FRAME_GROWTH = 1.1  # of the calls, from one regression to the next
_SMOOTHER_ROUNDS = 8  # after which a centre that still moves is left to the surrogate
_MOST_VARIATION = 0.25  # of the slopes, beyond which steps with the mean ones do not converge
_ROUNDS_PER_DOUBLING = 4  # of the calls, at least


class Planner:
    """Chooses where calls go. Its methods are collective, unless they say otherwise."""

    def __init__(self, problem: Problem, training: TrainingSet, improve: Improve) -> None:
        self.smoother, self.training, self._improve = Smoother(problem), training, improve
        self._space, self._leading = problem.space, training.layout.leading

    def call(self, ensemble: Ensemble, state: InformedState, count: int) -> Batch:
        """Call the solver at each walker's next place, and put it there if there is an answer.

        If the surrogate has no places left, it is trained, and `count` new ones are chosen.
        """
        peers, is_smoothing = ensemble.peers, _thrift(state).is_smoothing
        # Each round of the smoother is spread over all ranks.
        stride = math.ceil(peers.walkers / ROUND_CALLS)
        waiting = np.argsort(np.arange(peers.walkers) % stride, kind="stable")
        calls = ensemble.evaluator.unanswered(state.z.copy())
        while len(waiting) and not peers.sum([int(ensemble.halted)])[0]:
            if not len(_thrift(state).places) and is_smoothing:
                self._plan_probes(ensemble, state, len(waiting))
            elif not len(_thrift(state).places):
                self._plan_draws(ensemble, state, count)
            places = _thrift(state).places
            walkers, waiting = np.sort(waiting[: len(places)]), waiting[len(places) :]
            state.retune(thrift=replace(_thrift(state), places=places[len(walkers) :]))
            is_own = np.isin(walkers, peers.ids)
            rows, z = walkers[is_own] - peers.own.start, places[: len(walkers)][is_own]
            if not is_smoothing:
                x, z = z, ensemble.random.normals("plan", state.iteration, state.z.shape[1])[rows]
                z[:, self._leading] = x
            calls.put(rows, lot := next_in_line(ensemble, state, z))
            self.keep(ensemble, state, lot, _thrift(state).called + len(walkers))
        if (thrift := _thrift(state)).is_last and not len(thrift.places):
            state.retune(thrift=replace(thrift, is_smoothing=False))
        answered = np.isfinite(calls.log_likelihood)
        state.walkers.put(answered, calls, answered)
        return calls

    def keep(self, ensemble: Ensemble, state: InformedState, own: Batch, unseen: int) -> None:
        """Record all ranks' calls, after which the surrogate has not seen the latest `unseen`."""
        tuning = state.tuning
        state.retune(
            calls=self.training.added(tuning.calls, own, ensemble.peers),
            learning=tuning.learning and replace(tuning.learning, unseen_calls=unseen),
            thrift=tuning.thrift and replace(tuning.thrift, called=unseen),
        )

    def screen(self, ensemble: Ensemble, state: InformedState) -> None:
        """See at the first walkers which coordinates stand out, and whether slopes mean much."""
        if (record := self.training.added(Calls(), state.walkers, ensemble.peers)).lots:
            self.note(state, fit := self.smoother.fit(record))
            # With hyperparameters the surrogate knows more: it reads the field itself.
            is_folded = fit is not None and fit.linearisation.is_folded
            state.retune(is_bent=is_folded or bool(self.training.noise.centring))
        self.share(ensemble, state, "is_bent")

    def note(self, state: InformedState, fit: Fit | None) -> None:
        """Keep what the smoother has found out about the solver. On the first rank."""
        if fit is None:
            return
        state.retune(bent_error=fit.bent_error)
        # Calls that are cut to the leading coordinates tie their order, as a surrogate does.
        if state.tuning.learned is None and not state.tuning.calls.cut:
            promoted = Layout.worth_promoting(self._space, fit.linearisation.kernel.outstanding)
            state.retune(promoted=promoted, leading=Layout.of(self._space, promoted).leading)

    def share(self, ensemble: Ensemble, state: InformedState, *names: str) -> None:
        """Give every rank these fields of the first one's tuning, and what `note` keeps."""
        names += "bent_error", "promoted", "leading"
        state.retune(**ensemble.peers.on_root(lambda: {n: getattr(state.tuning, n) for n in names}))

    def gauge(
        self,
        ensemble: Ensemble,
        state: InformedState,
        x: Floats,
        power: float,
        *,
        refit: bool | None,
        final: bool = False,
    ) -> Gauged | None:
        """Train the surrogate unless `refit` is None, and see `gauged`. On the first rank."""
        record, unseen, trained = state.tuning.calls, unseen_calls(ensemble, state), None
        if state.tuning.learned is None and refit is not None:  # One that has not seen the checks.
            state.retune(calls=record.without_latest(unseen))
            self._train(ensemble, state, x, refit=True)
            state.retune(calls=record)
        tuning = state.tuning
        if refit is not None:
            self._train(ensemble, state, x, refit=refit)
            trained = state.tuning.learned
        return gauged(tuning, trained, self.training, unseen, x, power, final=final)

    def draws(self, model: Gauged | None, count: int, rng: np.random.Generator) -> Floats:
        """Return leading coordinates drawn from a surrogate, or else the prior. Not collective."""
        fresh = rng.standard_normal((max(count, FEWEST_PARTICLES), len(self._leading)))
        with contextlib.suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
            if model:
                noise = self.training.noise
                particles = widened_particles(model, noise, len(fresh), _PLACING_SHARE, rng)
                return placed(particles, fresh)[:count]
        return fresh[:count]

    def positions(self, ensemble: Ensemble, z: Floats) -> Floats:
        """Return the leading coordinates of all ranks' points."""
        return ensemble.peers.gather(z.take(self._leading, axis=1))

    def _plan_probes(self, ensemble: Ensemble, state: InformedState, waiting: int) -> None:
        """Plan a round of the smoother. Its last is of full size, and ends with the iteration."""
        if ensemble.peers.own.start == 0:
            record, thrift = state.tuning.calls, _thrift(state)
            fit, rng = self.smoother.fit(record), ensemble.random.shared("probes", record.made)
            count = ROUND_CALLS * max(record.made // (_ROUNDS_PER_DOUBLING * ROUND_CALLS), 1)
            thrift = replace(thrift, called=0, rounds=thrift.rounds + 1)
            self.note(state, fit)
            if fit and _is_done(fit, thrift.rounds, record):
                walkers = ensemble.peers.walkers
                count = waiting + walkers * math.ceil(max(ROUND_CALLS - waiting, 0) / walkers)
                places = self.smoother.draws(fit, count, rng)[0]
                thrift = replace(thrift, is_last=True)
                state.retune(is_bent=fit.linearisation.variation(places) > _MOST_VARIATION)
            else:
                places = self.smoother.probes(fit, count, rng)
            state.retune(thrift=replace(thrift, places=places))
        self.share(ensemble, state, "thrift", "is_bent")

    def _plan_draws(self, ensemble: Ensemble, state: InformedState, count: int) -> None:
        x, thrift = self.positions(ensemble, state.z), _thrift(state)
        if ensemble.peers.own.start == 0:
            learned, made, model = state.tuning.learned, state.tuning.calls.made, None
            refit = learned is None or state.iteration * len(x) >= _FRAME_GROWTH * learned.framed_at
            rng = ensemble.random.shared("plan", state.iteration)
            with contextlib.suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
                model = self.gauge(ensemble, state, x, power_of(state), refit=refit)
            places = self.draws(model, count, rng)
            first = (thrift.drawn_from or made + state.tuning.running) if model else None
            state.retune(thrift=replace(thrift, places=places, called=0, drawn_from=first))
        self.share(ensemble, state, "thrift", "learned")

    def _train(self, ensemble: Ensemble, state: InformedState, x: Floats, *, refit: bool) -> None:
        if (old := state.tuning.learned) is not None:
            state.retune(learned=replace(old, framed_at=0) if refit else old)
        state.retune(learned=self._improve(ensemble, state, x))


def power_of(state: InformedState) -> float:
    """Return about that of the likelihood which the walkers follow while learning."""
    return 1.0 if state.tuning.thrift and state.iteration else state.tuning.power.beta


def unseen_calls(ensemble: Ensemble, state: InformedState) -> int:
    """Return how many of the latest calls the surrogate has not seen."""
    learning = state.tuning.learning
    return (learning and learning.unseen_calls) or ensemble.peers.walkers


def _is_done(fit: Fit, rounds: int, record: Calls) -> bool:
    """Whether the centre has found the data, and the solver's bend is now the larger error."""
    linearisation = fit.linearisation
    unknown, bent = linearisation.unknown_error, linearisation.bent_error
    has_room = record.made < MOST_CALLS and not (record.cut or record.dropped)
    lacks_calls = has_room and unknown > max(bent / 2, NEGLIGIBLE)
    return not lacks_calls and (rounds >= _SMOOTHER_ROUNDS or float(fit.remaining_errors.sum()) < 1)


def _thrift(state: InformedState) -> Thrift:
    assert state.tuning.thrift is not None
    return state.tuning.thrift
