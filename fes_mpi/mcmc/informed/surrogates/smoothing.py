"""A forward map that reads facies, with its thresholds widened so that trajectories can cross."""

from collections.abc import Sequence

import numpy as np

from fes_mpi.core.arrays import Floats
from fes_mpi.mcmc.informed.surrogates.base import ForwardMap, PullBack
from fes_mpi.mcmc.informed.surrogates.network import Singles
from fes_mpi.mcmc.informed.surrogates.noise import SmoothNoise
from fes_mpi.mcmc.informed.surrogates.reading import Read

#: The ramps' width, in sds of the latent field. Wider ones misplace the types' boundaries, and
#: narrower ones need shorter steps.
WIDTH = 0.1
_WIDE = 1.0  # at which a site has some share of every type that it may come to have


class Smoothing:
    """The map of places a = x @ axes, (..., k).

    On a ramp a site has a value between two types', which may fit the data better than either. So
    the site counts as having each type by chance, and the likelihood loses what the variance of
    that choice costs. It then goes from one type's level to the other's, with no dip between.
    """

    def __init__(self, model: ForwardMap, noise: SmoothNoise, axes: Floats) -> None:
        assert model.reading is not None
        self._reading, usual = model.reading.along(axes), model.reading.usual
        self._size, self._beside = self._reading.size, axes[: len(usual)]
        self._linearize = model.along(np.eye(self._size + len(usual)))
        centre = usual[np.newaxis] @ self._beside
        outputs, pull_back = self._at(read := Read(self._reading, centre, _WIDE), centre)
        slopes, self._costs = pull_back(np.eye(outputs.shape[1]))[:, : self._size], []
        for jumps in read.at_held_steps(slopes)[1]:
            held = np.zeros((len(noise.coordinates), jumps.shape[-1]))
            curvatures = [
                noise.information([(outputs[0], each)], model.basis, usual[np.newaxis], held)
                for each in jumps.swapaxes(0, 1).astype(float)
            ]
            self._costs.append(np.array([each.diagonal() / 2 for each in curvatures], np.float32))

    def sharp(self, a: Floats) -> Floats:
        """Return the outputs with the thresholds as they are."""
        return self._at(Read(self._reading, a, 0.0), a)[0]

    def __call__(self, a: Floats) -> tuple[Floats, PullBack]:
        """Return the outputs with the usual ramps, and their `PullBack`."""
        outputs, pull_back = self._at(read := Read(self._reading, a, WIDTH), a)
        return outputs, lambda weights: self._pulled(read, pull_back(weights))

    def penalised(self, a: Floats, width: float) -> tuple[Floats, PullBack, Floats]:
        """Return the same for any width, and a term of the log-likelihood, (...).

        The `PullBack` adds that term's gradient.
        """
        outputs, pull_back = self._at(read := Read(self._reading, a, width), a)
        penalty, slopes = np.zeros(a.shape[:-1]), []
        for cut, cost, (steps, _) in zip(self._reading.cuts, self._costs, read.ramps, strict=True):
            # Within the blur, a block of cells does have values in between.
            cost = cost * np.maximum(1 - cut.blur / np.float32(width), 0)
            penalty -= (cost * steps * (1 - steps)).sum(axis=(-2, -1))
            slopes.append(cost * (2 * steps - 1))
        return outputs, lambda weights: self._pulled(read, pull_back(weights), slopes), penalty

    def _at(self, read: Read, a: Floats) -> tuple[Floats, PullBack]:
        return self._linearize(np.concatenate([read.values, a @ self._beside.T], axis=-1))

    def _pulled(self, read: Read, gradient: Floats, further: Sequence[Singles] = ()) -> Floats:
        of_values, of_rest = np.split(gradient, [self._size], axis=-1)
        return of_rest @ self._beside + read.pull_back(of_values, further)
