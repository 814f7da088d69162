"""Measuring a surrogate's error on the latest calls, which it had not seen."""

import numpy as np

from fes_mpi.core.arrays import Floats
from fes_mpi.mcmc.informed.rounds import ROUND_CALLS
from fes_mpi.mcmc.informed.surrogate.gauged import TRAIL_ROUNDS, Gauged
from fes_mpi.mcmc.informed.surrogate.trainer import FEWEST_CALLS, Learned
from fes_mpi.mcmc.informed.thrift.widening import error_covariance, errors_at
from fes_mpi.mcmc.informed.training_set import TrainingSet
from fes_mpi.mcmc.informed.tuning import InformedTuning

_SHAPING_CALLS = 1000  # the latest, whose errors lend the covariance their shape
_FALL = 2  # The error's variance falls as this power of the calls, or faster.


def gauged(
    tuning: InformedTuning,
    trained: Learned | None,
    training: TrainingSet,
    unseen_calls: int,
    x: Floats,
    power: float,
    *,
    final: bool,
) -> Gauged | None:
    """Return the tuning's surrogate with its error, or the one since `trained` on all its calls.

    The `final` error leaves out what the checks have in common, which training on them removes.
    Before that it counts, since it keeps calls from following a model that is still moving.
    `x` and `power` are those of `Gauged`.
    """
    record, noise, width = tuning.calls, training.noise, x.shape[1]
    if tuning.learned is None or not record.lots:
        return None
    checks, learned = training.latest(record, unseen_calls), trained or tuning.learned
    inputs, residuals = np.hsplit(training.rows(checks), [width])
    if len(inputs) < 2:
        return None
    basis, unseen = learned.model.frame.basis, errors_at(tuning.learned.model, inputs, residuals)
    shaping = training.rows(training.latest(record, _SHAPING_CALLS))
    seen = errors_at(learned.model, *np.hsplit(shaping, [width]))
    variance = noise.usual_level(x) ** 2
    # Training on the checks has since cut the error's variance.
    left = (1 - len(unseen) / record.made if trained else 1.0) ** _FALL
    places = inputs[:, noise.coordinates].astype(float)
    true, modelled = (
        noise.slopes(each @ basis, basis, places).value for each in (residuals, residuals - unseen)
    )
    if final and trained:
        unseen = unseen - unseen.mean(axis=0)
    squares, spreads = left * np.square(unseen).mean(axis=0), residuals.var(axis=0, dtype=float)
    # Under the posterior no datum varies by more than its noise, however wide the checks lie.
    relative = squares / np.clip(spreads, 1e-4 * variance, variance + squares)
    return Gauged(
        learned,
        covariance=error_covariance(unseen @ basis / variance**0.5, seen @ basis) * left,
        checks=noise.coordinates_of(inputs),
        log_ratios=(true - modelled) * left**0.5,
        failed=1 - len(inputs) / len(checks),
        x=x,
        power=power,
        trail=_trail(tuning, training, len(x)) if final else None,
        excess=float(np.median(np.square(unseen).mean(axis=1))) * left / variance,
        relative_error=float(np.sqrt(relative.mean())),
    )


def _trail(tuning: InformedTuning, training: TrainingSet, walkers: int) -> Floats | None:
    if tuning.thrift is None or tuning.thrift.drawn_from is None:
        return None
    most = TRAIL_ROUNDS * max(walkers, ROUND_CALLS)
    count = min(tuning.calls.made - tuning.thrift.drawn_from, most)
    if count < FEWEST_CALLS:
        return None
    calls = training.latest(tuning.calls, count)
    return calls.z[np.isfinite(calls.log_likelihood)].astype(float)
