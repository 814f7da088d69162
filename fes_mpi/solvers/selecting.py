"""The option `parameters` of the solvers that are sent one list of values."""

from collections.abc import Sequence

from fes_mpi.core import checks
from fes_mpi.core.arrays import Floats, Parameters
from fes_mpi.solvers import parameter_values
from fes_mpi.solvers.declaration import declares_options
from fes_mpi.solvers.retrying import RetryingSolver


@declares_options
class SelectingSolver(RetryingSolver):
    """A solver that is sent one list of values.

    Parameters
    ----------
    parameters
        Which parameters to send, in order. The default is all.
    """

    parameters: Sequence[str] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._selection = checks.distinct_words(self.parameters, "parameters")

    def _selected(self, parameters: Parameters) -> dict[str, Floats]:
        return parameter_values.choose(parameters, self._selection)
