"""The layout of a walker: all parameters as one standard normal vector."""

import re
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from fes_mpi.core.arrays import Floats, Integers, NamedArrays, Parameters
from fes_mpi.core.errors import InputError, did_you_mean
from fes_mpi.priors import GaussianField, ScalarPrior

# Names become file names and HDF5 paths.
_NAME = re.compile(r"\w[\w.+-]{0,99}")


class Space:
    """Maps coordinates z, the scalars first and then each field, to physical parameters."""

    def __init__(self, parameters: Mapping[str, Any]) -> None:
        if not isinstance(parameters, Mapping) or not parameters:
            raise InputError("parameters must be a dict of at least one name and its prior.")
        self.priors: dict[str, GaussianField | ScalarPrior] = {}
        for name, prior in parameters.items():
            if not isinstance(name, str) or not _NAME.fullmatch(name):
                raise InputError(
                    f"The parameter name {name!r} cannot name a file. Use letters, digits and "
                    "underscores, and after the first character also '.', '+' or '-'."
                )
            ready = isinstance(prior, GaussianField | ScalarPrior)
            self.priors[name] = prior if ready else ScalarPrior(prior, name)
        self.fields = {n: p for n, p in self.priors.items() if isinstance(p, GaussianField)}
        self.scalars = [name for name in self.priors if name not in self.fields]

    @cached_property
    def slices(self) -> dict[str, slice]:
        """Where each parameter's coordinates lie in z."""
        slices, start = {}, 0
        for name in [*self.scalars, *self.fields]:
            slices[name] = slice(start, start + self.priors[name].size)
            start = slices[name].stop
        return slices

    @cached_property
    def size(self) -> int:
        """The number of coordinates."""
        return sum(prior.size for prior in self.priors.values())

    def block(self, modes: int) -> Integers:
        """The indices of all scalars and of the first `modes` coefficients of each field."""
        indices = list(range(len(self.scalars)))
        for name in self.fields:
            indices += range(self.size)[self.slices[name]][:modes]
        return np.array(indices, dtype=np.int64)

    def to_physical(self, z: Floats) -> Parameters:
        """Map coordinates (n, size) to a batch of parameters, each (n, *shape)."""
        return {n: prior.to_physical(z[:, self.slices[n]]) for n, prior in self.priors.items()}

    def to_coordinates(self, batch: Parameters) -> Floats:
        """Map a batch of parameters, each (n, *shape), to coordinates (n, size)."""
        self.check_names(batch)
        if missing := [name for name in self.priors if name not in batch]:
            raise InputError(f"No values for {', '.join(missing)}. Give every parameter.")
        parts = [self.priors[name].to_coordinates(batch[name]) for name in self.slices]
        return np.concatenate(parts, axis=1)

    def check_names(self, names: Any) -> None:
        """Refuse any of `names` that is no parameter."""
        for name in names:
            if name not in self.priors:
                hint = did_you_mean(str(name), self.priors)
                raise InputError(f"There is no parameter {name!r}. {hint}")

    def with_arrays(self, arrays: Mapping[str, NamedArrays]) -> "Space":
        """The same space, with each field on its stored basis."""
        fields = {name: field.with_arrays(arrays[name]) for name, field in self.fields.items()}
        return Space({**self.priors, **fields})
