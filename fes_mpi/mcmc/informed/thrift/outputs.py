"""A model of the outputs that the surrogate lacks: forecasts, and data that it does not read."""

from dataclasses import replace

import numpy as np

from fes_mpi.core.arrays import Floats, Integers
from fes_mpi.mcmc.informed.surrogate.gauged import OtherOutputs
from fes_mpi.mcmc.informed.surrogate.trainer import FEWEST_CALLS, Trainer, Walkers
from fes_mpi.mcmc.informed.thrift.widening import errors_at
from fes_mpi.mcmc.informed.training_set import TrainingSet
from fes_mpi.model.batch import Batch
from fes_mpi.model.likelihoods import Likelihood
from fes_mpi.model.problem import Problem

_TRAININGS = 2
_SIZE = 10.0  # of all outputs' sds together, in noise levels, which sets what error is negligible


def fitted_outputs(
    problem: Problem, training: TrainingSet, calls: Batch, unseen: int, rng: np.random.Generator
) -> tuple[OtherOutputs | None, float]:
    """Fit calls with leading coordinates, but for the last `unseen`, which lie on the posterior.

    Return the model, if any is needed, and its root mean square error there over the outputs' sds.
    """
    columns, noise = _other_columns(problem, calls), training.noise
    if not len(columns):
        return None, 0.0
    is_unseen = (np.arange(len(calls)) >= len(calls) - unseen)[
        usable := training.whitened(calls)[1]
    ]
    x, values = calls.z[usable].astype(float), _joined(calls)[np.ix_(usable, columns)]
    gaps = np.isnan(values[is_unseen])
    # An output that the solver never gives stays NaN. The model cannot say where else it does not.
    given = ~gaps.all(axis=0)
    if gaps[:, given].any():
        return None, np.inf
    columns, values = columns[given], values[:, given]
    centre, sds = values[is_unseen].mean(axis=0), values[is_unseen].std(axis=0)
    sds[np.ptp(values[is_unseen], axis=0) == 0] = 0
    if not sds.any():
        return OtherOutputs(columns, centre, sds), 0.0
    scale = sds * np.sqrt(np.count_nonzero(sds)) / (_SIZE * noise.usual_level(x[is_unseen]))
    targets = (values - centre) / np.where(sds > 0, scale, np.inf)
    rows = np.hstack([noise.inputs(x), targets], dtype=np.float32)
    seen = rows[~is_unseen & np.isfinite(rows).all(axis=1)]
    if len(seen) < FEWEST_CALLS:
        return None, np.inf
    trainer, model = Trainer(problem.space, training.layout, noise), None
    walkers = Walkers(x[is_unseen], 1.0, len(seen), max(len(seen) // 2, unseen), 0.0, len(seen))
    for _ in range(_TRAININGS):
        model = trainer.fitted(model, {"all": seen}, walkers, rng, refit=True)
    assert model is not None
    errors = errors_at(model, *np.hsplit(rows[is_unseen], [x.shape[1]])) * scale
    relative = np.square(errors[:, sds > 0] / sds[sds > 0]).mean()
    return OtherOutputs(columns, centre, scale, model), float(np.sqrt(relative))


def completed(batch: Batch, inputs: Floats, others: OtherOutputs) -> Batch:
    """Return points with the other outputs too, given the model's `inputs` there."""
    outputs, values = _joined(batch), np.zeros((len(batch), len(others.columns)))
    if others.model:
        values = -errors_at(others.model, inputs.astype(np.float32), values.astype(np.float32))
    outputs[:, others.columns] = others.centre + values * others.scale
    predictions, forecasts = np.hsplit(outputs, [batch.predictions.shape[1]])
    return replace(batch, predictions=predictions, forecasts=forecasts)


def _other_columns(problem: Problem, calls: Batch) -> Integers:
    """The surrogate's own prediction of a limit stops at that limit."""
    assert isinstance(problem.likelihood, Likelihood)
    modelled = np.flatnonzero(problem.likelihood.observed)[problem.likelihood.sides == 0]
    return np.setdiff1d(np.arange(sum(calls.widths)), modelled)


def _joined(calls: Batch) -> Floats:
    return np.hstack([calls.predictions, calls.forecasts])
