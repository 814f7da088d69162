"""The search for peaks that are too small or too narrow to have kept a walker.

Each walker sends out a search, and stays where it is. What they find only shapes proposals.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np

from fes_mpi.core import doubts
from fes_mpi.core.arrays import Floats
from fes_mpi.mcmc.informed import tails
from fes_mpi.mcmc.informed.context import Context
from fes_mpi.mcmc.informed.kernels.conditional_mode import stiff_axes
from fes_mpi.mcmc.informed.kernels.mixture import jump
from fes_mpi.mcmc.informed.mixture.density import Mixture
from fes_mpi.mcmc.informed.mixture.samples import resized
from fes_mpi.mcmc.informed.peaks import probes
from fes_mpi.mcmc.informed.peaks.cover import (
    LEAST_MASS,
    MOST_DIRECTIONS,
    UNCOVERED,
    Peak,
    cover,
    ripple_heights,
    without_guards,
)
from fes_mpi.mcmc.informed.peaks.gauss_newton import GaussNewton
from fes_mpi.mcmc.informed.peaks.newton import Newton, calls_per_hessian
from fes_mpi.mcmc.informed.peaks.subspace import Subspace
from fes_mpi.mcmc.informed.phase import Learning, Outcome, Phase
from fes_mpi.mcmc.informed.phases.sample import SETTLING_ITERATIONS, Settle
from fes_mpi.mcmc.informed.tuning import InformedRecords, InformedState, Search

_FEWEST_PROBES, _BLIND_PROBES = 200, 1000  # with residuals, and without
_AMONG_PEAKS = 3  # times as many, where the fit has several parts
#: That all ascents together may keep in memory.
MOST_SLOPES = 2**23
_MOST_ROUNDS = 6
_FEWEST_ASCENTS = 16  # that test a surrogate
_HEAVY, _LIGHT = 0.1, 1e-3  # the mass that a round finds
_RAN_OUT = "warm-up ran out (a new run can have a larger warmup or warmup_calls)"


@dataclass(frozen=True)
class Probe(Phase):
    """Looks for a barrier between each walker and a far point. It has made so many `probes`."""

    probes: int = 0

    @classmethod
    def begin(cls, run: Context, state: InformedState) -> Self | Outcome:
        """See `Phase`. Only Newton's ascents cost too much to go without leads in later rounds."""
        state.records = state.records.lasting()
        space = Subspace(run, state)
        if state.tuning.search.basis is None:
            _update(state, basis=space.chosen())
        return (
            Outcome.BARRIER
            if state.tuning.search.rounds and space.has_residuals
            else _in_time(cls(), run, state)
        )

    def advance(self, run: Context, state: InformedState) -> Self:
        """See `Phase`."""
        space = Subspace(run, state)
        probes.look(run.ensemble, state, space.far_points(), space.at, is_aimed=space.has_residuals)
        return replace(self, probes=self.probes + run.peers.walkers)

    def adapt(self, run: Context, state: InformedState) -> Self | Outcome:
        """See `Phase`."""
        tuning, space = state.tuning, Subspace(run, state)
        saw_barrier = probes.saw_barrier(run.ensemble, state)
        is_due = saw_barrier or self.probes >= _FEWEST_PROBES
        if not space.has_residuals:
            # Nothing has predicted where peaks are, and a narrow one shows a barrier to few probes.
            has_parts = tuning.regions + (tuning.search.found or 0) > 1
            wanted = _BLIND_PROBES * (_AMONG_PEAKS if has_parts else 1)
            is_due = self.probes >= wanted or (is_due and state.age >= tuning.deadline)
        if not is_due:
            return _in_time(self, run, state)
        _update(state, found=tuning.search.found or 0)
        if obstacle := _obstacle(run, state, space):
            if tuning.search.is_poor:
                return Outcome.NO_SURROGATE
            if saw_barrier:
                _warn(state, obstacle)
            return Outcome.DONE
        if space.has_residuals and not (saw_barrier or tuning.search.is_poor):
            return Outcome.DONE
        if tuning.mix is None:  # The surrogate has only to be shown one other peak.
            probes.select_leads(run.ensemble, state, _FEWEST_ASCENTS)
        elif not space.has_residuals:
            count = 1 + _BLIND_PROBES // calls_per_hessian(len(space.basis))
            probes.select_leads(run.ensemble, state, count)
            probes.add_outliers(run.ensemble, state, run.sweeps.log_weights(state), space.at)
        return Outcome.BARRIER


