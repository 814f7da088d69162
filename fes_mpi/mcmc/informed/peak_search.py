"""The end of warm-up: a search for modes that are too small to have kept a walker.

Each walker sends out a scout, and stays where it is. What scouts find only shapes proposals.
"""

import enum
from collections.abc import Callable
from functools import partial

import numpy as np

from fes_mpi.core.arrays import Floats, NamedArrays
from fes_mpi.mcmc.ensemble import Sweeper
from fes_mpi.mcmc.informed import misfits
from fes_mpi.mcmc.informed.climbing import Climbers
from fes_mpi.mcmc.informed.leading import Layout
from fes_mpi.mcmc.informed.mixture.density import Mixture
from fes_mpi.mcmc.informed.mixture.partition import anchored_scalars
from fes_mpi.mcmc.informed.mixture.peaks import Peak, cover
from fes_mpi.mcmc.informed.schedule import is_out_of_time
from fes_mpi.mcmc.state import State
from fes_mpi.model.likelihoods import Likelihood

_VALLEY, _FEWEST_PROBES = 3.0, 200  # a depth in nats
_LEAST_STRENGTH, _MOST_DIRECTIONS = 0.1, 32
_MOST_SLOPES = 2**23  # over all scouts
_MOST_ROUNDS = 6
_SPREAD_OF_SCALES, _FARTHEST_START = 0.8, 4.0
_SETTLING_ITERATIONS = 20
_PREFIX = "scout_"


class Phase(enum.IntEnum):
    """The value of ``tuning["scouting"]``."""

    NOT_YET = 0
    PROBING = 1
    CLIMBING = 2
    SETTLING = 3
    OVER = 4


def phase_of(state: State) -> Phase:
    """Return how far the search has come."""
    return Phase(int(state.tuning.get("scouting", Phase.NOT_YET)))


def found_modes(tuning: NamedArrays) -> int | None:
    """Return how many modes the search has added, or None if it did not get past its probes."""
    if tuning.get("scouting", Phase.NOT_YET) <= Phase.PROBING:
        return None
    return int(tuning.get("found_modes", 0))


def _enter(state: State, phase: Phase) -> None:
    """Begin a phase with the next iteration, and let go of the records of the last."""
    state.tuning["scouting"] = np.array(int(phase))
    state.tuning["scouting_since"] = np.array(state.iteration)
    state.records = {}


