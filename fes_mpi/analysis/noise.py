"""Add a run's observation noise to its predictions, which gives the posterior predictive."""

import numpy as np

from fes_mpi.core.arrays import Definition, Floats


class Noise:
    """The noise model of a stored likelihood.

    Attributes
    ----------
    parameter
        The scalar parameter that is the noise's scale, if one is.
    """

    def __init__(self, definition: Definition) -> None:
        self._observed = ~np.isnan(np.asarray(definition["data"]))
        self._dof = float(definition.get("dof", np.inf))
        self._scale = definition.get("sd", definition.get("scale", 1.0))
        self.parameter = self._scale if isinstance(self._scale, str) else None
        covariance = definition.get("covariance")
        self._factor = None if covariance is None else np.linalg.cholesky(np.asarray(covariance))
        # Seeded, so that the same run gives the same picture and the same file.
        self._rng = np.random.default_rng(0)

    def added_to(self, predictions: Floats, parameter: Floats | None = None) -> Floats:
        """Return new data (row, observation), NaN where the observation is missing.

        Parameters
        ----------
        predictions : (row, observation)
        parameter : (row, 1)
            The draws of `self.parameter` that go with them.
        """
        shape = (len(predictions), int(self._observed.sum()))
        if np.isfinite(self._dof):
            noise = self._rng.standard_t(self._dof, shape)
        else:
            noise = self._rng.standard_normal(shape)
        if self._factor is not None:
            noise = noise @ self._factor.T
        noise *= np.asarray(self._scale if self.parameter is None else parameter)
        data = np.full(predictions.shape, np.nan)
        data[:, self._observed] = predictions[:, self._observed] + noise
        return data


def noise_of(definition: Definition) -> Noise | None:
    """Return the noise model, or None for a likelihood of the user's own."""
    return Noise(definition) if definition.get("noise") in ("gaussian", "student-t") else None
