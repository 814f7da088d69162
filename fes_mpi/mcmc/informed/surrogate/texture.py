"""The part of the model that is quadratic in a field's local increments.

A PDE feels the roughness of its coefficients, much as an effective conductivity depends on the
variogram. That couples hundreds of modes, which a network learns only from very many calls; but it
is local in space, so that a few smooth weights for each lag describe it.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Annotated

import numpy as np

from fes_mpi.core.arrays import Integers
from fes_mpi.mcmc.informed.surrogate.network import Singles
from fes_mpi.mcmc.stored import Key


@dataclass(frozen=True)
class Texture:
    """Weighted sums of the squares of the fields' values and increments at some sites.

    Attributes
    ----------
    sites : (coordinates, sites)
        Maps leading coordinates to the fields' deviations at the sites.
    partners : (lags, sites)
        For each lag, a permutation of the sites. The first row stands for the values themselves.
    weights, spread : (lags * sites, rank), (rank, outputs)
        The two factors of the weights.
    """

    sites: Annotated[Singles, Key("{}_sites")]
    partners: Annotated[Integers, Key("{}_partners")]
    weights: Annotated[Singles, Key("{}_weights")]
    spread: Annotated[Singles, Key("{}_spread")]

    def increments(self, x: Singles) -> Singles:
        """Return the terms that are squared at x, (..., n, coordinates): (..., lags, sites, n).

        With the points last, picking sites copies whole rows, which is several times faster.
        """
        values = self.sites.T @ x[..., : len(self.sites)].mT
        increments = values.take(self.partners, axis=-2)
        increments[..., 1:, :, :] -= values[..., np.newaxis, :, :]
        return increments

    def outputs(self, increments: Singles) -> Singles:
        """Return the sums, (..., n, outputs)."""
        return _flat(np.square(increments)).mT @ self.weights @ self.spread

    def pull_back(self, increments: Singles, weights: Singles) -> Singles:
        """Return the gradient in the coordinates of the outputs' weighted sum."""
        flat = self.weights @ (2 * self.spread @ weights.mT)
        flat *= _flat(increments)
        by_lag = flat.reshape(*flat.shape[:-2], *self.partners.shape, -1)
        at_sites = flat.take(self._sources, axis=-2).sum(axis=-3) - by_lag[..., 1:, :, :].sum(
            axis=-3
        )
        return at_sites.mT @ self.sites.T

    @cached_property
    def _sources(self) -> Integers:
        """For each lag and site, the flat index of the increment that has it as the partner."""
        lags, sites = self.partners.shape
        return self.partners.argsort(axis=1) + sites * np.arange(lags)[:, np.newaxis]


def _flat(terms: Singles) -> Singles:
    return terms.reshape(*terms.shape[:-3], -1, terms.shape[-1])
