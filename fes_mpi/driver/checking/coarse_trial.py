"""Trying a coarse solver where the fine one has been tried."""

import numpy as np

from fes_mpi.analysis.words import duration
from fes_mpi.driver.checking.check_lines import Lines
from fes_mpi.driver.checking.trial import Call, call_once
from fes_mpi.mcmc.coarse.first_stage import check_same_size
from fes_mpi.mcmc.coarse.multilevel import NO_SURROGATE
from fes_mpi.mcmc.informed.context import can_learn
from fes_mpi.mcmc.settings import Settings
from fes_mpi.model.evaluation import Evaluator
from fes_mpi.model.likelihoods import Likelihood
from fes_mpi.model.problem import Problem

_MISSTATED = 3.0  # a factor
_TIMED_SECONDS = 0.01  # A few faster calls say little of their cost.


def try_coarse(evaluator: Evaluator, fine: list[Call], settings: Settings) -> Lines:
    """Call the coarse solver at the points of the `fine` calls, and say how the two compare."""
    problem, coarse = evaluator.problem, evaluator.coarse
    if problem.coarse is None or coarse is None:
        return
    calls = [call_once(coarse, call.label, call.z) for call in fine]
    pairs = [(a, b) for a, b in zip(fine, calls, strict=True) if a.failure is None]
    both = [(a, b) for a, b in pairs if b.failure is None]
    if both:
        check_same_size(coarse.prediction_size, evaluator.prediction_size)
    # The first call may pay for compiling or loading.
    seconds, whole = (np.mean([c.seconds for c in each[1:] or each]) for each in (calls, fine))
    share, cost = seconds / whole, problem.coarse.cost
    each = duration(float(seconds))
    timing = f"{each} per call, {share:.2g} of a fine one (coarse_cost = {cost:g})"
    yield "Coarse", f"{timing}{_distance(problem, both)}. The projection is for a run without it."
    if failed := [b for _, b in pairs if b.failure is not None]:
        yield (
            "Warning",
            f"The coarse solver failed in {len(failed)} of the {len(pairs)} calls that the fine "
            f"one answered. That costs time, and does no harm to the posterior. At the "
            f"{failed[0].label}: {failed[0].failure}",
        )
    if whole > _TIMED_SECONDS and not cost / _MISSTATED < share < cost * _MISSTATED:
        remedy = f"Set it to {share:.2g}." if share < 1 else "Leave the coarse solver out."
        yield "Warning", f"coarse_cost = {cost:g} is far from the measured {share:.2g}. {remedy}"
    if settings.method == "informed" and not can_learn(problem, settings):
        yield "Warning", NO_SURROGATE


def _distance(problem: Problem, both: list[tuple[Call, Call]]) -> str:
    if not both or not isinstance(problem.likelihood, Likelihood):
        return ""
    parameters = problem.space.to_physical(np.array([fine.z for fine, _ in both]))
    pairs = problem.likelihood.deviations(np.array([[x.answer for x in pair] for pair in both]))
    whitened = problem.likelihood.whiten(pairs[:, 0] - pairs[:, 1], parameters)
    usual = np.median(np.sqrt(np.square(whitened).mean(axis=1)))
    return f"; before correction, its predictions are {usual:.2g} noise sds off"
