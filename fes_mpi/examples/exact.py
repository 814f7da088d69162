"""Exact posteriors of problems that, given the scalars, are linear and Gaussian in the field.

The field then integrates out in closed form, quadrature does the rest, and the field is drawn by
Gaussian conditioning. No Markov chain is involved.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from fes_mpi.core.arrays import Floats, Parameters
from fes_mpi.core.errors import InputError, did_you_mean

_CHUNK = 256  # draws whose observation matrices are in memory at once


@dataclass(frozen=True)
class LinearField:
    """A Gaussian field, observed with noise through a matrix that depends on the scalars.

    Attributes
    ----------
    mean, root
        The prior is ``mean + root @ z``, with `root` of shape (points, k) and z standard normal.
    matrices
        From a batch of scalars to their observation matrices, (batch, observations, points).
    """

    name: str
    mean: float
    root: Floats
    matrices: Callable[[Parameters], Floats]
    data: Floats
    noise_sd: float

    def __post_init__(self) -> None:
        if not np.isfinite(self.data).all():
            raise InputError("The exact posterior needs every observation: give finite data.")

    def draw(self, scalars: Parameters, rng: np.random.Generator) -> Floats:
        """Draw one posterior field for each set of scalars, (batch, points)."""
        seen = self.matrices(scalars)
        whitened = seen @ self.root
        noise = self.noise_sd * rng.standard_normal(seen.shape[:2])
        z = rng.standard_normal((len(seen), self.root.shape[1]))
        # Matheron's rule: correct a prior draw by the regression on its own noisy misfit.
        misfit = self.data - noise - self.mean * seen.sum(axis=2) - np.matvec(whitened, z)
        covariance = whitened @ whitened.mT + self.noise_sd**2 * np.eye(self.data.size)
        z += np.vecmat(np.linalg.solve(covariance, misfit[..., None])[..., 0], whitened)
        return self.mean + z @ self.root.T


class ExactPosterior:
    """The posterior of an example, with the scalars tabulated on a fine grid of cells.

    Parameters
    ----------
    edges
        For each scalar, the evenly spaced edges of its cells.
    log_density
        Log of prior density times marginal likelihood at the cells' centres; an axis a scalar.
    field
        The field given the scalars.

    Attributes
    ----------
    log_evidence
        The log of the data's marginal density.
    """

    def __init__(self, edges: dict[str, Floats], log_density: Floats, field: LinearField) -> None:
        self._edges, self._field = edges, field
        peak = log_density.max()
        density = np.exp(log_density - peak)
        volume = np.prod([axis[1] - axis[0] for axis in edges.values()])
        self._mass = density / density.sum()
        self.log_evidence = float(peak + np.log(density.sum() * volume))

    def mean(self, name: str) -> float:
        """Return a scalar's posterior mean."""
        edges, mass = self._marginal(name)
        return float(mass @ centres(edges))

    def sd(self, name: str) -> float:
        """Return a scalar's posterior standard deviation."""
        edges, mass = self._marginal(name)
        return float(np.sqrt(mass @ (centres(edges) - self.mean(name)) ** 2))

    def quantiles(self, name: str, levels: ArrayLike) -> Floats:
        """Return a scalar's quantiles at levels between 0 and 1."""
        edges, below = self._distribution(name)
        return np.interp(np.asarray(levels, dtype=float), below, edges)

    def masses(self, name: str, cuts: ArrayLike) -> Floats:
        """Return the probabilities, (cuts + 1,), of the bands that increasing cuts make."""
        edges, below = self._distribution(name)
        return np.diff(np.interp(np.asarray(cuts, dtype=float), edges, below), prepend=0, append=1)

    def density(self, name: str) -> tuple[Floats, Floats]:
        """Return a grid of a scalar's values, and its posterior density there."""
        edges, mass = self._marginal(name)
        return centres(edges), mass / np.diff(edges)

    def draws(self, count: int, *, seed: int | None = None) -> dict[str, Floats]:
        """Return independent draws, {name: (count, *shape)}, as `sample` takes for `start`."""
        rng = np.random.default_rng(seed)
        cells = rng.choice(self._mass.size, size=count, p=self._mass.ravel())
        indices = np.unravel_index(cells, self._mass.shape)
        scalars = {
            name: rng.uniform(edges[index], edges[index + 1])
            for (name, edges), index in zip(self._edges.items(), indices, strict=True)
        }
        return {**scalars, self._field.name: self._fields(scalars, count, rng)}

    def fields_given(
        self, scalars: dict[str, float], count: int, *, seed: int | None = None
    ) -> Floats:
        """Return independent draws of the field, (count, points), with every scalar held fixed."""
        if set(scalars) != set(self._edges):
            raise InputError(f"Give a value for each of {list(self._edges)}; got {list(scalars)}.")
        batch = {name: np.full(count, float(value)) for name, value in scalars.items()}
        return self._fields(batch, count, np.random.default_rng(seed))

    def _fields(self, scalars: Parameters, count: int, rng: np.random.Generator) -> Floats:
        fields = np.empty((count, len(self._field.root)))
        for start in range(0, count, _CHUNK):
            rows = slice(start, start + _CHUNK)
            chunk = {name: values[rows] for name, values in scalars.items()}
            fields[rows] = self._field.draw(chunk, rng)
        return fields

    def _marginal(self, name: str) -> tuple[Floats, Floats]:
        """Return a scalar's cell edges, and the mass of each cell."""
        if name not in self._edges:
            raise InputError(f"There is no scalar {name!r}. {did_you_mean(name, self._edges)}")
        others = tuple(axis for axis, other in enumerate(self._edges) if other != name)
        return self._edges[name], self._mass.sum(axis=others)

    def _distribution(self, name: str) -> tuple[Floats, Floats]:
        """Return a scalar's cell edges, and the mass below each."""
        edges, mass = self._marginal(name)
        return edges, np.concatenate([[0.0], mass.cumsum()])


def centres(edges: Floats) -> Floats:
    """Return the centres of the cells between consecutive edges."""
    return (edges[:-1] + edges[1:]) / 2


def log_marginal_likelihood(
    misfit: Floats, covariance: Floats, noise_sd: float, scale: Floats | float = 1.0
) -> Floats:
    """Return log N(misfit; 0, scale² covariance + noise_sd² I).

    The shapes are (..., m), (..., m, m) and (..., 1). Leading axes broadcast, so that many scales
    share one eigendecomposition.
    """
    eigenvalues, vectors = np.linalg.eigh(covariance)
    variance = scale**2 * np.maximum(eigenvalues, 0) + noise_sd**2
    terms = np.vecmat(misfit, vectors) ** 2 / variance + np.log(2 * np.pi * variance)
    return -0.5 * terms.sum(axis=-1)
