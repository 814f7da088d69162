"""Learning on a small budget: every call goes where the posterior is thought to be.

The walkers are not moved but replaced, so nothing here is exact. The latest chunk of the archive
always holds calls that the surrogate has not seen.
"""

import contextlib
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fes_mpi.core.arrays import Floats, NamedArrays
from fes_mpi.mcmc.approximation import share_of
from fes_mpi.mcmc.ensemble import Ensemble
from fes_mpi.mcmc.informed.leading import Layout
from fes_mpi.mcmc.informed.surrogate.gauged import Gauged
from fes_mpi.mcmc.informed.surrogate.particles import FEWEST_PARTICLES
from fes_mpi.mcmc.informed.surrogate.smooth_noise import SmoothNoise
from fes_mpi.mcmc.informed.surrogate.trainer import FEWEST_CALLS, Learned, count_of
from fes_mpi.mcmc.informed.thrift import kalman, straightness
from fes_mpi.mcmc.informed.thrift.course import CLOSING_CALLS
from fes_mpi.mcmc.informed.thrift.gauging import gauged, latest
from fes_mpi.mcmc.informed.thrift.widening import (
    errors_at,
    placed,
    widened_particles,
)
from fes_mpi.mcmc.informed.tuning import InformedState, Thrift
from fes_mpi.model.batch import Batch

#: Trains the state's surrogate on its archive, given walkers near the posterior. On the first rank.
Improve = Callable[[Ensemble, InformedState, Floats], tuple[Learned | None, NamedArrays]]

# Calls are placed with this share of the error's variance. With all of it, they spread to where
# the error is larger, and so on.
_PLACING_SHARE = 0.25
_FRAME_GROWTH = 1.1  # of the calls, from one regression to the next


