"""The one protocol by which warm-up tunes anything."""

import dataclasses
from typing import Any, NamedTuple, Protocol, Self, TypeVar

import numpy as np

from fes_mpi.mcmc.ensemble import Ensemble
from fes_mpi.mcmc.state import AnyState

Tuned = TypeVar("Tuned")


class Feedback(NamedTuple):
    """The iteration just made.

    Attributes
    ----------
    totals
        For some moves, the proposals and the acceptances over all walkers.
    """

    ensemble: Ensemble
    state: AnyState
    totals: dict[str, tuple[int, int]]

    @classmethod
    def on(cls, ensemble: Ensemble, state: AnyState, moves: tuple[str, ...]) -> Self:
        """Count the given moves. Collective."""
        none = np.zeros((1, 2), dtype=np.int64)
        summed = ensemble.peers.sum([state.counts.get(move, none).sum(axis=0) for move in moves])
        totals = {move: (int(n[0]), int(n[1])) for move, n in zip(moves, summed, strict=True)}
        return cls(ensemble, state, totals)


class Adapter(Protocol[Tuned]):
    """Tunes one thing. It holds constants alone; what it learns is a frozen dataclass."""

    def initial(self) -> Tuned:
        """Return the value for a new run."""

    def update(self, tuned: Tuned, feedback: Feedback) -> Tuned:
        """Return the next value, the same on all ranks. Collective."""


def restarted(tuning: Tuned) -> Tuned:
    """Let all estimates move quickly again, as their target has changed.

    That is, set to 0 every field `seen`, which counts the evidence behind an estimate.
    """
    if not dataclasses.is_dataclass(tuning) or isinstance(tuning, type):
        return tuning
    changes: dict[str, Any] = {
        field.name: 0 if field.name == "seen" else restarted(getattr(tuning, field.name))
        for field in dataclasses.fields(tuning)
    }
    return dataclasses.replace(tuning, **changes)  # type: ignore[return-value]
