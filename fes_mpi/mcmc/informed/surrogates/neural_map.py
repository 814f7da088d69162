"""The learned model of the solver: linear in many coordinates, with two kinds of curvature."""

from dataclasses import dataclass, replace

import numpy as np

from fes_mpi.core.arrays import Floats
from fes_mpi.mcmc.informed.surrogates.base import ForwardMap, Linearize, PullBack
from fes_mpi.mcmc.informed.surrogates.network import Network, Singles
from fes_mpi.mcmc.informed.surrogates.reading import Reading
from fes_mpi.mcmc.informed.surrogates.variogram import Variogram

_ROWS = 64  # whose increments fit in a processor's cache


@dataclass(frozen=True)
class LinearPart:
    """All of the model that regression fits.

    It maps leading coordinates x to the standardised outputs, in an orthonormal basis of those:
    with d = x - centre, to ``offset + d @ linear + variogram(d)``.

    Attributes
    ----------
    basis : (observations, outputs)
    centre : (width,)
    offset : (outputs,)
    linear : (width, outputs)
    inputs : (width, inputs)
        Maps d to the network's inputs.
    strengths
        Those of the regression.
    reading
        If there is one, its inputs take the place of x.
    """

    basis: Floats
    centre: Floats
    offset: Floats
    linear: Floats
    inputs: Floats
    strengths: Floats
    variogram: Variogram | None = None
    reading: Reading | None = None

    @property
    def width(self) -> int:
        """How many leading entries of x it reads."""
        return len(self.centre)

    def examples(self, x: Singles, residuals: Singles) -> tuple[Singles, Singles]:
        """Return the network's inputs at x, (n, at least width), and what is left to learn."""
        away = (self.reading.inputs(x) if self.reading else x)[:, : self.width] - self.centre
        left = residuals @ self.basis - self.offset - away @ self.linear
        if variogram := self.variogram:
            for start in range(0, len(x), _ROWS):
                rows = slice(start, start + _ROWS)
                left[rows] -= variogram.outputs(variogram.increments(away[rows].astype(np.float32)))
        return (away @ self.inputs).astype(np.float32), left.astype(np.float32)


@dataclass(frozen=True)
class NeuralMap(ForwardMap):
    """The linear part, plus a network that learns what that leaves unexplained."""

    linear_part: LinearPart
    network: Network

    @property
    def basis(self) -> Floats:
        """See `ForwardMap`."""
        return self.linear_part.basis

    @property
    def width(self) -> int:
        """See `ForwardMap`."""
        if not (reading := self.reading):
            return self.linear_part.width
        return max(self.linear_part.width - reading.size, *map(len, reading.effects()))

    @property
    def reading(self) -> Reading | None:
        """See `ForwardMap`."""
        return self.linear_part.reading

    def span(self) -> Floats:
        """See `ForwardMap`."""
        part = self.linear_part
        parts: list[np.ndarray] = [part.linear, part.inputs]
        parts += [part.variogram.sites] if part.variogram else []
        if reading := part.reading:
            parts = [each[reading.size :] for each in parts] + reading.effects()
            parts = [each[:, each.any(axis=0)] for each in parts]
        return np.hstack([np.pad(x, [(0, self.width - len(x)), (0, 0)]) for x in parts])

    def outputs(self, x: np.ndarray) -> Floats:
        """See `ForwardMap`."""
        inputs, left = self.linear_part.examples(x, np.zeros((len(x), len(self.basis)), np.float32))
        return (self.network.outputs(self.network.run(inputs)) - left).astype(float)

    def along(self, axes: Floats) -> Linearize:
        """See `ForwardMap`."""
        part, network, axes = self.linear_part, self.network, axes[: self.linear_part.width]
        centre, linear = part.centre @ axes, axes.T @ part.linear
        inputs = (axes.T @ part.inputs).astype(np.float32)
        if variogram := part.variogram:
            sites = axes[: len(variogram.sites)].T @ variogram.sites
            variogram = replace(variogram, sites=sites.astype(np.float32))

        def linearize(a: Floats) -> tuple[Floats, PullBack]:
            away = a - centre
            single = away.astype(np.float32)
            made = network.run(single @ inputs)
            curved = network.outputs(made)
            if variogram:
                increments = variogram.increments(single)
                curved += variogram.outputs(increments)

            def pull_back(weights: Floats) -> Floats:
                single = weights.astype(np.float32)
                curved = network.pull_back(made, single) @ inputs.T
                if variogram:
                    curved += variogram.pull_back(increments, single)
                return weights @ linear.T + curved

            return part.offset + away @ linear + curved, pull_back

        return linearize
