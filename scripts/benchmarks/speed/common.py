"""What the sampler's benchmarks share."""

import numpy as np
from scipy import stats

import fes_mpi as fes

COORDINATES = 11


def log_density(x: np.ndarray) -> float:
    """A log-likelihood that costs next to nothing."""
    return -0.5 * np.dot(x, x)


def cheap_problem() -> fes.Problem:
    """A field of 10 coefficients and a scalar, behind a plain Python function."""
    field = fes.GaussianField.from_covariance(np.diag(np.linspace(1, 0.1, COORDINATES - 1)))
    priors = {"u": field, "c": stats.uniform(0, 1)}
    return fes.Problem(priors, log_likelihood=lambda p: log_density(p["u"]))


def show(label: str, value: float) -> None:
    print(f"  {label:<58} {value:>9.3g}", flush=True)
