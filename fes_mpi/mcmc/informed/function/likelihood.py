"""The user's function in the shape of a noise model."""

from functools import cached_property
from typing import Any

import numpy as np

from fes_mpi.core.arrays import Definition, Floats, Parameters
from fes_mpi.mcmc.informed.function.probing import Function
from fes_mpi.mcmc.informed.function.stand_in import KNOTS, StandIn
from fes_mpi.model.likelihoods import Likelihood
from fes_mpi.model.noise_laws import Normal
from fes_mpi.model.noise_scales import Covariance, Scales
from fes_mpi.model.observations import Observations
from fes_mpi.model.problem import Problem

_STEP = 1e-3  # of the usual deviation
_OUTSIDE = 5.0  # nats below the stand-in, where the function fails within its bounds


def with_stand_in(problem: Problem, stand_in: StandIn | None) -> Problem:
    """Return the problem as warm-up sees it. The accept step never does."""
    return problem.replacing(likelihood=OwnLikelihood(problem, stand_in)) if stand_in else problem


class OwnLikelihood(Likelihood):
    """Its data and noise are the stand-in's, and its values the function's.

    If that is a sum of terms and reads no parameter, they come from a table of each term.
    """

    is_plain = False

    def __init__(self, problem: Problem, stand_in: StandIn) -> None:
        self.law, self._problem, self._stand_in = Normal(), problem, stand_in
        super().__init__(
            Observations(np.where(stand_in.observed, stand_in.centre, np.nan)), None, None
        )
        self._noise = Scales(stand_in.widths, self.observed, "sd", None)
        if stand_in.covariance is not None:
            self._noise = Covariance(stand_in.covariance, self.observed, None)
            self.is_correlated = True
        self._is_tabulated = not (self.is_correlated or len(stand_in.reads))
        self._bounds = stand_in.bounds[:, self.observed] * [[-1], [1]]
        self._widths = stand_in.widths[self.observed]
        space = problem.space
        self._parameters = space.to_physical(stand_in.z[np.newaxis])
        self._names = tuple(space.scalars[index] for index in stand_in.reads)
        self._tied = [n for n in space.derived if {*space.priors[n].reads} & {*self._names}]

    @property
    def scalar_names(self) -> tuple[str, ...]:
        """See `Likelihood`."""
        return self._names

    def definition(self) -> Definition:
        """Return the problem's own."""
        return self._problem.definitions()["likelihood"]

    def __call__(self, predictions: Floats, parameters: Parameters) -> Floats:
        """Return the `continued` log-likelihood."""
        return self.continued(self._present(self.deviations(predictions)), parameters)

    def continued(self, deviations: Floats, parameters: Parameters) -> Floats:
        """See `Likelihood`."""
        return self._evaluated(deviations, parameters, with_slopes=False)[0]

    def slopes(self, deviations: Floats, parameters: Parameters) -> tuple[Floats, Floats]:
        """See `Likelihood`. Beyond its bounds the stand-in continues the function."""
        return self._evaluated(deviations, parameters, with_slopes=True)

    def root_deviances(self, predictions: Floats, parameters: Parameters) -> Floats:
        """See `Likelihood`. They are the stand-in's, all stretched alike to fit the function."""
        deviations = self._present(self.deviations(predictions))
        residuals = self.over_noise(deviations, parameters)
        best, own = (self.continued(each, parameters) for each in (0 * deviations, deviations))
        ratios = 2 * (best - own) / np.vecdot(residuals, residuals)
        return (
            residuals * np.sqrt(np.where(np.isfinite(ratios), ratios, 1).clip(0))[..., np.newaxis]
        )

    @np.errstate(all="ignore")
    def _evaluated(
        self, deviations: Floats, parameters: Parameters, *, with_slopes: bool
    ) -> tuple[Floats, Floats]:
        inside = deviations.clip(*self._bounds)
        if self._is_tabulated:
            values, slopes = self._looked_up(inside)
        else:
            values, slopes = self._row_by_row(inside, parameters, with_slopes)
        whole, part = deviations / self._widths, inside / self._widths
        values = values - np.vecdot(whole - part, whole + part) / 2
        return values, np.where(inside == deviations, slopes, -whole / self._widths)

    def _row_by_row(
        self, deviations: Floats, parameters: Parameters, with_slopes: bool
    ) -> tuple[Floats, Floats]:
        space, shape = self._problem.space, deviations.shape
        rows = deviations.reshape(-1, shape[-1])
        given = {n: np.broadcast_to(parameters[n], shape[:-1]).ravel() for n in self._names}
        keys = np.column_stack([rows, *given.values()])
        if self._tied:
            z, reads = np.tile(self._stand_in.z, (len(rows), 1)), self._stand_in.reads
            z[:, reads] = space.placed(given, len(z))[:, reads]
            given |= {name: space.values_of(name, z) for name in self._tied}
        values, slopes, known = np.full(len(rows), np.nan), np.zeros(rows.shape), {}
        for row in np.flatnonzero(np.isfinite(keys).all(axis=1)):
            if (key := keys[row].tobytes()) not in known:  # Padding is all alike.
                own = self._parameters | {name: x[row : row + 1] for name, x in given.items()}
                known[key] = self._differenced(Function(self._problem, own), rows[row], with_slopes)
            values[row], slopes[row] = known[key]
        return values.reshape(shape[:-1]), slopes.reshape(shape)

    def _differenced(
        self, function: Function, deviations: Floats, with_slopes: bool
    ) -> tuple[float, Floats | float]:
        centre, observed = self._stand_in.centre, self.observed
        predictions, steps, scaled = centre.copy(), np.zeros(len(centre)), deviations / self._widths
        predictions[observed] += deviations
        if (value := function.at(predictions)) == -np.inf:
            return function.at(centre) - _OUTSIDE - float(
                scaled @ scaled
            ) / 2, -scaled / self._widths
        if not with_slopes:
            return value, 0.0
        # Toward the centre, and so away from the bounds.
        size = _STEP * min(max(float(np.abs(scaled).mean()), _STEP), 1)
        steps[observed] = np.where(deviations > 0, -size, size) * self._widths
        slopes = ((function.along_axes(predictions, steps, observed) - value) / steps)[observed]
        return value, np.where(np.isfinite(slopes), slopes, 0)

    def _looked_up(self, deviations: Floats) -> tuple[Floats, Floats]:
        height, table = self._table
        knots, rates = self._stand_in.knots_of(deviations)
        pieces = (np.nan_to_num(knots) * (len(KNOTS) - 1)).astype(int).clip(0, len(KNOTS) - 2)
        a, b, c, d = table[:, pieces, 1 * (deviations >= 0), np.arange(deviations.shape[-1])]
        t = knots - KNOTS[pieces]
        values, slopes = ((a * t + b) * t + c) * t + d, (3 * a * t + 2 * b) * t + c
        return height + values.sum(axis=-1), slopes * rates

    @cached_property
    def _table(self) -> tuple[float, Any]:
        """The value at the centre, and each term's monotone cubics, (4, piece, side, observed)."""
        from scipy import interpolate  # It is slow to import.

        function = Function(self._problem, self._parameters)
        profiles = self._stand_in.profiles(function)[..., self.observed]
        return function.at(self._stand_in.centre), interpolate.PchipInterpolator(KNOTS, profiles).c
