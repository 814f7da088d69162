"""Counts. In the signed roots of their deviances, their likelihood is exactly Gaussian."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from fes_mpi.core.arrays import Definition, Floats, Parameters
from fes_mpi.core.checks import require_all
from fes_mpi.model.likelihoods import Likelihood
from fes_mpi.model.noise_laws import Normal
from fes_mpi.model.noise_scales import Scales
from fes_mpi.model.observations import Observations

_NEWTON_STEPS = 6  # which reach rounding


class PoissonNoise(Likelihood):
    """Independent counts, whose expected values are the predictions.

    Parameters
    ----------
    data
        The counts, shape (m,). A NaN or masked one is left out.
    names, groups, times, coordinates
        As for `GaussianNoise`.
    """

    def __init__(
        self,
        data: ArrayLike,
        *,
        names: Sequence[str] | None = None,
        groups: Sequence[str] | None = None,
        times: ArrayLike | None = None,
        coordinates: ArrayLike | None = None,
    ) -> None:
        self.law = Normal()
        super().__init__(Observations.checked(data, names, groups, times, coordinates), None, None)
        is_count = (self.data >= 0) & (self.data == np.round(self.data))
        wanted = "counts, so whole and not negative (put any factor or background into the solver)"
        require_all(is_count | ~self.observed, self.data, "data", wanted)
        self._counts = self.data[self.observed]
        self._noise = Scales(1.0, self.observed, "sd", None)

    def definition(self) -> Definition:
        """Return the inputs that define this likelihood."""
        return {"noise": "poisson", "data": self.data}

    def deviations(self, predictions: Floats) -> Floats:
        """See `Likelihood`. A surrogate that learns these cannot predict a negative mean."""
        deviances = 2 * np.maximum(special.kl_div(self.data, predictions), 0)
        return np.copysign(np.sqrt(deviances), predictions - self.data)

    @np.errstate(all="ignore")
    def predictions_at(self, deviations: Floats) -> Floats:
        """See `Likelihood`. With x = log(mean / count), it solves exp(x) - 1 - x = half."""
        root = deviations / np.sqrt(self.data)
        half = root * root / 2
        x = np.where(root > 0, np.log1p(root + half), root - half)
        for _ in range(_NEWTON_STEPS):
            x -= np.where(x == 0, 0, 1 - (x + half) / np.expm1(x))
        return np.where(self.data == 0, deviations * deviations / 2, self.data * np.exp(x))

    def normal_scores(self, predictions: Floats, parameters: Parameters) -> Floats:
        """See `Likelihood`. These are the randomised quantile residuals of Dunn and Smyth."""
        counts, means = self._counts, predictions[:, self.observed]
        own = np.exp(self.log_densities(predictions, parameters))
        # Seeded, so that a datum has the same place within its step in every summary.
        shares = np.random.default_rng(0).random(len(counts))
        below = np.where(counts > 0, special.pdtr(counts - 1, means), 0) + shares * own
        above = special.pdtrc(counts, means) + (1 - shares) * own
        return np.copysign(special.ndtri(np.minimum(below, above).clip(1e-300)), below - above)

    def drawn(
        self, predictions: Floats, parameters: Parameters, rng: np.random.Generator
    ) -> Floats:
        """See `Likelihood`."""
        means = np.nan_to_num(predictions).clip(0, 1e18)  # NumPy's limit
        return np.where(self.observed, rng.poisson(means), np.nan)

    @property
    def _log_jacobians(self) -> Floats:
        counts = self._counts
        best = special.xlogy(counts, counts) - counts - special.gammaln(counts + 1)
        return best - self.law.log_peak
