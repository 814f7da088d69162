"""What a surrogate is: a forward map, and a trainer that fits one to the calls."""

from abc import abstractmethod
from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np

from fes_mpi.core.arrays import Floats
from fes_mpi.mcmc.informed.surrogates.reading import Reading
from fes_mpi.mcmc.informed.surrogates.training_set import TrainingSet

#: A mean square error, over the noise's variance, that costs a few percent of the proposals.
NEGLIGIBLE = 0.01

#: Maps weights of the outputs, (..., outputs), to the gradient of their weighted sum, (..., k).
PullBack: TypeAlias = Callable[[Floats], Floats]
#: Maps places, (..., k), to a new array of the outputs there, and their `PullBack`.
Linearize: TypeAlias = Callable[[Floats], tuple[Floats, PullBack]]


class ForwardMap(Protocol):
    """A differentiable map from leading coordinates to the solver's standardised outputs.

    A frozen dataclass of arrays that inherits from this is stored with the run.
    """

    @property
    @abstractmethod
    def basis(self) -> Floats:
        """Orthonormal columns, (observed, outputs), in which it gives its outputs."""

    @property
    @abstractmethod
    def width(self) -> int:
        """How many leading coordinates it reads."""

    @property
    def reading(self) -> Reading | None:
        """If it reads facies, the known map from the coordinates to its inputs."""
        return None

    @abstractmethod
    def along(self, axes: Floats) -> Linearize:
        """Return it as a function of a = x @ axes, for orthonormal axes that hold its `span`.

        With a `reading`, x stands for that's inputs.
        """

    def span(self) -> Floats:
        """Return columns, (width, any), outside whose span it is constant."""
        return np.eye(self.width)

    def outputs(self, x: np.ndarray) -> Floats:
        """Return them, (n, outputs), at coordinates (n, at least width)."""
        x = self.reading.inputs(x[:, : self.width]) if self.reading else x[:, : self.width]
        return self.along(np.eye(x.shape[1]))(x)[0]

    def predict(self, x: np.ndarray) -> Floats:
        """Return the same for each observation, (n, observed)."""
        return self.outputs(x) @ self.basis.T


class Focus(NamedTuple):
    """What a fit is for.

    Attributes
    ----------
    variance
        The noise's, in the units of the outputs.
    new_calls
        How many of the latest calls lie where the map is to be good.
    refit
        It may start afresh. Otherwise it keeps the last map's span, whose curvature is known.
    curved_error
        While its square error is below this, the solver's bend is to blame: fit locally.
    reviewed_calls
        So many of the latest are worth a long training, as the map will be used as it is.
    """

    variance: float
    new_calls: int
    refit: bool = True
    curved_error: float = 0.0
    reviewed_calls: int = 0


class Trainer(Protocol):
    """Its results depend on their arguments alone, so that a resumed run repeats them."""

    def fit(
        self,
        calls: TrainingSet,
        focus: Focus,
        previous: ForwardMap | None,
        rng: np.random.Generator,
    ) -> ForwardMap:
        """Return the next map. It may raise `LinAlgError`, and the previous one then stays."""
