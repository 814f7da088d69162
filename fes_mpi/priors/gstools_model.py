"""A covariance model of GSTools as a kernel. The model's own methods apply its conventions."""

import copy
import sys
from functools import partial
from typing import Any

import numpy as np

from fes_mpi.core.arrays import Floats
from fes_mpi.core.errors import InputError
from fes_mpi.priors.kernel_sums import coincide
from fes_mpi.priors.kernels import FunctionKernel, Kernel


def is_gstools_model(given: Any) -> bool:
    """Tell a model, or its class, without importing GSTools: whoever made one has done so."""
    base = getattr(sys.modules.get("gstools"), "CovModel", ())
    return issubclass(given if isinstance(given, type) else type(given), base)


def gstools_kernel(model: Any, dimension: int, sd: float) -> Kernel:
    """Return the model's covariance with its nugget, times sd squared."""
    if isinstance(model, type):
        raise InputError(
            f"The kernel is a class. Give a model, such as {model.__name__}(dim={dimension}, "
            "var=1, len_scale=10)."
        )
    if model.field_dim != dimension:
        remedy = (
            "Its points are latitude and longitude in degrees, and then time if it is temporal."
            if model.latlon
            else f"Build it with dim={dimension}, which counts time if it is temporal."
        )
        raise InputError(
            f"The GSTools model is {model.field_dim}-D, but the field is {dimension}-D. {remedy}"
        )
    model = copy.deepcopy(model)  # Fitting a variogram changes a model in place.
    lengths = _lengths(model)
    kernel = FunctionKernel(partial(_covariance, model, lengths), dimension, sd)
    kernel.lengths = lengths
    return kernel


def _lengths(model: Any) -> Floats:
    """Return the model's length in the direction of each coordinate. A pure nugget has none."""
    steps = model.isometrize(np.eye(model.field_dim)) - model.isometrize(np.zeros(model.field_dim))
    return (model.len_scale or 1.0) / np.linalg.norm(steps, axis=0)


def _covariance(model: Any, lengths: Floats, x: Floats, y: Floats) -> Floats:
    from scipy.spatial.distance import cdist

    # Shifting keeps the digits of map coordinates, but would move points on a sphere.
    origin = 0 if model.latlon else y[0]
    distances = cdist(model.isometrize((x - origin).T).T, model.isometrize((y - origin).T).T)
    apart = model.covariance(distances.ravel()).reshape(distances.shape)
    return np.where(coincide(x, y, lengths), model.sill, apart)
