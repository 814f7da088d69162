"""The surrogate's likelihood, on the few axes along which it varies."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fes_mpi.core.arrays import Floats
from fes_mpi.mcmc.informed.surrogate.model import Surrogate
from fes_mpi.mcmc.informed.surrogate.smooth_noise import SmoothNoise

_JACOBIAN_ROWS, _FEWEST_JACOBIANS = 4096, 12


def spanning_axes(model: Surrogate, noise: SmoothNoise) -> Floats:
    """Return orthonormal columns, (width, k), outside whose span the likelihood is constant."""
    frame = model.frame
    parts = [frame.linear, frame.inputs]
    if frame.texture:
        sites = frame.texture.sites
        parts.append(np.pad(sites, [(0, frame.width - len(sites)), (0, 0)]))
    parts += [np.eye(frame.width, 1, -coordinate) for coordinate in noise.coordinates]
    columns = np.hstack(parts)
    return np.linalg.qr(columns)[0] if columns.shape[1] < frame.width else np.eye(frame.width)


class Landscape:
    """The surrogate's log-likelihood as a function of a = x @ axes, (..., k)."""

    def __init__(self, model: Surrogate, noise: SmoothNoise, axes: Floats) -> None:
        self.model, self.noise, self.axes = model, noise, axes
        frame, network = model.frame, model.network
        self._centre = frame.centre @ axes
        self._levels = axes[noise.coordinates]
        inputs = axes.T @ frame.inputs
        self._linear = axes.T @ frame.linear
        self._network, self._inputs = network, inputs.astype(np.float32)
        self._texture = frame.texture
        if texture := frame.texture:
            sites = axes[: len(texture.sites)].T @ texture.sites
            self._texture = replace(texture, sites=sites.astype(np.float32))

    def __call__(self, a: Floats, errors: Floats | None = None) -> tuple[Floats, Floats]:
        """Return the log-likelihood, (...), and its gradient, (..., k).

        `errors`, (..., outputs), are added to the model's outputs.
        """
        outputs, pull_back = self._outputs(a)
        if errors is not None:
            outputs += errors
        places = np.vecdot(a[..., np.newaxis, :], self._levels)
        slopes = self.noise.slopes(outputs, self.model.frame.basis, places)
        gradient = pull_back(slopes.outputs)
        for index, axis in enumerate(self._levels):
            gradient += slopes.levels[..., index, np.newaxis] * axis
        return slopes.value, gradient

    def errors(self, a: Floats, residuals: Floats) -> Floats:
        """Return what the outputs lack of the solver's whitened residuals, (..., observations)."""
        return residuals @ self.model.frame.basis - self._outputs(a)[0]

    def information(self, a: Floats) -> Floats:
        """Return the Gauss-Newton curvature, (k, k), averaged over some of the points (n, k)."""
        outputs = self._linear.shape[1]
        count = min(len(a), max(_JACOBIAN_ROWS // outputs, _FEWEST_JACOBIANS))
        a = a[np.linspace(0, len(a) - 1, count).astype(int)]
        x, every = a @ self.axes.T, np.eye(outputs)
        total = self.noise.level_information(x, self._levels)
        for point, place in zip(a, x, strict=True):
            jacobian = self._outputs(point[np.newaxis])[1](every)
            jacobian = self.noise.over_noise(jacobian, self.model.frame.basis, place)
            total += jacobian.T @ jacobian / count
        return total

    def _outputs(self, a: Floats) -> tuple[Floats, Callable[[Floats], Floats]]:
        """Return the outputs, and the map from their weights to the gradient of their sum."""
        away, network, texture = a - self._centre, self._network, self._texture
        single = away.astype(np.float32)
        made = network.run(single @ self._inputs)
        curved = network.outputs(made)
        if texture:
            increments = texture.increments(single)
            curved += texture.outputs(increments)

        def pull_back(weights: Floats) -> Floats:
            single = weights.astype(np.float32)
            curved = network.pull_back(made, single) @ self._inputs.T
            if texture:
                curved += texture.pull_back(increments, single)
            return weights @ self._linear.T + curved

        return self.model.frame.offset + away @ self._linear + curved, pull_back
