"""The end of warm-up: a search for peaks that are too small or too narrow to have kept a walker.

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
from fes_mpi.mcmc.informed import misfits, probes, tails
from fes_mpi.mcmc.informed.climbing import Climbers
from fes_mpi.mcmc.informed.held_search import Held
from fes_mpi.mcmc.informed.leading import Layout
from fes_mpi.mcmc.informed.mixture.partition import anchored_scalars
from fes_mpi.mcmc.informed.mixture.peaks import Peak, cover
from fes_mpi.mcmc.informed.mixture.samples import resized
from fes_mpi.mcmc.informed.newton import NewtonClimbers, calls_per_hessian
from fes_mpi.mcmc.informed.surrogate.crest import stiff_axes
from fes_mpi.mcmc.informed.sweeps import Sweeps
from fes_mpi.mcmc.informed.tuning import InformedState, Phase
from fes_mpi.model.likelihoods import Likelihood

_FEWEST_PROBES, _BLIND_PROBES = 200, 1000  # with residuals, and without
_AMONG_PEAKS = 3  # times as many, where the fit has several parts
#: The most directions of the fields that climbers search.
MOST_DIRECTIONS = 32
_LEAST_STRENGTH, _FEW_COORDINATES = 0.1, 16
_MOST_SLOPES = 2**23  # over all climbers
_MOST_ROUNDS = 6
_CLIMBERS_ON_RIPPLES = 16  # of which the corrected move must reach every top
_HEAVY, _NEGLIGIBLE = 0.1, 1e-3  # the mass that a round finds
_SPREAD_OF_SCALES, _FARTHEST_START = 0.8, 4.0
_SETTLING_ITERATIONS = 20
_HIGHEST_RIPPLE = 5.0  # nats over the move's own law; a walker stays about 150 moves on such a top
_RAN_OUT = "warm-up ran out (a new run can have a larger warmup or warmup_calls)"


def _update(state: InformedState, **changes: Any) -> None:
    state.retune(search=replace(state.tuning.search, **changes))


def _enter(state: InformedState, phase: Phase) -> None:
    """Begin a phase with the next iteration, and let go of the records of the last."""
    _update(state, phase=phase, since=state.iteration)
    state.records = replace(state.records.of_probes(), origin=state.records.origin)


def _subspace(state: InformedState) -> Floats:
    assert state.tuning.search.basis is not None
    return state.tuning.search.basis


_MOST_ROUGH = 10.0  # times the walkers' roughness, for a top that the corrected move reaches


class PeakSearch:
    """Looks for a valley in the likelihood, and if there is one, for the peaks beyond it."""

    def __init__(self, layout: Layout, sweeps: Sweeps) -> None:
        self._layout, self._sweeps = layout, sweeps
        self._anchored = anchored_scalars(layout.scalars)
        self._latest: Held | None = None

    def begin(self, ensemble: Ensemble, state: InformedState, *, may_begin_again: bool) -> None:
        """Choose the subspace to search, once the fit is final. Collective.

        If it `may_begin_again`, a further peak puts the phase back to NOT_YET.
        """
        if held := self._held(ensemble, state):
            state.retune(mixture=held.mixture())
        if not _has_residuals(ensemble) and (size := len(self._layout.leading)) <= _FEW_COORDINATES:
            basis = np.eye(size)  # Another peak may be narrow where the known ones are not.
        else:
            basis = ensemble.peers.on_root(partial(self._basis, state, held))
        _update(state, basis=basis, may_begin_again=may_begin_again)
        _enter(state, Phase.PROBING)

    def advance(self, ensemble: Ensemble, state: InformedState) -> None:
        """Make up to two solver calls for each of the rank's climbers."""
        phase = state.tuning.search.phase
        if phase == Phase.PROBING:
            self._probe(ensemble, state)
        elif phase == Phase.CLIMBING:
            self._climb(ensemble, state)
        else:
            self._check(ensemble, state)

    def learn(
        self,
        ensemble: Ensemble,
        state: InformedState,
        log_weights: Callable[[], Floats],
        *,
        corrects: bool,
    ) -> None:
        """Act on what the climbers have seen. Collective.

        `log_weights` gathers the log of posterior / mixture at all walkers. If the surrogate's move
        `corrects` its proposals, it reaches ripples of any height.
        """
        phase, peers = state.tuning.search.phase, ensemble.peers
        if phase == Phase.PROBING:
            self._judge_probes(ensemble, state, log_weights, corrects=corrects)
        elif phase.holds_walkers and not peers.sum([_climbers(ensemble, state).active.sum()])[0]:
            if phase == Phase.CLIMBING and corrects and _is_alone(state):
                _update(state, phase=Phase.CHECKING)
                return
            held = self._held(ensemble, state)
            logs = peers.gather(held.log_weights(state.walkers)) if held else log_weights()
            self._end_round(ensemble, state, logs)
        elif phase in (Phase.SETTLING, Phase.SHIFTING) and _age(state) >= _SETTLING_ITERATIONS:
            _enter(state, Phase.OVER if phase == Phase.SETTLING else _first_phase(ensemble))

    def finish(self, ensemble: Ensemble, state: InformedState) -> None:
        """Note what the end of warm-up has cut short. Collective."""
        search = state.tuning.search
        if search.phase in (Phase.SETTLING, Phase.OVER):
            return
        if search.found or probes.saw_valley(ensemble, state):
            _warn(state, _RAN_OUT)
        elif search.phase <= Phase.PROBING:
            state.note(
                f"{doubts.NO_SEARCH}, so some may be missing. Start a new run with a larger warmup "
                "or warmup_calls."
            )

    def _probe(self, ensemble: Ensemble, state: InformedState) -> None:
        """Look for a valley between each walker and a climber's start."""
        far = ensemble.random.normals("probe", state.iteration, state.z.shape[1]).copy()
        basis = _subspace(state)
        at = self._layout.leading[: basis.shape[1]]
        change = self._starts(ensemble, state) - np.matvec(basis, far.take(at, axis=1))
        far[:, at] += np.vecmat(change, basis)
        if held := self._held(ensemble, state):
            far[:, held.places] = state.z[:, held.places]
        if isinstance(noise := ensemble.problem.likelihood, Likelihood):
            # A larger noise lifts any far point, so even a linear solver would show valleys.
            levels = [ensemble.problem.space.slices[name].start for name in noise.scalar_names]
            far[:, levels] = state.z[:, levels]
        probes.look(ensemble, state, far, at, is_aimed=_has_residuals(ensemble))

    def _judge_probes(
        self,
        ensemble: Ensemble,
        state: InformedState,
        log_weights: Callable[[], Floats],
        *,
        corrects: bool,
    ) -> None:
        made, saw_valley = _age(state) * ensemble.peers.walkers, probes.saw_valley(ensemble, state)
        is_enough = saw_valley or made >= _FEWEST_PROBES
        if _has_residuals(ensemble):
            is_due, is_wanted = is_enough, saw_valley
        else:
            # Nothing has predicted where peaks are, and a narrow one shows a valley to few probes.
            is_late = is_enough and state.tuning.stage.is_over(state.iteration)
            has_parts = state.tuning.regions + state.tuning.search.found > 1
            is_due, is_wanted = (
                made >= _BLIND_PROBES * (_AMONG_PEAKS if has_parts else 1) or is_late,
                True,
            )
        if not is_due:
            return
        obstacle = _obstacle(ensemble, state)
        if obstacle and saw_valley:
            _warn(state, obstacle)
        if obstacle or not is_wanted:
            _enter(state, Phase.OVER)
            return
        basis = _subspace(state)
        if _is_alone(state):  # It has only to be shown one other peak.
            probes.select_leads(ensemble, state, _CLIMBERS_ON_RIPPLES * corrects)
        elif not _has_residuals(ensemble):
            probes.select_leads(ensemble, state, 1 + _BLIND_PROBES // calls_per_hessian(len(basis)))
            probes.add_outliers(
                ensemble, state, log_weights(), self._layout.leading[: basis.shape[1]]
            )
        _update(state, rounds=state.tuning.search.rounds or 0)
        _enter(state, Phase.CLIMBING)

    def _climb(self, ensemble: Ensemble, state: InformedState) -> None:
        measure, call = partial(self._measure, ensemble, state), 2 * _age(state)
        if call:
            climbers = _climbers(ensemble, state).advanced(call - 1, measure)
        else:
            basis, records = _subspace(state), state.records
            starts, wanted = self._starts(ensemble, state), np.ones(len(state.z), dtype=bool)
            if records.leads is not None:
                assert records.bulges is not None
                starts = np.matvec(basis, resized(records.leads, basis.shape[1]))
                wanted = records.bulges < np.inf
            climbers = _kind_of_climbers(ensemble).start(starts, measure, wanted)
        state.record(climbers=climbers.advanced(call, measure)._asdict())

    def _check(self, ensemble: Ensemble, state: InformedState) -> None:
        z, heights = self._tops(ensemble, state)
        state.record(
            corrected_errors=heights - self._sweeps.corrected_likelihood(ensemble, state, z)
        )

    def _tops(self, ensemble: Ensemble, state: InformedState) -> tuple[Floats, Floats]:
        """Return where the climbers stand, with a row for each walker, and the log-likelihood."""
        climbers = _climbers(ensemble, state)
        with np.errstate(all="ignore"):
            heights = climbers.log_likelihood
        tops = self._placed(ensemble, state, climbers.place)
        return np.where(np.isfinite(heights)[:, np.newaxis], tops, state.z), heights

    def _held(self, ensemble: Ensemble, state: InformedState) -> Held | None:
        tuning = state.tuning
        guide = tuning.learned.dynamics.guide if tuning.learned else None
        if guide is None or not _is_alone(state):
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

    def _starts(self, ensemble: Ensemble, state: InformedState) -> Floats:
        # Unequal scales bring out shapes that are rare under the prior, as small modes have.
        size = len(_subspace(state))
        normals, logs = np.hsplit(ensemble.random.normals("scout", state.iteration, 2 * size), 2)
        starts = normals * np.exp(_SPREAD_OF_SCALES * logs)
        starts = np.clip(starts, -_FARTHEST_START, _FARTHEST_START)
        if _has_residuals(ensemble) and not _is_alone(state):
            # The mixture guards the peaks of these scalars by their predicted density.
            starts[:, : self._anchored] = state.z[:, : self._anchored]
        return starts

    def _placed(self, ensemble: Ensemble, state: InformedState, places: Floats) -> Floats:
        basis, z = _subspace(state), np.zeros((len(places), state.z.shape[1]))
        z[:, self._layout.leading[: basis.shape[1]]] = np.vecmat(places, basis)
        if held := self._held(ensemble, state):
            z[:, held.places] = held.values
        return z

    def _measure(self, ensemble: Ensemble, state: InformedState, places: Floats) -> Floats:
        z = self._placed(ensemble, state, places)
        calls = ensemble.evaluate(state, z)
        if not _has_residuals(ensemble):
            return calls.log_likelihood[:, np.newaxis]
        residuals = misfits.outputs_of(ensemble.problem, z, calls.predictions)
        with np.errstate(all="ignore"):
            return np.column_stack(
                [residuals, calls.log_likelihood + np.vecdot(residuals, residuals) / 2]
            )

    def _ripples(self, ensemble: Ensemble, state: InformedState) -> Floats:
        """How far each climber's top may stand out, in nats, and be a mere ripple. Collective.

        Roughness that the surrogate has not learned is no reason to give it up. But a top that its
        move seldom reaches would lose its mass, however rough the known peak is.
        """
        if not _is_alone(state):
            return np.zeros(len(state.z))
        roughness = tails.scatter(self._sweeps.plain_errors(ensemble, state, state.walkers))
        if (errors := state.records.corrected_errors) is None:
            return np.full(len(state.z), min(roughness, _HIGHEST_RIPPLE))
        modelled = self._sweeps.corrected_likelihood(ensemble, state)
        usual = np.median(ensemble.peers.gather(state.walkers.log_likelihood - modelled))
        allowed = np.minimum(self._off_crest(ensemble, state) + roughness, _MOST_ROUGH * roughness)
        return np.where(errors < usual + _HIGHEST_RIPPLE, allowed, 0.0)

    def _off_crest(self, ensemble: Ensemble, state: InformedState) -> Floats:
        """The nats that the normal law loses at each top along the axes that the move corrects."""
        move = self._sweeps.surrogate_move(ensemble, state)
        law, a = move.dynamics, move.blocks.unpack(move.along(self._tops(ensemble, state)[0]))
        standard = (a - law.mean) * np.sqrt(1 + law.curvatures) * law.frequencies
        return np.square(standard[:, stiff_axes(law)]).sum(axis=1) / 2

    def _end_round(self, ensemble: Ensemble, state: InformedState, log_weights: Floats) -> None:
        tuning, climbers = state.tuning, _climbers(ensemble, state)
        allowances, usual = self._ripples(ensemble, state), np.median(log_weights)
        with np.errstate(all="ignore"):
            columns = climbers.place, climbers.precision, climbers.log_likelihood, allowances
        rows = zip(*columns, climbers.is_top, strict=True)
        own = [Peak(*row) for row in rows if np.isfinite(row[2])]
        peaks = [peak for part in ensemble.peers.collect(own) for peak in part]
        is_newton = not _has_residuals(ensemble)
        mixture, masses = ensemble.peers.on_root(
            lambda: cover(tuning.mixture, peaks, _subspace(state), float(usual), by_bulk=is_newton)
        )
        if masses and _is_alone(state):
            if not tuning.search.may_begin_again:
                _warn(state, _RAN_OUT)
            _enter(state, Phase.NOT_YET if tuning.search.may_begin_again else Phase.OVER)
            return
        found, rounds = tuning.search.found + len(masses), (tuning.search.rounds or 0) + 1
        state.retune(mixture=mixture)
        state.record(valley=None, leads=None, bulges=None)
        _update(state, found=found, rounds=rounds)
        if masses and rounds < _MOST_ROUNDS:
            # The next round measures peaks against the walkers, so those must be where the mass is.
            _enter(state, Phase.SHIFTING if sum(masses) > _HEAVY else _first_phase(ensemble))
            return
        if sum(masses) > _NEGLIGIBLE:
            _warn(state, f"it was still finding new ones after {_MOST_ROUNDS} rounds")
        _enter(state, Phase.SETTLING if found else Phase.OVER)


def _obstacle(ensemble: Ensemble, state: InformedState) -> str | None:
    """Why there can be no climbing."""
    size, learned = len(_subspace(state)), state.tuning.learned
    slopes = ensemble.peers.walkers * size * state.walkers.predictions.shape[1]
    if learned and _is_alone(state) and learned.dynamics.informed > MOST_DIRECTIONS:
        return "the data inform too many directions"
    if not size:
        return "the fit has found no direction to search in"
    if _has_residuals(ensemble) and slopes > _MOST_SLOPES:
        return "there are too many observations for so many walkers"
    return None


def _has_residuals(ensemble: Ensemble) -> bool:
    return isinstance(ensemble.problem.likelihood, Likelihood)


def _first_phase(ensemble: Ensemble) -> Phase:
    """That of a further round. Newton's climbers cost too much to start without a lead."""
    return Phase.CLIMBING if _has_residuals(ensemble) else Phase.PROBING


def _is_alone(state: InformedState) -> bool:
    """Whether the surrogate makes all moves."""
    return state.tuning.mix.surrogate_share == 1


def _age(state: InformedState) -> int:
    """The iterations of the present phase."""
    return state.iteration - state.tuning.search.since


def _kind_of_climbers(ensemble: Ensemble) -> type[Climbers] | type[NewtonClimbers]:
    return Climbers if _has_residuals(ensemble) else NewtonClimbers


def _climbers(ensemble: Ensemble, state: InformedState) -> Climbers | NewtonClimbers:
    return _kind_of_climbers(ensemble)(**state.records.climbers)


def _warn(state: InformedState, cause: str) -> None:
    state.note(
        f"{doubts.VALLEYS}, so the posterior may have separate peaks. The search for them is "
        f"incomplete: {cause}. A narrow or small peak may be missing; compare a run with many more "
        "walkers."
    )
