"""Whether two sets of answers at the same points agree."""

from typing import NamedTuple

import numpy as np

from fes_mpi.core.arrays import Floats
from fes_mpi.model.batch import Batch
from fes_mpi.model.likelihoods import Likelihood
from fes_mpi.model.problem import Problem


class Tolerance(NamedTuple):
    """A prediction may differ by this share of its size, but by no more of its noise."""

    of_size: float
    of_noise: float


#: What another CPU or thread count does to a solve that loses up to six digits.
ROUNDING = Tolerance(1e-10, 1e-3)
#: Too little to show in a posterior.
HARMLESS = Tolerance(1e-6, 1e-2)
_SINGLE_PRECISION = 1e-5
# A log-likelihood magnifies the rounding of predictions, also where it is near zero itself.
_LEAST_LOG_LIKELIHOOD = 100.0


class Gap(NamedTuple):
    """The largest difference, in multiples of the tolerance, and in words."""

    size: float = 0.0
    words: str = ""


def largest_gap(problem: Problem, then: Batch, now: Batch, tolerance: Tolerance = ROUNDING) -> Gap:
    """Compare the rows that have a finite likelihood in both batches."""
    both = np.isfinite(then.log_likelihood) & np.isfinite(now.log_likelihood)
    if not both.any():
        return Gap()
    then, now = then.map(lambda rows: rows[both]), now.map(lambda rows: rows[both])
    columns = np.arange(then.predictions.shape[1])
    noise = problem.likelihood if isinstance(problem.likelihood, Likelihood) else None
    if noise:
        columns = columns[noise.observed]
    old, new = (
        np.column_stack([batch.log_likelihood, batch.predictions[:, columns]])
        for batch in (then, now)
    )
    share = tolerance.of_size
    outputs = slice(1, None) if columns.size else slice(None)
    if _is_single(old[:, outputs]) and _is_single(new[:, outputs]):
        share = max(share, _SINGLE_PRECISION)
    allowed = np.empty_like(old)
    allowed[:, 0] = share * (np.abs(old[:, 0]) + _LEAST_LOG_LIKELIHOOD)
    if noise:
        # Each by its own size and noise, as data may mix units of any size.
        scales = noise.scales(problem.space.to_physical(then.z))
        sizes = np.maximum(np.abs(old[:, 1:]), scales)
        allowed[:, 1:] = np.minimum(share * sizes, tolerance.of_noise * scales)
        allowed[(old[:, 1:] != new[:, 1:]).any(axis=1), 0] = np.inf
    else:
        allowed[:, 1:] = share * (np.abs(old[:, 1:]).max(initial=0) or 1.0)
    gaps = np.abs(new - old) / allowed
    row, column = np.unravel_index(gaps.argmax(), gaps.shape)
    what = f"prediction {columns[column - 1] + 1}" if column else "the log-likelihood"
    words = f"{what} was {float(old[row, column])!r} and is now {float(new[row, column])!r}"
    return max(Gap(float(gaps[row, column]), words), _forecast_gap(then, now, share))


def _forecast_gap(then: Batch, now: Batch, share: float) -> Gap:
    old, new = then.forecasts, now.forecasts
    if not old.size or old.shape != new.shape:
        return Gap()
    # No noise says how much matters. One that is near zero is measured by the other outputs.
    sizes = np.abs(np.nan_to_num(old)).max(axis=0)
    largest = max(sizes.max(), np.abs(np.nan_to_num(then.predictions)).max(initial=0)) or 1.0
    allowed = max(share, HARMLESS.of_size) * np.maximum(sizes, HARMLESS.of_size * largest)
    gaps = np.nan_to_num(np.abs(new - old) / allowed)
    gaps[np.isnan(old) != np.isnan(new)] = np.inf
    worst = np.unravel_index(gaps.argmax(), gaps.shape)
    words = f"a forecast was {float(old[worst])!r} and is now {float(new[worst])!r}"
    return Gap(float(gaps[worst]), words)


def _is_single(values: Floats) -> bool:
    with np.errstate(over="ignore"):
        return bool((values.astype(np.float32) == values).all())
