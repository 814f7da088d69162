"""Any noise model as weighted least squares, for Gauss-Newton steps."""

import numpy as np
from scipy import linalg, special

from fes_mpi.core.arrays import Floats
from fes_mpi.model.likelihoods import Likelihood
from fes_mpi.model.space import Space

_GRID = np.linspace(-6, 6, 2401)  # of a sampled level's coordinate


class Noise:
    """Residuals are in units of the noise at the median levels of some points z, (n, size).

    Attributes
    ----------
    coordinates
        The indices in z of the sampled levels.
    """

    def __init__(self, likelihood: Likelihood, space: Space, z: np.ndarray) -> None:
        self._likelihood = likelihood
        self.coordinates = [space.slices[name].start for name in likelihood.scalar_names]
        self._units: dict[str, Floats] = {}
        self._levels: list[Floats] = []
        for name, index in zip(likelihood.scalar_names, self.coordinates, strict=True):
            values = space.priors[name].to_physical(_GRID[:, np.newaxis])
            if len(self._levels) not in likelihood.level_of:
                self._units[name] = np.interp([np.median(z[:, index])], _GRID, values)
                self._levels.append(np.ones(len(_GRID)))
                continue
            levels = np.clip(values, 1e-100, 1e100)
            unit = max(np.interp(np.median(z[:, index]), _GRID, levels), 1e-6 * np.median(levels))
            self._units[name] = np.full(1, unit)
            self._levels.append(np.clip(levels / unit, 1e-6, 1e6))

    def residuals(self, predictions: Floats) -> Floats:
        """Return those, (n, observed), of predictions (n, data)."""
        return self._likelihood.standardize(predictions, self._units)

    def scales(self, places: Floats) -> Floats:
        """Return the noise's, (n, observed), at the levels' coordinates, (n, level)."""
        levels = [np.interp(x, _GRID, each) for x, each in zip(places.T, self._levels, strict=True)]
        return np.column_stack([*levels, np.ones(len(places))])[:, self._likelihood.level_of]

    def weights(self, residuals: Floats, normals: Floats) -> Floats:
        """Return the weights of the squares of residuals over their `scales`, (n, observed).

        A limit counts where it is broken, once moved by the `normals`. An outlier of Student-t
        noise counts for less.
        """
        counts = np.where((residuals - normals) * self._likelihood.sides >= 0, 1.0, 0.0)
        return counts * self._likelihood.law.gauss_newton_weights(residuals)

    def levels(
        self, places: Floats, normals: Floats, weights: Floats, residuals: Floats, root: Floats
    ) -> Floats:
        """Return the levels' coordinates, (n, level), at the quantiles of `normals`, (n, level).

        Each follows its posterior if the residuals are normal under the prior, with the mean
        `residuals` and the covariance ``root @ root.T``, and the others are as in `places`.
        """
        places = places.copy()
        for level, levels in enumerate(self._levels):
            own, usual = self._likelihood.level_of == level, np.median(places, axis=0)[np.newaxis]
            precisions = weights * np.where(own, 1, self.scales(usual)[0] ** -2)
            mine, rest = (root.T * (precisions * part) for part in (own, ~own))
            strengths, axes = linalg.eigh(mine @ root, np.eye(root.shape[1]) + rest @ root)
            # The residuals' density, with the parameters integrated out, at each precision.
            each = levels[:, np.newaxis] ** -2
            gains = 1 + each * np.maximum(strengths, 0)
            explained = (
                np.square(each * (mine @ residuals @ axes) + rest @ residuals @ axes) / gains
            )
            misfits = each[:, 0] * (precisions * own @ np.square(residuals)) - explained.sum(axis=1)
            volumes = np.log(gains).sum(axis=1) - (own * (weights > 0)).sum() * np.log(each[:, 0])
            masses = special.softmax(-(misfits + volumes + np.square(_GRID)) / 2)
            shares = masses.cumsum() - masses / 2
            places[:, level] = np.interp(special.ndtr(normals[:, level]), shares, _GRID)
        return places
