"""The end of warm-up: a search for peaks that are too small to have kept a walker.

Each walker sends out a climber, and stays where it is. What they find only shapes proposals.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from fes_mpi.core import doubts
from fes_mpi.core.arrays import Floats
from fes_mpi.mcmc.ensemble import Ensemble
from fes_mpi.mcmc.informed import misfits
from fes_mpi.mcmc.informed.climbing import Climbers
from fes_mpi.mcmc.informed.held_search import Held
from fes_mpi.mcmc.informed.leading import Layout
from fes_mpi.mcmc.informed.mixture.partition import anchored_scalars
from fes_mpi.mcmc.informed.mixture.peaks import Peak, cover
from fes_mpi.mcmc.informed.tuning import (
    InformedRecords,
    InformedState,
    Phase,
)
from fes_mpi.model.likelihoods import Likelihood

_VALLEY, _FEWEST_PROBES = 3.0, 200  # a depth in nats
#: The most directions of the fields that climbers search.
MOST_DIRECTIONS = 32
_LEAST_STRENGTH = 0.1
_MOST_SLOPES = 2**23  # over all climbers
_MOST_ROUNDS = 6
_SPREAD_OF_SCALES, _FARTHEST_START = 0.8, 4.0
_SETTLING_ITERATIONS = 20
_LONGER = "Start a new run with a larger warmup or warmup_calls."
_RAN_OUT = "warm-up ran out (a new run can have a larger warmup or warmup_calls)"


def _update(state: InformedState, **changes: Any) -> None:
    state.retune(search=replace(state.tuning.search, **changes))


def _enter(state: InformedState, phase: Phase) -> None:
    """Begin a phase with the next iteration, and let go of the records of the last."""
    _update(state, phase=phase, since=state.iteration)
    state.records = InformedRecords(origin=state.records.origin, valley=state.records.valley)


def _subspace(state: InformedState) -> Floats:
    assert state.tuning.search.basis is not None
    return state.tuning.search.basis


class PeakSearch:
    """Looks for a valley in the likelihood, and if there is one, for the peaks beyond it."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self._anchored = anchored_scalars(layout.scalars)
        self._latest: Held | None = None

    def begin(self, ensemble: Ensemble, state: InformedState, *, may_begin_again: bool) -> None:
        """Choose the subspace to search, once the fit is final. Collective.

        If it `may_begin_again`, a further peak puts the phase back to NOT_YET.
        """
        if held := self._held(ensemble, state):
            state.retune(mixture=held.mixture())
        basis = ensemble.peers.on_root(partial(self._basis, state, held))
        _update(state, basis=basis, may_begin_again=may_begin_again)
        _enter(state, Phase.PROBING)

    def advance(self, ensemble: Ensemble, state: InformedState) -> None:
        """Make up to two solver calls for each of the rank's climbers."""
        if state.tuning.search.phase == Phase.PROBING:
            self._probe(ensemble, state)
            return
        basis = _subspace(state)
        measure = partial(self._measure, ensemble, state, basis)
        call = 2 * _age(state)
        if call:
            climbers = _climbers(state).advanced(call - 1, measure)
        else:
            # A surrogate has only to be shown one other peak, so those climb who saw a valley.
            alone = state.tuning.mix.surrogate_share == 1
            starts = self._starts(ensemble, state, state.iteration - alone, len(basis))
            climbers = Climbers.start(starts, measure, state.records.valley if alone else None)
        climbers = climbers.advanced(call, measure)
        state.record(climbers=climbers._asdict())

    def learn(
        self,
        ensemble: Ensemble,
        state: InformedState,
        log_weights: Callable[[], Floats],
        ripples: Callable[[], float],
    ) -> None:
        """Act on what the climbers have seen. Collective.

        `log_weights` gathers the log of posterior / mixture at all walkers. `ripples` gives the
        argument of `cover`.
        """
        phase = state.tuning.search.phase
        if phase == Phase.PROBING:
            assert state.records.valley is not None
            if ensemble.peers.sum([state.records.valley.sum()])[0]:
                _begin_climbing(ensemble, state)
            elif _age(state) * ensemble.peers.walkers >= _FEWEST_PROBES:
                _enter(state, Phase.OVER)
        elif phase == Phase.CLIMBING and not ensemble.peers.sum([_climbers(state).active.sum()])[0]:
            held = self._held(ensemble, state)
            logs = ensemble.peers.gather(held.log_weights(state.walkers)) if held else log_weights()
            self._end_round(ensemble, state, float(np.median(logs)), ripples())
        elif phase == Phase.SETTLING and _age(state) >= _SETTLING_ITERATIONS:
            _enter(state, Phase.OVER)

    def finish(self, state: InformedState) -> None:
        """Note what the end of warm-up has cut short."""
        if state.tuning.search.phase <= Phase.PROBING:
            state.note(f"{doubts.NO_SEARCH}, so some may be missing. {_LONGER}")
        elif state.tuning.search.phase == Phase.CLIMBING:
            _warn(state, _RAN_OUT)

    def _probe(self, ensemble: Ensemble, state: InformedState) -> None:
        """Look halfway to a climber's start. A log-concave likelihood has no dip there."""
        far = ensemble.random.normals("probe", state.iteration, state.z.shape[1]).copy()
        basis = _subspace(state)
        at = self._layout.leading[: basis.shape[1]]
        change = self._starts(ensemble, state, state.iteration, len(basis)) - np.matvec(
            basis, far.take(at, axis=1)
        )
        far[:, at] += np.vecmat(change, basis)
        if held := self._held(ensemble, state):
            far[:, held.places] = state.z[:, held.places]
        if isinstance(noise := ensemble.problem.likelihood, Likelihood):
            # A larger noise lifts any far point, so even a linear solver would show valleys.
            levels = [ensemble.problem.space.slices[name].start for name in noise.scalar_names]
            far[:, levels] = state.z[:, levels]
        halfway, end = (
            ensemble.evaluate(state, z).log_likelihood for z in ((state.z + far) / 2, far)
        )
        lower = np.minimum(state.walkers.log_likelihood, end)
        state.record(valley=np.isfinite(halfway) & (halfway < lower - _VALLEY))

    def _held(self, ensemble: Ensemble, state: InformedState) -> Held | None:
        tuning = state.tuning
        guide = tuning.learned.dynamics.guide if tuning.learned else None
        if guide is None or tuning.mix.surrogate_share < 1:
            return None
        if self._latest is None or self._latest.values is not guide.centre:
            self._latest = Held(ensemble.problem, tuning, guide)
        return self._latest

    def _basis(self, state: InformedState, held: Held | None) -> Floats:
        """The scalars, and the directions of the fields that the data inform, (d, width)."""
        tuning, scalars = state.tuning, self._layout.scalars
        axes = tuning.mixture.informed_axes(tuning.regions, scalars, _LEAST_STRENGTH)
        fields = np.pad(axes[:MOST_DIRECTIONS], [(0, 0), (scalars, 0)])
        basis = np.vstack([np.eye(scalars, fields.shape[1]), fields])
        return np.delete(basis, held.places, axis=0) if held else basis

    def _starts(
        self, ensemble: Ensemble, state: InformedState, iteration: int, size: int
    ) -> Floats:
        # Unequal scales bring out shapes that are rare under the prior, as small modes have.
        normals, logs = np.hsplit(ensemble.random.normals("scout", iteration, 2 * size), 2)
        starts = normals * np.exp(_SPREAD_OF_SCALES * logs)
        starts = np.clip(starts, -_FARTHEST_START, _FARTHEST_START)
        if state.tuning.mix.surrogate_share < 1:
            # The mixture guards the peaks of these scalars by their predicted density.
            starts[:, : self._anchored] = state.z[:, : self._anchored]
        return starts

    def _measure(
        self, ensemble: Ensemble, state: InformedState, basis: Floats, places: Floats
    ) -> Floats:
        z = np.zeros((len(places), state.z.shape[1]))
        z[:, self._layout.leading[: basis.shape[1]]] = np.vecmat(places, basis)
        if held := self._held(ensemble, state):
            z[:, held.places] = held.values
        calls = ensemble.evaluate(state, z)
        residuals = misfits.outputs_of(ensemble.problem, z, calls.predictions)
        with np.errstate(all="ignore"):
            return np.column_stack(
                [residuals, calls.log_likelihood + np.vecdot(residuals, residuals) / 2]
            )

    def _end_round(
        self, ensemble: Ensemble, state: InformedState, usual: float, ripples: float
    ) -> None:
        tuning, climbers = state.tuning, _climbers(state)
        with np.errstate(all="ignore"):
            rows = zip(climbers.place, climbers.precision, climbers.log_likelihood, strict=True)
        parts = ensemble.peers.collect([Peak(*row) for row in rows if np.isfinite(row[2])])
        peaks = [peak for part in parts for peak in part]
        mixture, added = ensemble.peers.on_root(
            lambda: cover(tuning.mixture, peaks, _subspace(state), usual, ripples)
        )
        if added and tuning.mix.surrogate_share == 1:
            if not tuning.search.may_begin_again:
                _warn(state, _RAN_OUT)
            _enter(state, Phase.NOT_YET if tuning.search.may_begin_again else Phase.OVER)
            return
        found, rounds = tuning.search.found + added, (tuning.search.rounds or 0) + 1
        state.retune(mixture=mixture)
        _update(state, found=found, rounds=rounds)
        if added and rounds < _MOST_ROUNDS:
            _enter(state, Phase.CLIMBING)
            return
        if added:
            _warn(state, f"it was still finding new ones after {_MOST_ROUNDS} rounds")
        _enter(state, Phase.SETTLING if found else Phase.OVER)