@dataclass(frozen=True)
class Climb(Phase):
    """Multistart ascent from the far points, by up to two solver calls each in an iteration.

    Attributes
    ----------
    calls
        Those that each ascent has had the chance to make.
    is_checking
        They have arrived, and the next iteration tries the corrected move on their tops.
    """

    calls: int = 0
    is_checking: bool = False

    @classmethod
    def begin(cls, run: Context, state: InformedState) -> Self | Outcome:
        """See `Phase`."""
        return _in_time(cls(), run, state)

    def advance(self, run: Context, state: InformedState) -> Self:
        """See `Phase`."""
        space, records = Subspace(run, state), state.records
        if self.is_checking:
            z, heights = _tops(space, state)
            state.record(corrected_errors=heights - run.sweeps.corrected_likelihood(state, z))
            return self
        if self.calls:
            ascents = _ascents(space, state).advanced(self.calls - 1, space.measure)
        else:
            starts, wanted = space.starts(), np.ones(len(state.z), dtype=bool)
            if records.leads is not None and records.bulges is not None:
                starts = np.matvec(space.basis, resized(records.leads, len(space.at)))
                wanted = records.bulges < np.inf
            kind = GaussNewton if space.has_residuals else Newton
            ascents = kind.start(starts, space.measure, wanted)
        state.record(ascents=ascents.advanced(self.calls, space.measure)._asdict())
        return replace(self, calls=self.calls + 2)

    def adapt(self, run: Context, state: InformedState) -> Self | Outcome:
        """See `Phase`."""
        tuning, space = state.tuning, Subspace(run, state)
        if run.peers.sum([_ascents(space, state).active.sum()])[0]:
            return _in_time(self, run, state)
        if tuning.corrected and not self.is_checking:
            return _in_time(replace(self, is_checking=True), run, state)
        mixture, masses = _cover(run, state, space)
        if tuning.mix is None:
            return _judge_surrogate(run, state, mixture, masses)
        state.retune(mixture=mixture)
        state.record(barrier=None, leads=None, bulges=None)
        rounds = tuning.search.rounds + 1
        _update(state, found=(tuning.search.found or 0) + len(masses), rounds=rounds)
        if masses and rounds < _MOST_ROUNDS:
            return Outcome.HEAVY_PEAKS if sum(masses) > _HEAVY else Outcome.PEAKS
        if sum(masses) > _LIGHT:
            _warn(state, f"it was still finding new ones after {_MOST_ROUNDS} rounds")
        return Outcome.DONE


@dataclass(frozen=True)
class Shift(Settle):
    """The walkers move into heavy new peaks, since the next round measures peaks against them."""

    @classmethod
    def begin(cls, run: Context, state: InformedState) -> Self | Outcome:
        """See `Phase`."""
        return cls(min(state.age + SETTLING_ITERATIONS, state.tuning.deadline)).adapt(run, state)


@dataclass(frozen=True)
class Relocate(Learning):
    """The walkers give way to draws of the mixture, which is now the dominant peak's normal law."""

    @classmethod
    def begin(cls, run: Context, state: InformedState) -> Self:
        """See `Phase`. The surrogate is learned afresh, from the calls so far."""
        state.records = InformedRecords(state.records.origin)
        search, curve = Search(has_relocated=True), state.tuning.curve[:0]
        state.retune(surrogate=None, curve=curve, corrected=False, search=search)
        return cls()

    def advance(self, run: Context, state: InformedState) -> Self:
        """See `Phase`."""
        tuning = state.tuning
        z = run.ensemble.random.normals("relocate", state.iteration, state.z.shape[1])
        at, uniforms = tuning.leading[: tuning.mixture.width], np.zeros((len(z), 2))
        calls = run.ensemble.evaluate(state, jump(state.z, tuning.mixture, at, uniforms, z).z)
        run.keep(state, calls)
        answered = np.flatnonzero(np.isfinite(calls.log_likelihood))
        state.walkers.put(answered, calls, answered)
        return self

    def adapt(self, run: Context, state: InformedState) -> Outcome:
        """See `Phase`."""
        return Outcome.DONE


def _judge_surrogate(
    run: Context, state: InformedState, mixture: Mixture, masses: list[float]
) -> Outcome:
    """Its move cannot cross a barrier, so it serves only where one peak holds all the mass."""
    search = state.tuning.search
    if not masses:
        if not search.is_poor:
            return Outcome.DONE
        if not probes.saw_barrier(run.ensemble, state):
            state.record(origin=None)  # No peak has been lost, so the mixture need not go back.
        return Outcome.NO_SURROGATE
    if not search.may_begin_again:
        _warn(state, _RAN_OUT)
        return Outcome.DONE
    state.retune(standby=None)
    if search.has_relocated or len(masses) > 1 or 1 - masses[0] > LEAST_MASS:
        return Outcome.NO_SURROGATE
    state.retune(mixture=mixture.part(without_guards(mixture, 0, 1)))
    return Outcome.DOMINANT_PEAK


