"""A kernel whose shape depends on scalar parameters, and its family of covariances."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

from fes_mpi.core.arrays import Floats
from fes_mpi.priors.basis_choice import Basis
from fes_mpi.priors.domain import Domain, Grid
from fes_mpi.priors.families import Family, make_family
from fes_mpi.priors.kernel_options import KernelOptions
from fes_mpi.priors.kernels import Kernel

USUAL_TOLERANCE = 1e-3


class Varying(NamedTuple):
    """A kernel on a domain.

    Attributes
    ----------
    tolerance
        The user's. Only if there is one does it bound what `modes` drops too.
    fixed
        Gives the basis if all names turn out to be constants.
    """

    options: KernelOptions
    domain: Domain
    modes: int | None
    tolerance: float | None
    fixed: Callable[[Kernel], Basis]

    @property
    def names(self) -> tuple[str, ...]:
        """The parameters that the kernel reads."""
        return self.options.names

    def compute(
        self, by_name: Callable[[Floats], Mapping[str, float]], quantiles: Floats
    ) -> tuple[Basis, Family | None]:
        """Return the basis and its family, for the sampled parameters' quantiles (p, levels)."""

        def kernel_at(values: Floats) -> Kernel:
            return self.kernel(by_name(values))

        if not len(quantiles):
            return self.fixed(kernel_at(quantiles)), None
        tolerance, is_given = self.tolerance or USUAL_TOLERANCE, self.tolerance is not None
        family = make_family(
            kernel_at, quantiles, self.domain, self.modes, tolerance, bound_truncation=is_given
        )
        return family.basis, family

    def kernel(self, values: Mapping[str, float]) -> Kernel:
        """Return the kernel with these values of its `names`."""
        return self.options.given(values).make(self._points.shape[1])

    def variances(self, values: Mapping[str, float]) -> Floats:
        """Return the variance at each point; on a grid, the one that all cells have."""
        return self.kernel(values).variances(self._points)

    @property
    def _points(self) -> Floats:
        points = self.domain.centres([0]) if isinstance(self.domain, Grid) else self.domain.points
        assert points is not None
        return points
