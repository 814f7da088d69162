"""The first look at the walkers, which decides where warm-up begins."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from fes_mpi.core.arrays import Floats
from fes_mpi.mcmc.ensemble import Ensemble
from fes_mpi.mcmc.informed.context import Context, can_learn
from fes_mpi.mcmc.informed.misfits import outputs_of
from fes_mpi.mcmc.informed.phase import Outcome, Phase
from fes_mpi.mcmc.informed.smoother.members import MOST_CALLS, Fit
from fes_mpi.mcmc.informed.surrogates.sites import facies_of
from fes_mpi.mcmc.informed.tuning import InformedState

_FITTING = 3.0  # times the noise


@dataclass(frozen=True)
class Start(Phase):
    """It makes no iteration of its own."""

    def advance(self, run: Context, state: InformedState) -> Self:
        """See `Phase`."""
        raise AssertionError("A method adapts before its first iteration.")

    def adapt(self, run: Context, state: InformedState) -> Outcome:
        """See which coordinates stand out, and whether slopes mean much."""
        if not state.tuning.reused:  # Else the walkers only hold a place until the first round.
            if not (can_learn(run.problem, run.settings) and run.limits.allows_learning(state)):
                return Outcome.NO_SURROGATE
            run.keep(state, state.walkers)
            state.record(origin=state.walkers.map(np.ndarray.copy))
        z = _surveyed(run, state) if run.is_root else None
        run.share(state)
        if not (state.tuning.from_prior or state.tuning.reused) and _fit_the_data(run, state):
            return Outcome.PLACED  # They may know of several peaks, which a smoother would lose.
        run.enqueue(state, z)
        is_beyond_smoother = run.made(state) > MOST_CALLS + run.peers.walkers
        is_bent = state.tuning.traits.is_bent or is_beyond_smoother
        return Outcome.BENT if is_bent else Outcome.STRAIGHT


def _fit_the_data(run: Context, state: InformedState) -> bool:
    """Whether the walkers have been through a warm-up, or look as if they had."""
    residuals = outputs_of(run.problem, state.z, state.walkers.predictions)
    misfits = run.peers.gather(np.sqrt(np.square(residuals).mean(axis=1)))
    return bool(state.restart.iteration or np.median(misfits) < _FITTING)


def _surveyed(run: Context, state: InformedState) -> Floats:
    """Note what the calls show, and return those that run under `overlap` until the first round."""
    tuning, overlap = state.tuning, run.settings.overlap
    fit = run.smoother.fit(tuning.archive.calls)
    # With hyperparameters or facies the surrogate knows more: it reads the field itself.
    is_folded = fit is not None and fit.linearisation.is_folded(fit.residuals)
    knows_more = bool(run.noise.centring or facies_of(run.problem.space))
    run.note(state, fit, is_bent=is_folded or knows_more)
    if not overlap or (tuning.from_prior and not tuning.reused):
        return first_ahead(run.ensemble, overlap)
    return draws_ahead(run, state, fit)


def draws_ahead(run: Context, state: InformedState, fit: Fit | None = None) -> Floats:
    """Return the smoother's draws that fill an empty queue under `overlap`. On the first rank."""
    record, overlap = state.tuning.archive.calls, run.settings.overlap
    rng = run.ensemble.random.shared("overlap", record.made)
    return run.smoother.draws(fit or run.smoother.fit(record), max(overlap, 2), rng)[0][:overlap]


def first_ahead(ensemble: Ensemble, count: int) -> Floats:
    """Return the draws of the prior that run, under `overlap`, while the first round is planned."""
    size = ensemble.problem.space.size
    return ensemble.random.shared("overlap", 0).standard_normal((count, size))
