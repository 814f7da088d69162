"""Which answer the informed method gives, wherever in its course a budget ends."""

import contextlib
import math

import numpy as np

from fes_mpi.mcmc.approximation import Answer, walkers_as_answer
from fes_mpi.mcmc.ensemble import Ensemble
from fes_mpi.mcmc.informed.approximate.model_draws import answer_of
from fes_mpi.mcmc.informed.function.likelihood import with_stand_in
from fes_mpi.mcmc.informed.learned import over_sd
from fes_mpi.mcmc.informed.phase import Learning
from fes_mpi.mcmc.informed.smoother.error import Errors
from fes_mpi.mcmc.informed.smoother.members import Smoother
from fes_mpi.mcmc.informed.tuning import InformedState
from fes_mpi.model.batch import Batch

# Of the means, sds and outputs, where the mean slopes do not describe the posterior.
_BENT_ERRORS = 0.7, 0.5, 0.0
_CALLS_PER_DRAW = 100  # of an exact chain, where the surrogate is poor


def best_answer(ensemble: Ensemble, state: InformedState) -> Answer | None:
    """Return on the first rank the surrogate's draws, realisations or the walkers. Collective."""
    tuning, parts = state.tuning, ensemble.peers.collect(state.walkers)
    if not parts:
        return None
    walkers, members, model = Batch.joined(parts), tuning.archive.members, tuning.standby
    problem = with_stand_in(ensemble.problem, tuning.traits.stand_in)
    # Only tempering on the solver itself leaves the walkers at a known power.
    is_placed = tuning.search.basis is not None or state.warm
    is_settled = not isinstance(tuning.phase, Learning) and (tuning.from_prior or is_placed)
    is_settled &= not tuning.search.is_poor
    best = walkers_as_answer(walkers, tuning.power.beta * is_settled)
    solved = members.calls.rows(np.isfinite(members.calls.log_likelihood)) if members else walkers
    if members and members.perturbations and len(solved) > 1:
        solved, errors = Smoother(problem).realisations(
            tuning.archive.calls, members, is_straight=tuning.traits.is_straight
        )
        if tuning.traits.is_bent:
            errors = Errors(*map(math.hypot, errors, _BENT_ERRORS))
        needed = math.ceil(min(errors.mean, 1) ** -2 * _CALLS_PER_DRAW / len(walkers))
        best = min(Answer("realisations", *errors, 0, 1, needed, [solved]), best, key=_error)
        # These points are not the surrogate's, so its errors would not be theirs.
        model = model if model and model.predicts_outputs else None
    if model and (model.is_adequate or over_sd(model.relative_error) <= _error(best)):
        with contextlib.suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
            rng, solved = ensemble.random.shared("answer", state.iteration), solved or walkers
            drawn = answer_of(model, problem, tuning.leading, len(walkers), solved, rng)
            # If its draws do not mix, the posterior has parts whose weights nothing here knows.
            if _error(drawn) <= _error(best) or not math.isfinite(drawn.mean_error):
                return drawn
    return best


def _error(answer: Answer) -> float:
    return max(answer.mean_error, answer.output_error)
