"""Judge a run in plain words, and say what to change."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Literal

from fes_mpi.analysis import approximate_verdict
from fes_mpi.analysis.convergence import R_HAT_LIMIT
from fes_mpi.analysis.diagnostics import Diagnostics
from fes_mpi.analysis.estimates import Estimate
from fes_mpi.analysis.model_verdict import model_advice, model_warnings
from fes_mpi.analysis.words import listing, rounded
from fes_mpi.core.doubts import on_peaks
from fes_mpi.mcmc.registry import method_named
from fes_mpi.storage.approximation import Approximation

#: Below this ESS the tail quantiles are rough (Vehtari et al., 2021).
_AMPLE_ESS = 400


@dataclass(frozen=True)
class Verdict:
    """Whether a run's results can be used.

    Attributes
    ----------
    status
        "not converged" and "too short" speak of the sampling. If that is sound, "model in doubt"
        means that there are `model_warnings`. "approximate" draws are no chain, but all that
        `max_calls` has bought.
    text
        A few sentences.
    warnings
        Reasons to distrust the results, each with its remedy.
    advice
        What would make the results better or cheaper.
    model_warnings
        Those of the `warnings` that concern the model, and not the sampling.
    """

    status: Literal["ok", "too short", "not converged", "model in doubt", "no draws", "approximate"]
    text: str
    warnings: list[str]
    advice: list[str]
    model_warnings: list[str] = field(default_factory=list)


def judge(summary: Diagnostics) -> Verdict:
    """Return the verdict on a summary."""
    run = summary.run
    if facts := summary.approximation:
        return _of_approximate(summary, facts)
    if not run.draws:
        remedy = (
            "Extend the run: repeat its command with more --iterations."
            if run.finished
            else "Wait for the first checkpoint after warm-up, or repeat the command if it "
            "stopped, with a larger max_calls if that was the cause."
        )
        return Verdict("no draws", "There are no draws yet.", [], [remedy])

    judged, doubts = summary.judged, model_warnings(summary)
    warnings = list(_warnings(summary, judged))
    advice = [
        *_on_length(summary, judged),
        *model_advice(summary),
        *_on_moves(summary),
        *_on_time(summary),
    ]
    also = " The model is in doubt too, unless that comes of the sampling." if doubts else ""
    if warnings:
        text = f"Do not use these results yet.{also}"
        return Verdict("not converged", text, warnings + doubts, advice, doubts)
    if short := [label for label, found in judged.items() if not found.reliable]:
        text = (
            f"The run is too short for the IAT of {listing(short)}, "
            f"so the Monte Carlo error is unknown. Treat the results as a first look.{also}"
        )
        return Verdict("too short", text, doubts, advice, doubts)
    slowest = min(judged, key=lambda label: judged[label].ess)
    ess = f"The smallest effective sample size is {rounded(judged[slowest].ess)}, for {slowest}."
    if doubts:
        text = f"The sampling looks sound, but check the model before you use the results. {ess}"
        return Verdict("model in doubt", text, doubts, advice, doubts)
    return Verdict("ok", f"No sign of trouble. {ess}", [], advice)


def _of_approximate(summary: Diagnostics, facts: Approximation) -> Verdict:
    doubts = approximate_verdict.sure_model_warnings(summary, facts)
    warnings = [*approximate_verdict.shortfalls(summary, facts), *doubts]
    advice = list(approximate_verdict.advice(summary, facts))
    return Verdict("approximate", approximate_verdict.text(facts), warnings, advice, doubts)


def _warnings(summary: Diagnostics, judged: dict[str, Estimate]) -> Iterator[str]:
    if apart := [label for label, found in judged.items() if found.walkers_disagree]:
        yield (
            f"Parts of the ensemble disagree on {listing(apart)}: each walker looks mixed, but "
            "about its own mean. If a longer run does not cure this, the posterior has modes that "
            "the moves do not cross, and their weights are wrong. Look at the traces, and compare "
            "a run with another seed, more walkers and a longer warm-up."
        )
    if drifting := [label for label, found in judged.items() if found.drifting]:
        yield (
            f"The ensemble is still drifting in {listing(drifting)} (R-hat up to "
            f"{max(judged[label].r_hat for label in drifting):.2f}; it should be below "
            f"{R_HAT_LIMIT}). Start a new run with a longer warm-up, or extend this one until "
            "the drift is a small part of it."
        )
    if stuck := summary.stuck_walkers:
        yield (
            f"{len(stuck)} of {summary.run.walkers} walkers are stuck ({listing(stuck, 8)}, "
            "counted from 0): they hardly move, or fit the data far worse than the rest. If a "
            "longer run does not free them, start a new one from the prior, with a longer warm-up."
        )
    frozen = [label for label, found in judged.items() if found.constant]
    if frozen and summary.run.iterations >= 100:
        yield (
            f"No draw differs from the first in {listing(frozen)}. Start a new run with smaller "
            "steps, or let a longer warm-up tune them."
        )
    if summary.informed:
        yield from summary.informed.warnings
    yield from on_peaks(summary.notes)


def _on_length(summary: Diagnostics, judged: dict[str, Estimate]) -> Iterator[str]:
    run = summary.run
    if not all(found.reliable for found in judged.values()):
        draws = max(2 * run.draws, *(found.draws_needed for found in judged.values()))
        goal, amount = "", "at least"
    elif (ess := min(found.ess for found in judged.values())) < _AMPLE_ESS:
        draws = run.draws * _AMPLE_ESS / ess
        goal, amount = f" for an ESS of {_AMPLE_ESS}, which the outer quantiles need", "about"
    else:
        return
    iterations = _round_up(draws * run.thin)
    if not run.finished:
        yield f"Let the run go on: it needs {amount} {iterations:,} iterations{goal}."
    else:
        yield (
            f"Extend the run to {amount} {iterations:,} iterations{goal}: "
            f"repeat its command with --iterations {iterations}."
        )


def _on_moves(summary: Diagnostics) -> Iterator[str]:
    run = summary.run
    if method_named(run.method).learns or run.iterations * run.walkers < 1000:
        return
    for move, rate in summary.acceptance.items():
        if rate < 0.05:
            remedy = (
                'Try fewer modes, or method = "informed".'
                if move == "stretch"
                else "Let a longer warm-up tune its step, or fix a smaller one."
            )
            yield f"The {move} move accepts only {rate:.1%} of its proposals. {remedy}"
    if summary.fields and run.omega is not None and run.omega < 0.2:
        more_modes = (
            'more modes (modes = "auto"), or ' if method_named(run.method).uses_modes else ""
        )
        yield (
            f"The pCN step is small (omega = {run.omega:.2g}), so the fields change slowly. "
            f'Try {more_modes}method = "informed".'
        )


def _on_time(summary: Diagnostics) -> Iterator[str]:
    run, shares = summary.run, summary.time_shares
    if run.seconds < 60 * run.ranks:  # start-up rules the shares of a short run
        return
    if shares["waiting"] > 0.3:
        yield (
            f"The ranks wait for each other {shares['waiting']:.0%} of the time. "
            "Use fewer ranks, in a number that divides the walkers."
        )
    if shares["output"] > 0.3:
        yield f"Output takes {shares['output']:.0%} of the time. Raise thin or field_thin."


def _round_up(count: float) -> int:
    """Round up to two significant digits."""
    unit = 10 ** max(int(math.log10(count)) - 1, 0)
    return math.ceil(count / unit) * unit
