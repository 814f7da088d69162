"""What the search for peaks compares with, where the surrogate moves a field's hyperparameters.

They bend the posterior of z, so that even a linear model would show valleys and new peaks. The
search therefore looks at the posterior given their central values.
"""

import numpy as np

from fes_mpi.core.arrays import Floats
from fes_mpi.mcmc.informed.mixture.density import Gaussian, Mixture
from fes_mpi.mcmc.informed.surrogate.guide import Chart, Guide
from fes_mpi.mcmc.informed.surrogate.smooth_noise import SmoothNoise
from fes_mpi.mcmc.informed.tuning import InformedTuning
from fes_mpi.model.batch import Batch
from fes_mpi.model.centring import Centring
from fes_mpi.model.problem import Problem


class Held:
    """The hyperparameters' `places` in z, the `values` that they are held at, and the fit there."""

    def __init__(self, problem: Problem, tuning: InformedTuning, guide: Guide) -> None:
        self._centring = Centring(problem.space, tuning.leading[: guide.rows.shape[1]])
        self._guide, self._noise = guide, SmoothNoise.of(problem)
        self.places, self.values = guide.places(self._centring, self._noise), guide.centre
        self._rows, self._targets = guide.at(1.0)
        self._chart = Chart(self._centring, self._noise, guide, 1.0, self.values)

    def mixture(self) -> Mixture:
        """Return the linear fit's posterior, which leaves the hyperparameters at their prior."""
        mean, seen = self._chart.x(np.zeros(self._rows.shape[1])), self._chart.seen
        mean[self.places] = 0
        _, sizes, axes = np.linalg.svd(seen, full_matrices=False)
        return Mixture.of([Gaussian(mean, axes, (1 + sizes**2) ** -0.5)], np.ones(1))

    def log_weights(self, walkers: Batch) -> Floats:
        """Return the log of posterior / `mixture`, (n,), as if the walkers had the held values."""
        weights = walkers.log_likelihood + self._chart.log_evidence + self._chart.centred.log_weight
        for row, x in enumerate(walkers.z.take(self._centring.indices, axis=1)):
            centred = self._centring.at(x)
            left = self._targets - self._rows @ centred.apply(x)
            left *= self._guide.scales(self._noise, x[self.places])[: len(left)]
            weights[row] += left @ left / 2 - centred.log_weight
        return weights
