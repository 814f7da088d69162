"""Measuring a surrogate's error on the latest chunk of calls, which it had not seen."""

import numpy as np

from fes_mpi.core.arrays import Floats, NamedArrays
from fes_mpi.mcmc.informed.rounds import ROUND_CALLS
from fes_mpi.mcmc.informed.surrogate.gauged import TRAIL_ROUNDS, Gauged
from fes_mpi.mcmc.informed.surrogate.smooth_noise import SmoothNoise
from fes_mpi.mcmc.informed.surrogate.trainer import FEWEST_CALLS, Learned, count_of
from fes_mpi.mcmc.informed.thrift.widening import error_covariance, errors_at
from fes_mpi.mcmc.informed.tuning import InformedTuning

_SHAPING_CALLS = 1000  # the latest, whose errors lend the covariance their shape
_FALL = 2  # The error's variance falls as this power of the calls, or faster.


def gauged(
    tuning: InformedTuning,
    trained: Learned | None,
    noise: SmoothNoise,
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
    archive, width, learned = tuning.archive, x.shape[1], trained or tuning.learned
    answered = [name for name, rows in archive.items() if len(rows)]
    if learned is None or not answered:
        return None
    inputs, residuals = np.hsplit(archive[max(answered)], [width])
    attempted = (tuning.learning and tuning.learning.unseen_calls) or len(x)
    basis = learned.model.frame.basis
    unseen = errors_at((tuning.learned or learned).model, inputs, residuals)
    seen = errors_at(learned.model, *np.hsplit(latest(archive, _SHAPING_CALLS), [width]))
    variance = noise.usual_level(x) ** 2
    # Training on the checks has since cut the error's variance.
    left = 1 - len(unseen) / count_of(archive) if trained and tuning.learned else 1.0
    places = inputs[:, noise.coordinates].astype(float)
    true, modelled = (
        noise.slopes(each @ basis, basis, places).value for each in (residuals, residuals - unseen)
    )
    if final and left < 1:
        unseen = unseen - unseen.mean(axis=0)
    return Gauged(
        learned,
        covariance=error_covariance(unseen @ basis / variance**0.5, seen @ basis) * left**_FALL,
        checks=_coordinates(noise, inputs),
        log_ratios=(true - modelled) * left ** (_FALL / 2),
        failed=max(1 - len(archive[max(archive)]) / attempted, 0.0),
        x=x,
        power=power,
        trail=_trail(tuning, noise, *x.shape) if final else None,
    )


def latest(archive: NamedArrays, count: int) -> np.ndarray:
    """Return the latest calls."""
    return np.vstack([rows[-count:] for _, rows in sorted(archive.items())])[-count:]


def _trail(tuning: InformedTuning, noise: SmoothNoise, walkers: int, width: int) -> Floats | None:
    if tuning.thrift is None or tuning.thrift.drawn_from is None:
        return None
    most = TRAIL_ROUNDS * max(walkers, ROUND_CALLS)
    count = min(count_of(tuning.archive) - tuning.thrift.drawn_from, most)
    if count < FEWEST_CALLS:
        return None
    return _coordinates(noise, latest(tuning.archive, count)[:, :width])


def _coordinates(noise: SmoothNoise, inputs: np.ndarray) -> Floats:
    """Invert `SmoothNoise.inputs`."""
    x, centring = inputs.astype(float), noise.centring
    return np.array([centring.at(row).solve(row) for row in x]) if centring else x
