"""Calling the solver again where its answers are known, to tell a change from chance."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from fes_mpi.core.arrays import Floats
from fes_mpi.model.agreement import HARMLESS, Gap, largest_gap
from fes_mpi.model.batch import Batch
from fes_mpi.model.evaluation import Evaluator

# A point that fails so often in a row does not fail by chance.
_TRIES = 5
# Stored answers are the lucky ones, so they lie further out than two new ones lie apart.
_SCATTERS = 10.0
_RULED_OUT = "the log-likelihood is -inf"
_NO_GAP = Gap()


@dataclass(frozen=True)
class Finding:
    """What repeated calls showed.

    Attributes
    ----------
    drift, scatter
        The gap between stored and new answers, and that between two new ones.
    harmful
        The scatter is large enough to show in the posterior.
    erratic
        Some point both failed and answered.
    points, lost, failure
        How many points were tried, how many never had an answer, and the last reason.
    """

    drift: Gap = _NO_GAP
    scatter: Gap = _NO_GAP
    harmful: bool = False
    erratic: bool = False
    points: int = 0
    lost: int = 0
    failure: str = ""

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        return cls(
            max(part.drift for part in parts),
            max(part.scatter for part in parts),
            any(part.harmful for part in parts),
            any(part.erratic for part in parts),
            sum(part.points for part in parts),
            sum(part.lost for part in parts),
            max(part.failure for part in parts),
        )

    @property
    def is_silent(self) -> bool:
        """No call had an answer: the solver is more likely down than changed."""
        return self.lost == self.points and self.failure != _RULED_OUT

    @property
    def has_drifted(self) -> bool:
        return self.drift.size > max(1.0, _SCATTERS * self.scatter.size)

    @property
    def is_changed(self) -> bool:
        return self.has_drifted or (self.lost > 0 and not self.erratic)

    @property
    def change(self) -> str:
        if self.has_drifted:
            return f"for a stored walker, {self.drift.words}"
        return f"a stored walker now has no answer ({self.failure})"


def compare(
    evaluator: Evaluator, evaluate: Callable[[Floats], Batch], then: Batch
) -> tuple[Batch, Finding]:
    """Repeat the calls of `then`, and once more if they differ, to tell change from chance."""
    problem = evaluator.problem
    evaluator.last_failure = ""
    if then.predictions.shape[1]:
        evaluator.output_size = then.predictions.shape[1]
    now = evaluate(then.z.copy())
    if np.isfinite(now.log_likelihood).all() and largest_gap(problem, then, now).size <= 1:
        return now, Finding(points=len(then))
    # After other calls and in another batch, which shows state that the solver carries over.
    again = evaluate(np.vstack([0.9 * then.z[:1], then.z[::-1]])).map(lambda rows: rows[:0:-1])
    scatter = largest_gap(problem, now, again)
    harmful = largest_gap(problem, now, again, HARMLESS).size > 1
    first, second = np.isfinite(now.log_likelihood), np.isfinite(again.log_likelihood)
    now.put(~first, again, ~first)
    for _ in range(_TRIES - 2):
        failed = ~np.isfinite(now.log_likelihood)
        now.put(failed, evaluate(then.z[failed]))
    last = np.isfinite(now.log_likelihood)
    erratic = bool((first != second).any() or (first != last).any())
    lost = int((~last).sum())
    failure = (evaluator.last_failure or _RULED_OUT) if lost else ""
    drift = largest_gap(problem, then, now)
    return now, Finding(drift, scatter, harmful, erratic, len(then), lost, failure)
