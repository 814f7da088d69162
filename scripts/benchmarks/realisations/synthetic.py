"""Problems whose data come from a known draw of the prior."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

import fes_mpi as fes
from fes_mpi.core.arrays import Floats, Parameters
from fes_mpi.model.space import Space


class Synthetic(NamedTuple):
    """A problem, and the parameters behind its data."""

    problem: fes.Problem
    truth: Parameters


def from_the_prior(
    priors: dict[str, Any],
    forward: Callable[[Parameters], Floats],
    forecasts: Sequence[str],
    noise_sd: float,
    seed: int,
) -> Synthetic:
    """Return the problem of a solver whose last outputs are the forecasts, one number each."""
    # A stream of its own, or a method with the same seed would start at the truth.
    space, rng = Space(priors), np.random.default_rng([seed, 1, 1])
    drawn = space.to_physical(rng.standard_normal((1, space.size)))
    truth = {name: values[0] for name, values in drawn.items()}
    noise = fes.GaussianNoise(rng.normal(forward(truth)[: -len(forecasts)], noise_sd), noise_sd)
    return Synthetic(fes.Problem(priors, forward, noise, forecasts=forecasts), truth)
