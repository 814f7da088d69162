"""The samplers: each composes moves into an iteration, and says how warm-up tunes them."""

from typing import Protocol

from fes_mpi.core.arrays import NamedArrays
from fes_mpi.mcmc.ensemble import Sweeper
from fes_mpi.mcmc.methods.fes import Fes
from fes_mpi.mcmc.methods.joint import FesJoint, RandomWalk
from fes_mpi.mcmc.settings import Settings
from fes_mpi.mcmc.state import State
from fes_mpi.model.space import Space


class Method(Protocol):
    """A sampler. All that decides its next step is in the state, which is what a run stores."""

    def initial_tuning(self) -> NamedArrays:
        """The tuning of a new run."""

    def advance(self, sweeper: Sweeper, state: State) -> None:
        """Make iteration number ``state.iteration``, counted from 0. It may yet be dropped."""

    def adapt(self, sweeper: Sweeper, state: State) -> None:
        """Learn from the iteration just made, and call ``state.end_warmup()`` in the end.

        It is collective and calls no solver. It runs once before the first iteration too, and never
        after warm-up. ``state.counts`` is emptied afterwards.
        """


def build_method(settings: Settings, space: Space, *, tempered: bool) -> Method:
    """The method that the settings name; `tempered` says that the walkers start from the prior."""
    if settings.method == "informed":
        from fes_mpi.mcmc.informed.method import Informed

        return Informed(settings, space, tempered=tempered)
    if settings.method == "fes":
        return Fes(settings, space, tempered=tempered)
    joint = FesJoint if settings.method == "fes-joint" else RandomWalk
    return joint(settings, space, tempered=tempered)
