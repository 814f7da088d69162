"""IATs from many short chains that start in equilibrium.

The paper runs for 100 IATs. Here the exact posterior mean is known, so subtracting it costs no
bias, and the walkers' autocovariances can be pooled even if each walker covers only a few IATs.
"""

from dataclasses import dataclass

import numpy as np

from fes_mpi.analysis.autocorrelation import autocovariance, geyer_sum
from fes_mpi.core.arrays import Floats

RESOLVED_LENGTH = 5  # IATs in a run, so that the lags summed span five decay times
RESOLVED_ERROR = 1 / 3
RESAMPLES = 400


@dataclass(frozen=True)
class Estimate:
    """An IAT with its standard error, a 95% lower bound, and the autocorrelation at `lags`."""

    tau: float
    error: float
    lower_bound: float
    resolved: bool
    lags: Floats
    correlation: Floats


def estimate(series: Floats, mean: float, spacing: float) -> Estimate:
    """Estimate the IAT of a stationary (draw, walker) series, in the units of `spacing`.

    Only lags up to half the run are summed. The samplers' autocorrelations are positive, so a sum
    that ends too early is a lower bound. The error comes from resampling whole walkers.
    """
    draws, walkers = series.shape
    lags = np.arange(draws // 2)
    covariances = np.array([autocovariance(track[:, None], mean)[lags] for track in series.T])
    covariances *= draws / (draws - lags)

    def integrated(covariance: Floats) -> float:
        return spacing * geyer_sum(covariance)[0] / covariance[0]

    pooled = covariances.mean(axis=0)
    tau = integrated(pooled)
    counts = np.random.default_rng(0).multinomial(walkers, [1 / walkers] * walkers, RESAMPLES)
    resampled = [integrated(covariance) for covariance in counts @ covariances]
    error = float(np.std(resampled))
    return Estimate(
        tau=tau,
        error=error,
        lower_bound=float(np.quantile(resampled, 0.05)),
        resolved=draws * spacing >= RESOLVED_LENGTH * tau and error <= RESOLVED_ERROR * tau,
        lags=spacing * lags,
        correlation=pooled / pooled[0],
    )
