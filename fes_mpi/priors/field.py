"""A Gaussian random field: mean + sum of sqrt(eigenvalue) z eigenfunction, then a transform."""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike
from threadpoolctl import threadpool_limits

from fes_mpi.core.arrays import Definition, Floats, NamedArrays
from fes_mpi.core.checks import finite_array
from fes_mpi.core.errors import InputError
from fes_mpi.priors import recipes
from fes_mpi.priors.basis_choice import Basis
from fes_mpi.priors.domain import Domain, per_point
from fes_mpi.priors.kernels import KernelLike
from fes_mpi.priors.mesh_file import Location
from fes_mpi.priors.prior import ArrayPrior
from fes_mpi.priors.recipes import Recipe
from fes_mpi.priors.transforms import Transform, TransformLike


class GaussianField(ArrayPrior):
    """A Gaussian prior on a function, in coordinates that are standard normal.

    Build one with a class method. They check their input at once, and compute the modes when
    these are first used. They share these options:

    mean
        A number, or one for each point, before the transform.
    transform
        What the solver sees of the field: ``"exp"``, ``"exp10"``, ``"logistic"``, or a function
        of one field. Starting from given values needs a ``(function, inverse)`` pair.
    points
        Shape (n,) or (n, d), with d up to 3. Shape (*shape, d) gives the field that shape.
    weights
        Each point's share of the volume, which makes the modes eigenfunctions in L2. The default
        is the trapezoid rule for 1-D points, and otherwise equal weights.
    modes
        Keep only this many leading modes; see `variance_kept`.
    """

    def __init__(self, recipe: Recipe, mean: ArrayLike, transform: TransformLike) -> None:
        if not isinstance(recipe, Recipe):
            raise InputError(
                "Build a field with a class method, such as GaussianField.from_kernel."
            )
        self._recipe = recipe
        self._mean = finite_array(mean, "mean")
        if self._mean.size == 1:
            self._mean = self._mean.reshape(1)
        else:
            self._mean = per_point(self._mean, self.shape, "mean")
        self._transform = Transform(transform)
        self._computed: Basis | None = None

    @classmethod
    def from_covariance(
        cls,
        covariance: ArrayLike,
        *,
        mean: ArrayLike = 0.0,
        points: ArrayLike | None = None,
        weights: ArrayLike | None = None,
        modes: int | None = None,
        transform: TransformLike = None,
    ) -> "GaussianField":
        """Return the field with an (n, n) covariance. A singular one has `size` = its rank."""
        return cls(recipes.covariance(covariance, points, weights, modes), mean, transform)

    @classmethod
    def from_kernel(
        cls,
        points: ArrayLike,
        kernel: KernelLike,
        *,
        length: ArrayLike | None = None,
        sd: float = 1.0,
        nu: float | None = None,
        mean: ArrayLike = 0.0,
        weights: ArrayLike | None = None,
        modes: int | None = None,
        transform: TransformLike = None,
    ) -> "GaussianField":
        """Return the field with a covariance kernel. With `modes`, no n x n matrix is needed.

        Parameters
        ----------
        kernel
            ``"squared_exponential"``, ``"exponential"``, ``"matern"``, or a function from points
            of shapes (n, d) and (m, d) to their (n, m) covariance.
        length
            A named kernel's correlation length: one number, or one for each axis.
        sd
            The standard deviation at a point. It scales a function's covariance too.
        nu
            The Matern kernel's smoothness, 1.5 by default.
        """
        options = recipes.KernelOptions(kernel, length, sd, nu)
        return cls(recipes.kernel(points, weights, options, modes), mean, transform)

    @classmethod
    def from_mesh(
        cls,
        path: str | Path,
        kernel: KernelLike,
        *,
        length: ArrayLike | None = None,
        sd: float = 1.0,
        nu: float | None = None,
        mean: ArrayLike = 0.0,
        at: Location = "nodes",
        modes: int | None = None,
        transform: TransformLike = None,
    ) -> "GaussianField":
        """Return `from_kernel` on the ``"nodes"`` or ``"cells"`` of a file that meshio reads.

        The values are in the file's order, and the weights are their volumes.
        """
        options = recipes.KernelOptions(kernel, length, sd, nu)
        return cls(recipes.mesh(path, at, options, modes), mean, transform)

    @classmethod
    def on_grid(
        cls,
        shape: int | Sequence[int],
        kernel: KernelLike,
        *,
        length: ArrayLike | None = None,
        sd: float = 1.0,
        nu: float | None = None,
        mean: ArrayLike = 0.0,
        extent: ArrayLike = 1.0,
        origin: ArrayLike = 0.0,
        tolerance: float = 1e-3,
        transform: TransformLike = None,
    ) -> "GaussianField":
        """Return a stationary field at the centres of a grid's cells, with every mode kept.

        A large grid needs no n x n matrix, and its `size` differs from its number of cells.

        Parameters
        ----------
        shape
            The number of cells along each of 1 to 3 axes.
        kernel, length, sd, nu
            As in `from_kernel`.
        extent, origin
            The sides and the lowest corner of the box: one number, or one for each axis.
        tolerance
            The largest error in the covariance of any two cells, as a share of the variance.
        """
        options = recipes.KernelOptions(kernel, length, sd, nu)
        return cls(recipes.grid(shape, origin, extent, options, tolerance), mean, transform)

    @classmethod
    def from_eigenpairs(
        cls,
        eigenvalues: ArrayLike,
        eigenvectors: ArrayLike,
        *,
        mean: ArrayLike = 0.0,
        points: ArrayLike | None = None,
        weights: ArrayLike | None = None,
        transform: TransformLike = None,
    ) -> "GaussianField":
        """Return the field with covariance V diag(eigenvalues) V', largest eigenvalue first.

        `eigenvalues` has shape (k,), and the columns of `eigenvectors`, shape (n, k), are used as
        they are: neither normalised nor made orthogonal.
        """
        return cls(recipes.eigenpairs(eigenvalues, eigenvectors, points, weights), mean, transform)

    @classmethod
    def brownian_motion(
        cls,
        times: ArrayLike,
        *,
        sd: float = 1.0,
        mean: ArrayLike = 0.0,
        modes: int | None = None,
        transform: TransformLike = None,
    ) -> "GaussianField":
        """Return Brownian motion at `times`, shape (n,): its covariance is sd^2 min(s, t)."""
        return cls(recipes.brownian_motion(times, sd, modes), mean, transform)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the array that the solver gets."""
        return self._recipe.domain.shape

    @property
    def size(self) -> int:
        """The number of standard normal coordinates."""
        return len(self.eigenvalues)

    @property
    def points(self) -> Floats | None:
        """Where the values lie, in C order, shape (n, d); None if that is not known."""
        return self._recipe.domain.points

    @property
    def weights(self) -> Floats:
        """The quadrature weights, shape (n,)."""
        return self._recipe.domain.weights

    @property
    def eigenvalues(self) -> Floats:
        """The variance of each mode, integrated over the domain: descending, shape (size,)."""
        return self._basis.eigenvalues

    @property
    def variance_kept(self) -> float:
        """The share of the prior's integrated variance that the modes hold."""
        return self._basis.variance_kept

    def deviation(self, z: Floats) -> Floats:
        """Map coordinates (n, size) to fields (n, *shape), with no mean and no transform."""
        z = np.ascontiguousarray(z, dtype=float)
        basis = self._basis
        if z.shape[1:] != basis.eigenvalues.shape:
            raise InputError(f"Coordinates must have shape (n, {self.size}), not {z.shape}.")
        return basis.synthesize(z).reshape(len(z), *self.shape)

    def to_physical(self, z: Floats) -> Floats:
        """Map coordinates (n, size) to what the solver sees, shape (n, *shape)."""
        fields = self.deviation(z)
        fields += self._mean
        return self._transform(fields)

    def to_coordinates(self, values: ArrayLike) -> Floats:
        """Return the coordinates (n, size) of the fields nearest to values (n, *shape)."""
        array = finite_array(values, "The field's values")
        if array.shape[1:] != self.shape:
            raise InputError(
                f"Each value of this field must have shape {self.shape}, not {array.shape[1:]}."
            )
        wanted = (self._transform.invert(array) - self._mean).reshape(len(array), -1)
        with threadpool_limits(1):
            z = np.ascontiguousarray(self._basis.fit(wanted, self.weights))
            missed = (self._basis.synthesize(z) - wanted) ** 2 @ self.weights
        share = math.sqrt(missed.max() * self.variance_kept / self.eigenvalues.sum())
        # A draw from the untruncated prior misses by the variance that was dropped.
        if share > 0.05 + 4 * math.sqrt(1 - self.variance_kept):
            raise InputError(
                f"The prior cannot produce these values: the nearest field is {share:.2g} prior "
                "standard deviations away. Give smoother values, which equal the mean wherever "
                "the prior has no variance, or start from the prior."
            )
        return z

    def definition(self) -> Definition:
        """Return the inputs that define this prior, without computing its modes."""
        return {
            **self._recipe.definition,
            "mean": float(self._mean[0]) if self._mean.size == 1 else self._mean,
            "transform": self._transform.definition(self._mean, self.shape),
        }

    def description(self) -> NamedArrays:
        """Return nothing: `stored_arrays` say it all."""
        return {}

    def stored_arrays(self) -> NamedArrays:
        """Return the numeric arrays from which `restore_field` rebuilds the Gaussian field."""
        return {"mean": self._mean, **self._recipe.domain.arrays(), **self._basis.arrays()}

    def with_arrays(self, arrays: NamedArrays) -> "GaussianField":
        """Return this field on the result of `stored_arrays`, which is used without a copy."""
        field = restore_field(arrays)
        field._recipe = field._recipe._replace(definition=self._recipe.definition)
        field._transform = self._transform
        return field

    @property
    def _basis(self) -> Basis:
        if self._computed is None:
            # The last bits of LAPACK's results depend on the number of threads.
            with threadpool_limits(1):
                self._computed = self._recipe.compute()
        return self._computed


def restore_field(arrays: NamedArrays) -> GaussianField:
    """Return the field, less its transform, on the result of `GaussianField.stored_arrays`."""
    field = GaussianField(recipes.stored(arrays), 0.0, None)
    field._mean = arrays["mean"]
    field._computed = field._recipe.compute()
    return field


def domain_of(field: GaussianField) -> Domain:
    """Return the grid, the mesh or the points on which a field lies."""
    return field._recipe.domain