def _begin_climbing(ensemble: Ensemble, state: InformedState) -> None:
    slopes = ensemble.peers.walkers * len(_subspace(state)) * state.walkers.predictions.shape[1]
    learned = state.tuning.learned if state.tuning.mix.surrogate_share == 1 else None
    if learned and learned.dynamics.informed > MOST_DIRECTIONS:
        _warn(state, "the data inform too many directions")
    elif not isinstance(ensemble.problem.likelihood, Likelihood):
        _warn(state, "it needs GaussianNoise or StudentTNoise")
    elif not slopes:
        _warn(state, "the fit has found no direction to search in")
    elif slopes > _MOST_SLOPES:
        _warn(state, "there are too many observations for so many walkers")
    else:
        _update(state, rounds=0)
        _enter(state, Phase.CLIMBING)
        return
    _enter(state, Phase.OVER)


def _age(state: InformedState) -> int:
    """The iterations of the present phase."""
    return state.iteration - state.tuning.search.since


def _climbers(state: InformedState) -> Climbers:
    return Climbers(**state.records.climbers)


def _warn(state: InformedState, cause: str) -> None:
    state.note(
        "The likelihood has valleys, so the posterior may have separate peaks. The search for "
        f"small ones is incomplete: {cause}. Peaks that hold less than one walker's share may be "
        "missing; compare a run with many more walkers."
    )
