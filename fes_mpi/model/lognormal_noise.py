"""Noise that multiplies positive predictions."""

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from fes_mpi.core.arrays import Definition, Floats
from fes_mpi.core.errors import InputError
from fes_mpi.model.likelihoods import Likelihood
from fes_mpi.model.noise_laws import Normal
from fes_mpi.model.observations import Observations

_LARGEST_LOG = 700


class LogNormalNoise(Likelihood):
    """Independent Gaussian noise on the logarithms. A prediction is its datum's median.

    A prediction that is not positive has a likelihood of zero.

    Parameters
    ----------
    data
        The positive observations, shape (m,). A NaN or masked one is left out.
    sd
        That of the natural logarithm, given as for `GaussianNoise`: 0.1 is about 10%.
    names, groups, times, coordinates, weights, limits
        As for `GaussianNoise`.
    """

    law = Normal()

    def __init__(
        self,
        data: ArrayLike,
        sd: ArrayLike | str | Mapping[str, float | str] | None = None,
        *,
        names: Sequence[str] | None = None,
        groups: Sequence[str] | None = None,
        times: ArrayLike | None = None,
        coordinates: ArrayLike | None = None,
        weights: ArrayLike | None = None,
        limits: Sequence[str] | None = None,
    ) -> None:
        described = names, groups, times, coordinates, sd, weights, limits
        super().__init__(Observations.checked(data, *described), weights, limits)
        if len(wrong := np.flatnonzero(self.data <= 0)):
            which, value = self.observations.name(wrong[0]), self.data[wrong[0]]
            raise InputError(
                f"Log-normal noise gives only positive data, but {which} is {value:g}. Give a "
                'value below detection as that limit, with "upper" in limits; or leave it out; or '
                "use RelativeNoise with a floor."
            )
        self._noise, self._logs = self._independent(sd, "sd"), np.log(self.data)

    def definition(self) -> Definition:
        """Return the inputs that define this likelihood."""
        return {"noise": "log-normal", "data": self.data, **self._shared_definition()}

    def deviations(self, predictions: Floats) -> Floats:
        """See `Likelihood`."""
        with np.errstate(divide="ignore"):
            return np.log(np.maximum(predictions, 0, order="C")) - self._logs

    def predictions_at(self, deviations: Floats) -> Floats:
        """See `Likelihood`."""
        return np.exp(np.clip(self._logs + deviations, -_LARGEST_LOG, _LARGEST_LOG))

    @property
    def _log_jacobians(self) -> Floats:
        return -self._logs[self.observed]
