"""Delayed acceptance (Christen and Fox, 2005): the coarse solver rejects proposals first."""

import math
from typing import NamedTuple

import numpy as np

from fes_mpi.core.arrays import Floats, Integers
from fes_mpi.core.errors import InputError
from fes_mpi.mcmc.ensemble import Candidates, Ensemble, Outcome
from fes_mpi.mcmc.moves.accept import log_ratio_of
from fes_mpi.mcmc.state import AnyState
from fes_mpi.model.batch import Batch
from fes_mpi.model.likelihoods import Likelihood


class Trial(NamedTuple):
    """Proposals that both solvers have answered, whatever the screen said.

    Attributes
    ----------
    walkers : (n,)
    chances : (n, 3)
        Of acceptance without the screen, of passing it, and of acceptance with it.
    pairs : (n, coordinates + outputs)
        The leading coordinates, and fine minus coarse; NaN where either failed.
    """

    move: str
    walkers: Integers
    chances: Floats
    pairs: Floats


def check_same_size(coarse: int, fine: int) -> None:
    """Refuse different numbers of predictions, which a user's own likelihood may not notice."""
    if coarse != fine:
        raise InputError(
            f"The coarse solver returned {coarse} predictions, and the fine one {fine}. They must "
            "predict the same things."
        )


def first_stage(log_ratio: Floats, bound: float) -> Floats:
    """Return the first stage's log ratio, from the coarse one, which is NaN after a failure.

    It stays antisymmetric in the two points. With the bound (Banterle et al., 2019), a wrong coarse
    solver bars no way.
    """
    return np.clip(np.nan_to_num(log_ratio), -bound, bound)


def both_stages(first: Floats, whole: Floats) -> Floats:
    """Return the log chance of acceptance. The second stage has the rest of the true log ratio."""
    return np.minimum(first, 0) + np.minimum(whole - first, 0)


class Screen:
    """Judges proposals in two stages, which together preserve the fine solver's posterior.

    Parameters
    ----------
    leading
        Where the coordinates of the bias lie in z.
    is_trial
        Call the fine solver on all proposals, and keep the `trials`.
    """

    def __init__(self, ensemble: Ensemble, leading: Integers, *, is_trial: bool) -> None:
        assert ensemble.problem.coarse is not None
        self._ensemble, self._leading, self._is_trial = ensemble, leading, is_trial
        self._bound = -math.log(ensemble.problem.coarse.cost)
        # A user's own likelihood may not stand predictions that no solver has made.
        self._corrects_predictions = isinstance(ensemble.problem.likelihood, Likelihood)
        self.trials: list[Trial] = []

    def __call__(self, state: AnyState, candidates: Candidates) -> Outcome:
        """See `Ensemble.judge`."""
        move, proposal, rows, beta, uniforms = candidates
        # The walkers' coarse answers are never kept, so none can be out of date.
        _, here = self._coarse(state, state.z[rows])
        outputs, there = self._coarse(state, proposal.z)
        first = first_stage(beta * (there - here) + proposal.log_ratio, self._bound)
        levels = np.log1p(-uniforms)
        called = (levels < first) | self._is_trial
        answers = self._ensemble.evaluate(state, proposal.z[called])
        proposed = Batch.unanswered(proposal.z, *answers.widths)
        proposed.put(called, answers)
        current = state.walkers.log_likelihood[rows]
        whole = log_ratio_of(proposal, proposed.log_likelihood, current, beta)
        both = both_stages(first, whole)
        if not self._is_trial:
            return Outcome(proposed, levels < both)
        chances = np.exp(np.minimum(np.column_stack([whole, first, both]), 0))
        differences = self._outputs(proposed) - outputs
        pairs = np.hstack([proposal.z.take(self._leading, axis=1), differences])
        self.trials.append(Trial(move, self._ensemble.peers.ids[rows], chances, pairs))
        return Outcome(proposed, levels < whole)

    def _coarse(self, state: AnyState, z: Floats) -> tuple[Floats, Floats]:
        """Return the plain outputs, and the corrected log-likelihood. NaN marks a failure."""
        answers, fine = self._ensemble.evaluate_coarse(state, z), self._ensemble.evaluator
        answered, values = np.isfinite(answers.log_likelihood), answers.log_likelihood
        slopes, predictions = state.coarse.slopes, answers.predictions[answered]
        bias = np.zeros((len(z), 1))
        if slopes is not None:
            bias = slopes[0] + np.vecmat(z.take(self._leading, axis=1), slopes[1:])
        if fine.problem.likelihood is not None and answered.any():
            check_same_size(predictions.shape[1], fine.prediction_size)
            if self._corrects_predictions:
                predictions = predictions + bias[answered]
            values[answered] = fine.log_likelihood(z[answered], predictions)
        outputs = self._outputs(answers)
        values = np.where(np.isfinite(values), values, np.nan)
        return outputs, values if self._corrects_predictions else values + bias[:, 0]

    def _outputs(self, answers: Batch) -> Floats:
        """What the bias is that of."""
        values = answers.log_likelihood[:, np.newaxis]
        outputs = np.nan_to_num(answers.predictions) if self._corrects_predictions else values
        return np.where(np.isfinite(values), outputs, np.nan)
