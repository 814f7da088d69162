"""The layout of a walker: all parameters as one standard normal vector."""

import copy
import re
from collections.abc import Collection, Mapping
from functools import cached_property
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from fes_mpi.core.arrays import Floats, Integers, NamedArrays, Parameters
from fes_mpi.core.errors import InputError, did_you_mean
from fes_mpi.model.normal_integral import log_mean_exp
from fes_mpi.priors import ArrayPrior, Prior, as_prior
from fes_mpi.priors.prior import Siblings, joined, needs

# Names become file names and HDF5 paths.
_NAME = re.compile(r"\w[\w.+-]{0,99}")


class Space:
    """Maps coordinates z, the scalars first and then each field, to physical parameters.

    Attributes
    ----------
    fields, scalars, derived
        The sampled arrays, be they fields or vectors; the sampled numbers; and all the rest.
    """

    def __init__(self, parameters: Mapping[str, Any]) -> None:
        if not isinstance(parameters, Mapping) or not parameters:
            raise InputError("parameters must be a dict of at least one name and its prior.")
        given: dict[str, Prior] = {}
        for name, prior in parameters.items():
            if not isinstance(name, str) or not _NAME.fullmatch(name):
                raise InputError(
                    f"The parameter name {name!r} cannot name a file. Use letters, digits and "
                    "underscores, and after the first character also '.', '+' or '-'."
                )
            given[name] = as_prior(prior, name)
        self.priors = dict(Siblings(given))
        self.fields = {n: p for n, p in self.priors.items() if isinstance(p, ArrayPrior)}
        self.derived = [name for name, prior in self.priors.items() if not prior.is_sampled]
        self.scalars = [n for n in self.priors if n not in self.fields and n not in self.derived]
        self.sampled = [*self.scalars, *self.fields]
        if not self.sampled:
            raise InputError("All parameters are constant. Give at least one a distribution.")

    @cached_property
    def slices(self) -> dict[str, slice]:
        """Where each sampled parameter's own coordinates lie in z."""
        slices, start = {}, 0
        for name in self.sampled:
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
        return {name: self.values_of(name, z) for name in self.priors}

    def values_of(self, name: str, z: Floats) -> Floats:
        """Map coordinates (n, size) to one parameter's values (n, *shape)."""
        return self.priors[name].to_physical(self.inputs_of(name, z))

    def inputs_of(self, name: str, z: Floats) -> Floats:
        """The columns of z that a prior takes: its own, and then those that it reads."""
        return joined([z[:, self.slices[n]] for n in needs(name, self.priors[name])], len(z))

    def to_coordinates(self, batch: Parameters) -> Floats:
        """Map a batch of parameters, each (n, *shape), to coordinates (n, size)."""
        self.check_names(batch)
        if missing := [name for name in self.sampled if name not in batch]:
            raise InputError(f"No values for {', '.join(missing)}. Give every parameter.")
        return self.placed(batch, len(np.atleast_1d(batch[self.sampled[0]])))

    def placed(self, batch: Parameters, count: int) -> Floats:
        """Return coordinates (count, size) with some parameters at given values, the rest at 0."""
        z = np.zeros((count, self.size))
        for name in self.sampled:  # The scalars come first, as fields may read them.
            if name in batch:
                z[:, self.slices[name]] = self.priors[name].coordinates_given(
                    batch[name], self.read_by(name, z)
                )
        return z

    def read_by(self, name: str, z: Floats) -> Floats:
        """The columns of z that belong to the parameters that a prior reads."""
        return joined([z[:, self.slices[n]] for n in self.priors[name].reads], len(z))

    @cached_property
    def weighted(self) -> list[str]:
        """The fields whose point values inform their hyperparameters."""
        return [name for name, prior in self.priors.items() if prior.is_weighted]

    @property
    def is_weighted(self) -> bool:
        """Whether `log_weight` is to be added to the log-likelihood."""
        return bool(self.weighted)

    def log_weight(self, z: Floats) -> Floats:
        """Return what the point values say of the hyperparameters at z, (n, at least scalars).

        It is the log of their prior given the point values, over that without them.
        """
        weights = (self.priors[name].log_weight(self.read_by(name, z)) for name in self.weighted)
        return sum(weights, np.zeros(len(z)))

    def check_names(self, names: Any) -> None:
        """Refuse any of `names` that is no sampled parameter."""
        for name in names:
            if name in self.derived:
                raise InputError(f"{name!r} is constant or tied, and takes no value. Leave it out.")
            if name not in self.priors:
                hint = did_you_mean(str(name), self.priors)
                raise InputError(f"There is no parameter {name!r}. {hint}")

    def required(self, read_elsewhere: Collection[str]) -> list[str]:
        """The labels of all that is sampled in vain unless the solver gets it."""
        spared = {*read_elsewhere, *(n for prior in self.priors.values() for n in prior.reads)}
        return [x for n, prior in self.priors.items() if n not in spared for x in prior.inputs(n)]

    def stored_arrays(self) -> dict[str, NamedArrays]:
        """Return what a run computes once for each field, and check its point values."""
        # On copies, which do not keep the bases that a node is about to share.
        arrays = {name: copy.copy(field).stored_arrays() for name, field in self.fields.items()}
        if self.weighted:
            space = self.with_arrays(arrays)
            read = {self.slices[n].start for name in self.weighted for n in self.priors[name].reads}
            with threadpool_limits(1):
                log_mean, best = log_mean_exp(space.log_weight, sorted(read), len(self.scalars))
                for name in self.weighted:
                    space.priors[name].check_weight(space.read_by(name, best[np.newaxis])[0])
            arrays[self.weighted[0]]["known_evidence"] = np.array([log_mean])
        return arrays

    def with_arrays(self, arrays: Mapping[str, NamedArrays]) -> "Space":
        """The same space, with each field on its stored basis."""
        fields = {name: field.with_arrays(arrays[name]) for name, field in self.fields.items()}
        return Space({**self.priors, **fields})
