"""Which answer the informed method gives, wherever in its course a budget ends."""

import contextlib
import math

import numpy as np

from fes_mpi.mcmc.approximation import Answer, walkers_as_answer
from fes_mpi.mcmc.ensemble import Ensemble
from fes_mpi.mcmc.informed.smoother.members import Smoother
from fes_mpi.mcmc.informed.thrift.answer import answer_of
from fes_mpi.mcmc.informed.tuning import InformedState
from fes_mpi.model.batch import Batch


def best_answer(ensemble: Ensemble, state: InformedState, *, tempered: bool) -> Answer | None:
    """Return on the first rank the surrogate's draws, realisations or the walkers. Collective."""
    tuning, parts = state.tuning, ensemble.peers.collect(state.walkers)
    if not parts:
        return None
    walkers, members, model = Batch.joined(parts), tuning.members, tuning.standby
    # Only tempering on the solver itself leaves the walkers at a known power.
    is_settled = state.warm or (not tuning.learning and (tempered or tuning.search.phase > 0))
    best = walkers_as_answer(walkers, tuning.power.beta * is_settled)
    solved = members.calls.rows(np.isfinite(members.calls.log_likelihood)) if members else walkers
    if members and members.perturbations and len(solved) > 1:
        calls, errors = Smoother(ensemble.problem).realisations(tuning.calls, members)
        needed = math.ceil(min(errors.mean, 1) ** -2 * _CALLS_PER_DRAW / len(walkers))
        best = min(Answer("realisations", *errors, 0, 1, needed, [calls]), best, key=_error)
    if model and (model.is_adequate or model.error_over_sd < _error(best)):
        with contextlib.suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
            rng = ensemble.random.shared("answer", state.iteration)
            drawn = answer_of(model, ensemble.problem, tuning.leading, walkers, rng)
            # Points near the posterior cannot show that the model's own draws weigh peaks wrongly.
            if _error(drawn) <= _error(best) or not math.isfinite(drawn.mean_error):
                return drawn._replace(solved=solved if len(solved) else walkers)
    return best


_CALLS_PER_DRAW = 100  # of an exact chain, where the surrogate is poor


def _error(answer: Answer) -> float:
    return max(answer.mean_error, answer.output_error)