class Planner:
    """Chooses where calls go. Its methods are collective, unless they say otherwise.

    `rows` turns calls into rows of the archive.
    """

    def __init__(
        self,
        layout: Layout,
        noise: SmoothNoise,
        improve: Improve,
        rows: Callable[[Batch], np.ndarray],
    ) -> None:
        self._layout, self._noise, self._improve, self._rows = layout, noise, improve, rows

    def call(self, ensemble: Ensemble, state: InformedState, count: int) -> Batch:
        """Call the solver at each walker's next place, and put it there if there is an answer.

        If no places are left, the surrogate is trained, and `count` new ones are chosen.
        """
        if state.tuning.thrift and not len(state.tuning.thrift.places):
            self._plan(ensemble, state, count)
        thrift, peers = state.tuning.thrift, ensemble.peers
        assert thrift is not None
        z = ensemble.random.normals("plan", state.iteration, state.z.shape[1]).copy()
        z[:, self._layout.leading] = thrift.places[peers.own]
        state.retune(thrift=replace(thrift, places=thrift.places[peers.walkers :]))
        calls = ensemble.evaluate(state, z)
        answered = np.isfinite(calls.log_likelihood)
        state.walkers.put(answered, calls, answered)
        return calls

    def keep(self, ensemble: Ensemble, state: InformedState, calls: Batch) -> None:
        """Add an iteration's calls to the chunk of their round."""
        assert state.tuning.thrift is not None
        since = state.tuning.thrift.since
        made = max(state.iteration - since, 1) * ensemble.peers.walkers
        _archive(ensemble, state, f"{min(since + 1, state.iteration):07d}", self._rows(calls), made)

    def check(self, ensemble: Ensemble, state: InformedState, count: int) -> None:
        """Train the surrogate, and make `count` calls on its posterior. The walkers stay.

        Many calls go in two lots, so that the model which is measured is nearly the last.
        """
        numbers, early = np.arange(count), count - CLOSING_CALLS
        # Each lot is spread over all ranks, whose shares of the calls are fixed.
        is_early = (numbers * early % count < early) & (2 * early >= CLOSING_CALLS)
        for lot in filter(len, (numbers[is_early], numbers[~is_early])):
            self._check_lot(ensemble, state, lot.tolist(), share_of(count, ensemble.peers))
            if ensemble.peers.sum([int(ensemble.halted)])[0]:
                break
        if state.tuning.thrift:  # The rest of its round is planned anew.
            state.retune(thrift=replace(state.tuning.thrift, places=np.zeros(0)))

    def gauge(
        self,
        ensemble: Ensemble,
        state: InformedState,
        x: Floats,
        *,
        refit: bool | None,
        final: bool = False,
    ) -> Gauged | None:
        """Train the surrogate unless `refit` is None, and see `gauged`. On the first rank."""
        tuning, trained = state.tuning, None
        if refit is not None and any(map(len, tuning.archive.values())):
            self._train(ensemble, state, x, refit=refit)
            trained = state.tuning.learned
        power = tuning.power.beta
        if tuning.thrift and state.iteration:
            power = 0.0 if tuning.thrift.is_at_prior else 1.0
        return gauged(tuning, trained, self._noise, x, power, final=final)

    def positions(self, ensemble: Ensemble, z: Floats) -> Floats:
        """Return the leading coordinates of all ranks' points."""
        return ensemble.peers.gather(z.take(self._layout.leading, axis=1))

    def _check_lot(
        self, ensemble: Ensemble, state: InformedState, numbers: list[int], own: range
    ) -> None:
        x, made = self.positions(ensemble, state.z), int(ensemble.peers.sum([state.calls])[0])

        def choose() -> tuple[Floats, Learned | None]:
            rng = ensemble.random.shared(f"checks from {made}", state.iteration)
            return self._places(ensemble, state, x, len(numbers), rng, True), state.tuning.learned

        places, learned = ensemble.peers.on_root(choose)
        state.retune(learned=learned)
        rows = [self._rows(state.walkers)[:0]]
        # One at a time: if failures must be repeated, the budget ends before the last.
        for index in (index for index, number in enumerate(numbers) if number in own):
            rng = ensemble.random.shared(f"check {made + index}", state.iteration)
            z = rng.standard_normal((1, state.z.shape[1]))
            z[:, self._layout.leading] = places[index]
            call = ensemble.evaluate(state, z)
            if ensemble.halted:
                break
            rows.append(self._rows(call))
        attempted = int(ensemble.peers.sum([len(rows) - 1])[0])
        _archive(
            ensemble, state, f"{state.iteration:07d}_last_{made:012d}", np.vstack(rows), attempted
        )

    def _plan(self, ensemble: Ensemble, state: InformedState, count: int) -> None:
        x, thrift = self.positions(ensemble, state.z), state.tuning.thrift
        rng, made = ensemble.random.shared("plan", state.iteration), state.iteration * len(x)

        def choose() -> tuple[Learned | None, Thrift]:
            own, rows = thrift, latest(state.tuning.archive, 2 * count)
            assert own is not None
            learned = state.tuning.learned
            refit = learned is None or made >= _FRAME_GROWTH * learned.framed_at
            if own.kalman_steps == 1:
                calls = latest(state.tuning.archive, made + len(x))
                own = replace(own, bend=straightness.bend(calls, x.shape[1]))
            if len(rows) < count / 2:
                fresh = rng.standard_normal((count, x.shape[1]))
                own = replace(own, places=fresh, drawn_from=None)
            elif self._wants_the_prior(state, own.bend, rows[-count:]):
                self._train(ensemble, state, x, refit=refit)
                fresh = rng.standard_normal((count, x.shape[1]))
                own = Thrift(fresh, kalman_steps=kalman.STEPS, bend=own.bend, is_at_prior=True)
            elif own.kalman_steps < kalman.STEPS and not self._noise.centring:
                own = self._kalman_step(own, state, rows, count, rng)
                if own.kalman_steps == kalman.STEPS:
                    self._train(ensemble, state, x, refit=True)
            else:
                places = self._places(ensemble, state, x, count, rng, refit)
                first = own.drawn_from or count_of(state.tuning.archive)
                own = replace(own, places=places, is_at_prior=False, drawn_from=first)
            return state.tuning.learned, own

        learned, planned = ensemble.peers.on_root(choose)
        state.retune(learned=learned, thrift=replace(planned, since=state.iteration))

    def _wants_the_prior(self, state: InformedState, bend: float, unseen: np.ndarray) -> bool:
        learned, calls = state.tuning.learned, count_of(state.tuning.archive)
        x, residuals = np.hsplit(unseen, [len(self._layout.leading)])
        if learned is None:
            errors, columns = residuals - residuals.mean(axis=0), x.shape[1]
        else:
            errors, columns = errors_at(learned.model, x, residuals), learned.model.frame.width
        return straightness.wants_the_prior(bend, errors, calls, columns)

    def _train(self, ensemble: Ensemble, state: InformedState, x: Floats, *, refit: bool) -> None:
        if (old := state.tuning.learned) is not None:
            state.retune(learned=replace(old, framed_at=0) if refit else old)
        learned, archive = self._improve(ensemble, state, x)
        state.retune(learned=learned, archive=archive)

    def _places(
        self,
        ensemble: Ensemble,
        state: InformedState,
        x: Floats,
        count: int,
        rng: np.random.Generator,
        refit: bool,
    ) -> Floats:
        """Draws of the trained surrogate; or of the prior, if none can be fitted."""
        fresh = rng.standard_normal((max(count, FEWEST_PARTICLES), x.shape[1]))
        with contextlib.suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
            if model := self.gauge(ensemble, state, x, refit=refit):
                particles = widened_particles(model, self._noise, len(fresh), _PLACING_SHARE, rng)
                return placed(particles, fresh)[:count]
        return fresh[:count]

    def _kalman_step(
        self,
        thrift: Thrift,
        state: InformedState,
        rows: np.ndarray,
        count: int,
        rng: np.random.Generator,
    ) -> Thrift:
        x, residuals = np.hsplit(rows.astype(float), [len(self._layout.leading)])
        archive = state.tuning.archive
        newest = min(max(len(archive[max(archive)]), FEWEST_CALLS), len(x))
        moved = len(x) - 1 - np.arange(count) % newest
        gained = thrift.gained.reshape(-1, x.shape[1])
        level = self._noise.usual_level(x)
        try:
            places, gained = kalman.kalman_step(
                x, residuals / level, moved, self._layout.decay, gained, rng
            )
        except np.linalg.LinAlgError:
            places = rng.standard_normal((count, x.shape[1]))
        if (steps := thrift.kalman_steps + 1) == 1:
            middles = straightness.midpoints(archive[min(archive)])[: count // 4, : x.shape[1]]
            places[: len(middles)] = middles
        left = gained if steps < kalman.STEPS else np.zeros(0)
        return replace(thrift, places=places, gained=left, kalman_steps=steps)


def _archive(
    ensemble: Ensemble, state: InformedState, name: str, rows: np.ndarray, attempted: int
) -> None:
    """Add all ranks' rows to the latest chunk, which then stands for so many calls."""
    archive, learning = state.tuning.archive, state.tuning.learning
    assert learning is not None
    if parts := ensemble.peers.collect(rows):
        archive = archive | {name: np.vstack([archive.get(name, rows[:0]), *parts])}
    state.retune(archive=archive, learning=replace(learning, unseen_calls=attempted))
