"""Everything that a run must remember between two iterations."""

from collections import Counter
from dataclasses import dataclass, field, replace

from fes_mpi.core.arrays import Floats, Integers, NamedArrays


@dataclass
class State:
    """One rank's part of the ensemble.

    Attributes
    ----------
    z, log_likelihood, predictions
        The rank's walkers: (walker, size), (walker,) and (walker, m).
    iteration
        The iterations completed, warm-up included.
    warm_at
        The iteration at which warm-up ended, or None during it.
    tuning, notes
        What the method has learned, and its warnings. Both are the same on all ranks.
    records
        The method's own arrays, each with a leading axis over the rank's walkers.
    counts
        For each move, (walker, 2) proposals and acceptances: since the last adaptation in warm-up,
        and since its end afterwards.
    calls, warmup_calls, failures
        This rank's part of the run's totals.
    """

    z: Floats
    log_likelihood: Floats
    predictions: Floats
    iteration: int = 0
    warm_at: int | None = None
    tuning: NamedArrays = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    records: NamedArrays = field(default_factory=dict)
    counts: dict[str, Integers] = field(default_factory=dict)
    calls: int = 0
    warmup_calls: int = 0
    failures: Counter[str] = field(default_factory=Counter)

    @property
    def warm(self) -> bool:
        """Whether warm-up is over."""
        return self.warm_at is not None

    @property
    def sampled(self) -> int:
        """The iterations completed after warm-up."""
        return 0 if self.warm_at is None else self.iteration - self.warm_at

    def fork(self) -> "State":
        """A copy for the next iteration to work on, so that this one can be returned to.

        The arrays in `tuning` and `records`, and `failures`, are shared: rebind, never mutate.
        """
        return replace(
            self,
            z=self.z.copy(),
            log_likelihood=self.log_likelihood.copy(),
            predictions=self.predictions.copy(),
            tuning=dict(self.tuning),
            records=dict(self.records),
            counts={move: counts.copy() for move, counts in self.counts.items()},
        )

    def note(self, message: str) -> None:
        """Keep a warning with the run. Call it on all ranks."""
        if message not in self.notes:
            self.notes += (message,)

    def end_warmup(self) -> None:
        """Freeze the tuning: the next iteration is the first that may be kept."""
        self.warm_at = self.iteration
        self.warmup_calls = self.calls
        self.counts = {}
