"""The first look at the walkers, which decides where warm-up begins."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from fes_mpi.core.arrays import Floats
from fes_mpi.mcmc.ensemble import Ensemble
from fes_mpi.mcmc.informed.context import Context, can_learn
from fes_mpi.mcmc.informed.function.stand_in import NoStandInError, StandIn, stand_in_for
from fes_mpi.mcmc.informed.misfits import misfits_of
from fes_mpi.mcmc.informed.phase import Outcome, Phase
from fes_mpi.mcmc.informed.smoother.members import MOST_CALLS
from fes_mpi.mcmc.informed.surrogates.sites import facies_of
from fes_mpi.mcmc.informed.tuning import InformedState
from fes_mpi.model.batch import Batch
from fes_mpi.model.likelihoods import Likelihood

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
            if not can_learn(run.problem, run.settings):
                return Outcome.NO_SURROGATE
            if state.tuning.from_prior:  # They are running, so they count whatever comes next.
                run.enqueue(state, first_ahead(run.ensemble, run.settings.overlap))
            if not (run.limits.allows_learning(state) and _has_noise_model(run, state)):
                return Outcome.NO_SURROGATE
            run.keep(state, state.walkers)
            state.record(origin=state.walkers.map(np.ndarray.copy))
        if run.is_root:
            _survey(run, state)
        run.share(state)
        if not (state.tuning.from_prior or state.tuning.reused) and _fit_the_data(run, state):
            return Outcome.PLACED  # They may know of several peaks, which a smoother would lose.
        is_beyond_smoother = run.made(state) > MOST_CALLS + run.peers.walkers
        is_bent = state.tuning.traits.is_bent or is_beyond_smoother
        return Outcome.BENT if is_bent else Outcome.STRAIGHT


def _has_noise_model(run: Context, state: InformedState) -> bool:
    """Give the user's function a stand-in, or else say why it can have none."""
    if isinstance(run.problem.likelihood, Likelihood):
        return True
    parts = run.peers.collect(state.walkers)

    def derived() -> StandIn | str:
        try:
            return stand_in_for(run.problem, Batch.joined(parts))
        except NoStandInError as error:
            return str(error)

    if isinstance(found := run.peers.on_root(derived), str):
        state.note(found)
        return False
    state.retune(traits=replace(state.tuning.traits, stand_in=found))
    run.follow(state)
    return True


def _fit_the_data(run: Context, state: InformedState) -> bool:
    """Whether the walkers have been through a warm-up, or look as if they had."""
    misfits = run.peers.gather(misfits_of(run.problem, state.walkers))
    return bool(state.restart.iteration or np.median(misfits) < _FITTING)


def _survey(run: Context, state: InformedState) -> None:
    """Note what the calls show."""
    fit = run.smoother.fit(state.tuning.archive.calls)
    # With hyperparameters or facies the surrogate knows more: it reads the field itself.
    is_folded = fit is not None and fit.linearisation.is_folded(fit.residuals)
    knows_more = bool(run.noise.centring or facies_of(run.problem.space))
    run.note(state, fit, is_bent=is_folded or knows_more)


def first_ahead(ensemble: Ensemble, count: int) -> Floats:
    """Return the draws of the prior that run, under `overlap`, while the first round is planned."""
    size = ensemble.problem.space.size
    return ensemble.random.shared("overlap", 0).standard_normal((count, size))