def _cover(run: Context, state: InformedState, space: Subspace) -> tuple[Mixture, list[float]]:
    """Return the mixture with components at the tops that it misses, and their rough masses."""
    tuning, ascents = state.tuning, _ascents(space, state)
    allowances = _ripples(run, state, space)
    # A fit that misses the walkers overstates the evidence, which is below their likelihood.
    bounds = space.log_weights(), run.peers.gather(state.walkers.log_likelihood)
    usual = float(np.median(bounds, axis=1).min())
    with np.errstate(all="ignore"):
        columns = ascents.place, ascents.precision, ascents.log_likelihood, allowances
    own = [Peak(*row) for row in zip(*columns, ascents.is_top, strict=True) if np.isfinite(row[2])]
    peaks = [peak for part in run.peers.collect(own) for peak in part]
    return run.peers.on_root(
        partial(cover, tuning.mixture, peaks, space.basis, usual, by_bulk=not space.has_residuals)
    )


def _ripples(run: Context, state: InformedState, space: Subspace) -> Floats:
    """How far each top may stand out, in nats, and be part of the walkers' peak."""
    if state.tuning.mix:
        return np.zeros(len(state.z))
    move, values = run.sweeps.surrogate_move(state), state.walkers.log_likelihood
    at_walkers = run.peers.gather(values - move.log_likelihood(state.z))
    roughness, (z, heights) = tails.scatter(at_walkers), _tops(space, state)
    if (errors := state.records.corrected_errors) is None:
        allowed = ripple_heights(roughness, None, np.zeros(len(z)))
    else:
        usual = np.median(run.peers.gather(values - run.sweeps.corrected_likelihood(state)))
        off_ridge = np.square(move.standardised(z)[:, stiff_axes(move.dynamics)]).sum(axis=1) / 2
        allowed = ripple_heights(roughness, errors - usual, off_ridge)
    # A curved ridge stands out from any normal law, but the surrogate knows and follows it.
    is_known = heights - move.log_likelihood(z) < np.median(at_walkers) + UNCOVERED
    distance = np.median(run.peers.gather(move.distances(state.z)))
    is_joined = move.nearest_return(z, run.ensemble.random, state.iteration) <= distance
    return np.where(is_known & is_joined, np.inf, allowed)


def _tops(space: Subspace, state: InformedState) -> tuple[Floats, Floats]:
    """Return where the ascents stand, with a row for each walker, and the log-likelihood."""
    ascents = _ascents(space, state)
    with np.errstate(all="ignore"):
        heights = ascents.log_likelihood
    tops = space.placed(ascents.place)
    return np.where(np.isfinite(heights)[:, np.newaxis], tops, state.z), heights


def _ascents(space: Subspace, state: InformedState) -> GaussNewton | Newton:
    return (GaussNewton if space.has_residuals else Newton)(**state.records.ascents)


def _obstacle(run: Context, state: InformedState, space: Subspace) -> str | None:
    """Why there can be no ascent."""
    size, surrogate = len(space.basis), state.tuning.surrogate
    slopes = run.peers.walkers * size * state.walkers.predictions.shape[1]
    if surrogate and state.tuning.mix is None and surrogate.dynamics.informed > MOST_DIRECTIONS:
        return "the data inform too many directions"
    if surrogate and state.tuning.mix is None and surrogate.sites > MOST_DIRECTIONS:
        return "facies can be arranged in too many ways"
    if not size:
        return "the fit has found no direction to search in"
    if space.has_residuals and slopes > MOST_SLOPES:
        return "there are too many observations for so many walkers"
    return None


def _in_time(phase: Any, run: Context, state: InformedState) -> Any:
    """Return the phase; or if warm-up is at its limit, note what that cuts short."""
    search = state.tuning.search
    if state.age < state.tuning.deadline:
        return phase
    if search.found or probes.saw_barrier(run.ensemble, state):
        _warn(state, _RAN_OUT)
    elif search.found is None:
        state.note(
            f"{doubts.NO_SEARCH}, so some may be missing. Start a new run with a larger warmup "
            "or warmup_calls."
        )
    return Outcome.OUT_OF_TIME


def _update(state: InformedState, **changes: Any) -> None:
    state.retune(search=replace(state.tuning.search, **changes))


def _warn(state: InformedState, cause: str) -> None:
    state.note(
        f"{doubts.VALLEYS}, so the posterior may have separate peaks. The search for them is "
        f"incomplete: {cause}. A narrow or small peak may be missing; compare a run with many more "
        "walkers."
    )
