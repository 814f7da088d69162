"""Gaussian noise whose size grows with the prediction."""

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from fes_mpi.core.arrays import Definition, Floats, Parameters
from fes_mpi.core.errors import InputError
from fes_mpi.model.likelihoods import Likelihood
from fes_mpi.model.noise_laws import Normal
from fes_mpi.model.noise_scales import KNOWN, Independent, NoiseScales, independent_scales
from fes_mpi.model.observations import Observations

# Of the sd at the datum. Without a floor, a prediction of zero would have no finite slope.
_LEAST_SD = 1e-3


class RelativeNoise(Likelihood):
    """Independent Gaussian noise whose sd is ``floor + share * abs(prediction)``.

    Parameters
    ----------
    data
        The observations, shape (m,). A NaN or masked one is left out.
    share, floor
        Each is given as `sd` of `GaussianNoise`, and may be 0. A share of 0.05 is 5%.
    names, groups, times, coordinates, weights, limits
        As for `GaussianNoise`. Weights divide both parts.
    """

    law, is_plain = Normal(), False
    _noise: "_Sizes"

    def __init__(
        self,
        data: ArrayLike,
        share: ArrayLike | str | Mapping[str, float | str],
        *,
        floor: ArrayLike | str | Mapping[str, float | str] = 0.0,
        names: Sequence[str] | None = None,
        groups: Sequence[str] | None = None,
        times: ArrayLike | None = None,
        coordinates: ArrayLike | None = None,
        weights: ArrayLike | None = None,
        limits: Sequence[str] | None = None,
    ) -> None:
        described = names, groups, times, coordinates, share, floor, weights, limits
        super().__init__(Observations.checked(data, *described), weights, limits)
        given = self.observations, self.observed, self._weights
        self._noise = _Sizes(
            independent_scales(floor, "floor", *given, may_be_zero=True),
            independent_scales(share, "share", *given, may_be_zero=True),
            self.data[self.observed],
        )
        sizes = self.scales(dict.fromkeys(self.scalar_names, 1.0))
        if len(exact := np.flatnonzero(self.observed)[sizes == 0]):
            raise InputError(
                f"{self.observations.name(exact[0])} is {self.data[exact[0]]:g}, and would have no "
                "noise where it is fitted. Give it a floor above 0, or leave it out."
            )

    def definition(self) -> Definition:
        """Return the inputs that define this likelihood."""
        return {"noise": "relative", "data": self.data, **self._shared_definition()}

    def __call__(self, predictions: Floats, parameters: Parameters) -> Floats:
        """See `Likelihood`."""
        with np.errstate(all="ignore"):
            return np.fmax(self.log_densities(predictions, parameters).sum(axis=-1), -np.inf)

    def slopes(self, deviations: Floats, parameters: Parameters) -> tuple[Floats, Floats]:
        """See `Likelihood`."""
        floor, share = map(np.abs, self._noise.parts(parameters))
        data = self._noise.data
        predictions, least = data + deviations, _LEAST_SD * (floor + share * np.abs(data))
        sds = np.maximum(floor + share * np.abs(predictions), least)
        scores, growth = deviations / sds, share * np.sign(predictions) * (sds > least)
        values = self._log_peak - self.law.misfit(scores) - np.log(sds).sum(axis=-1)
        return values, ((scores * scores - 1) * growth - scores) / sds

    def log_densities(self, predictions: Floats, parameters: Parameters) -> Floats:
        """See `Likelihood`."""
        deviations = self._present(self.deviations(predictions))
        sds = self._noise.at(deviations, parameters)
        return self.law.log_peak - np.square(deviations / sds) / 2 - np.log(sds)

    def normal_scores(self, predictions: Floats, parameters: Parameters) -> Floats:
        """See `Likelihood`."""
        deviations = self._present(self.deviations(predictions))
        return -deviations / self._noise.at(deviations, parameters)

    def drawn(
        self, predictions: Floats, parameters: Parameters, rng: np.random.Generator
    ) -> Floats:
        """See `Likelihood`."""
        sds = self._noise.at(self.deviations(predictions)[:, self.observed], parameters)
        data = np.where(self.observed, predictions, np.nan)
        data[:, self.observed] += sds * rng.standard_normal(sds.shape)
        return data


class _Sizes(Independent):
    """The noise's. Its `scales` are those at predictions that equal the present `data`."""

    def __init__(self, floor: NoiseScales, share: NoiseScales, data: Floats) -> None:
        self._parts, self.data = (floor, share), data
        self.names = tuple(dict.fromkeys((*floor.names, *share.names)))
        self.definition = floor.definition | share.definition
        self.level_of = np.full(len(data), KNOWN)
        ones = dict.fromkeys(self.names, 1.0)
        for index, name in enumerate(self.names):
            # It is a level if the noise that it adds to has no other part.
            rest = sum(self.parts(ones | {name: 0.0})) + np.zeros(len(data))
            if not rest[is_own := sum(self.parts(ones)) != rest].any():
                self.level_of[is_own] = index

    def parts(self, parameters: Parameters) -> list[Floats]:
        return [part.scales(parameters) for part in self._parts]

    def at(self, deviations: Floats | float, parameters: Parameters) -> Floats:
        """Return the sds at predictions so far from the data; NaN if a part is below zero."""
        floor, share = (np.where(part < 0, np.nan, part) for part in self.parts(parameters))
        return floor + share * np.abs(self.data + deviations)

    def scales(self, parameters: Parameters) -> Floats:
        floor, share = map(np.abs, self.parts(parameters))
        return floor + share * np.abs(self.data)

    def log_determinant(self, parameters: Parameters) -> Floats:
        return np.log(self.scales(parameters)).sum(axis=-1)