class Scouts:
    """Looks for a valley in the likelihood, and if there is one, for the peaks beyond it."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self._anchored = anchored_scalars(layout.scalars)

    def begin(self, sweeper: Sweeper, state: State) -> None:
        """Choose the subspace to search, once the fit is final. Collective."""
        state.tuning["scout_basis"] = sweeper.team.on_root(partial(self._basis, state))
        _enter(state, Phase.PROBING)

    def advance(self, sweeper: Sweeper, state: State) -> None:
        """Make up to two solver calls for each of the rank's scouts."""
        if phase_of(state) == Phase.PROBING:
            self._probe(sweeper, state)
            return
        basis = state.tuning["scout_basis"]
        measure = partial(self._measure, sweeper, state, basis)
        call = 2 * _age(state)
        if call:
            climbers = _climbers(state).advanced(call - 1, measure)
        else:
            climbers = Climbers.start(self._starts(sweeper, state, len(basis)), measure)
        climbers = climbers.advanced(call, measure)
        state.records = {_PREFIX + key: rows for key, rows in climbers._asdict().items()}

    def learn(self, sweeper: Sweeper, state: State, log_weights: Callable[[], Floats]) -> None:
        """Act on what the scouts have seen. Collective.

        `log_weights` gathers the log of posterior / mixture at all walkers.
        """
        phase = phase_of(state)
        if phase == Phase.PROBING:
            if sweeper.team.sum([state.records["valley"].sum()])[0]:
                _begin_climbing(sweeper, state)
            elif _age(state) * sweeper.shard.walkers >= _FEWEST_PROBES:
                _enter(state, Phase.OVER)
        elif phase == Phase.CLIMBING and not sweeper.team.sum([_climbers(state).active.sum()])[0]:
            self._end_round(sweeper, state, usual=float(np.median(log_weights())))
        elif phase == Phase.SETTLING and _age(state) >= _SETTLING_ITERATIONS:
            _enter(state, Phase.OVER)
        if is_out_of_time(state) and phase_of(state) == Phase.CLIMBING:
            _warn(state, "warm-up ran out (a new run can have a larger warmup or warmup_calls)")

    def _probe(self, sweeper: Sweeper, state: State) -> None:
        """Look halfway to where a scout might start. A log-concave likelihood has no dip there."""
        far = sweeper.random.normals("probe", state.iteration, state.z.shape[1]).copy()
        basis = state.tuning["scout_basis"]
        at = self._layout.leading[: basis.shape[1]]
        change = self._starts(sweeper, state, len(basis)) - np.matvec(basis, far.take(at, axis=1))
        far[:, at] += np.vecmat(change, basis)
        halfway, end = (sweeper.evaluate(state, z)[0] for z in ((state.z + far) / 2, far))
        lower = np.minimum(state.log_likelihood, end)
        state.records = {"valley": np.isfinite(halfway) & (halfway < lower - _VALLEY)}

    def _basis(self, state: State) -> Floats:
        """The scalars, and the directions of the fields that the data inform, (d, width)."""
        mixture, scalars = Mixture.from_arrays(state.tuning), self._layout.scalars
        axes = mixture.informed_axes(int(state.tuning["regions"]), scalars, _LEAST_STRENGTH)
        fields = np.pad(axes[:_MOST_DIRECTIONS], [(0, 0), (scalars, 0)])
        return np.vstack([np.eye(scalars, fields.shape[1]), fields])

    def _starts(self, sweeper: Sweeper, state: State, size: int) -> Floats:
        # Unequal scales bring out shapes that are rare under the prior, as small modes have.
        normals, logs = np.hsplit(sweeper.random.normals("scout", state.iteration, 2 * size), 2)
        starts = normals * np.exp(_SPREAD_OF_SCALES * logs)
        starts = np.clip(starts, -_FARTHEST_START, _FARTHEST_START)
        # The modes of these scalars are guarded by their predicted density.
        starts[:, : self._anchored] = state.z[:, : self._anchored]
        return starts

    def _measure(self, sweeper: Sweeper, state: State, basis: Floats, places: Floats) -> Floats:
        z = np.zeros((len(places), state.z.shape[1]))
        z[:, self._layout.leading[: basis.shape[1]]] = np.vecmat(places, basis)
        log_likelihood, predictions = sweeper.evaluate(state, z)
        residuals = misfits.outputs_of(sweeper.problem, z, predictions)
        with np.errstate(all="ignore"):
            return np.column_stack(
                [residuals, log_likelihood + np.vecdot(residuals, residuals) / 2]
            )

    def _end_round(self, sweeper: Sweeper, state: State, usual: float) -> None:
        tuning, climbers = state.tuning, _climbers(state)
        with np.errstate(all="ignore"):
            rows = zip(climbers.place, climbers.precision, climbers.log_likelihood, strict=True)
        parts = sweeper.team.collect([Peak(*row) for row in rows if np.isfinite(row[2])])
        peaks = [peak for part in parts for peak in part]
        mixture, added = sweeper.team.on_root(
            lambda: cover(Mixture.from_arrays(tuning), peaks, tuning["scout_basis"], usual)
        )
        tuning.update(mixture.arrays())
        tuning["found_modes"] = np.array(tuning["found_modes"] + added)
        tuning["scout_rounds"] = np.array(tuning["scout_rounds"] + 1)
        if added and tuning["scout_rounds"] < _MOST_ROUNDS:
            _enter(state, Phase.CLIMBING)
            return
        if added:
            _warn(state, f"it was still finding new ones after {_MOST_ROUNDS} rounds")
        _enter(state, Phase.SETTLING if tuning["found_modes"] else Phase.OVER)


def _begin_climbing(sweeper: Sweeper, state: State) -> None:
    slopes = sweeper.shard.walkers * len(state.tuning["scout_basis"]) * state.predictions.shape[1]
    if not isinstance(sweeper.problem.likelihood, Likelihood):
        _warn(state, "it needs GaussianNoise or StudentTNoise")
    elif not slopes:
        _warn(state, "the fit has found no direction to search in")
    elif slopes > _MOST_SLOPES:
        _warn(state, "there are too many observations for so many walkers")
    else:
        state.tuning.update(scout_rounds=np.array(0), found_modes=np.array(0))
        _enter(state, Phase.CLIMBING)
        return
    _enter(state, Phase.OVER)


def _age(state: State) -> int:
    """The iterations of the present phase."""
    return state.iteration - int(state.tuning["scouting_since"])


def _climbers(state: State) -> Climbers:
    return Climbers(*(state.records[_PREFIX + key] for key in Climbers._fields))


def _warn(state: State, cause: str) -> None:
    state.note(
        "The likelihood has valleys, so the posterior may have separate modes. The search for "
        f"small ones is incomplete: {cause}. Modes that hold less than one walker's share may be "
        "missing; compare a run with many more walkers."
    )
