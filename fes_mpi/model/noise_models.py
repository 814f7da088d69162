"""The noise models, by the names that configs and stored runs know them by."""

from collections.abc import Callable
from typing import Any

import numpy as np

from fes_mpi.core.arrays import Definition
from fes_mpi.model.correlated_noise import CorrelatedNoise
from fes_mpi.model.likelihoods import GaussianNoise, Likelihood, StudentTNoise
from fes_mpi.model.lognormal_noise import LogNormalNoise
from fes_mpi.model.noise_scales import restored_scales
from fes_mpi.model.poisson import PoissonNoise
from fes_mpi.model.relative_noise import RelativeNoise

NOISES: dict[str, Callable[..., Likelihood]] = {
    "gaussian": GaussianNoise,
    "student-t": StudentTNoise,
    "correlated": CorrelatedNoise,
    "relative": RelativeNoise,
    "log-normal": LogNormalNoise,
    "poisson": PoissonNoise,
}
#: Their arguments that give a size.
SIZES = ("sd", "scale", "share", "floor")
_LIMITS = np.array(["none", "upper", "lower"])


def restored_noise(stored: Definition) -> Likelihood:
    """Return the noise model that has this definition, of its present data alone."""
    data = np.asarray(stored["data"])
    data, kind = data[~np.isnan(data)], NOISES[str(stored["noise"])]
    if kind is CorrelatedNoise:
        return CorrelatedNoise.restored(stored, data)
    arguments: dict[str, Any] = {key: stored[key] for key in ("covariance", "dof") if key in stored}
    arguments |= {label: restored_scales(stored, label) for label in SIZES if label in stored}
    if "limits" in stored:
        arguments["limits"] = _LIMITS[np.asarray(stored["limits"], int)].tolist()
    return kind(data, **arguments)
