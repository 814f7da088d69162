"""Judge approximate draws, without blaming the model or the data for the method's shortfall."""

from collections.abc import Iterator
from dataclasses import replace

from scipy import special

from fes_mpi.analysis.diagnostics import Diagnostics
from fes_mpi.analysis.model_verdict import (
    CORRELATED_NOISE,
    FINDING_CHANCE,
    describe_patterns,
    ignored_patterns,
    model_advice,
    model_warnings,
)
from fes_mpi.analysis.words import listing, times
from fes_mpi.core import doubts
from fes_mpi.storage.approximation import Approximation

# Errors of means, in sds: below which the model is judged in full, and by its gross faults only;
# and from which the draws are void.
_FINE, _FAIR, _ROUGH = 0.1, 0.3, 1.0
_UNDERSTATED = 2  # A true error can be so many times the stated one.
_VERY_FAR_OUT = 4.5  # prior sds; a fair error leaves that beyond chance

_ORIGINS = {
    "surrogate": "come from a learned model of the solver, and are widened by its error",
    "realisations": "are realisations, points at which the solver ran, moved to fit the data",
    "walkers": "are the walkers of an unfinished warm-up",
}
_BASES = {
    "surrogate": "That rests on {} calls that the model had not seen, and",
    "realisations": "That includes the Monte Carlo error of their number, and",
    "walkers": "That follows from the number of walkers and the likelihood's power, and",
}


def text(facts: Approximation) -> str:
    """Return what the draws are, and how far off."""
    basis = _BASES[facts.source].format(facts.checked_on)
    limit = f" {basis} cannot allow for a peak that no call came near." * (not facts.swallowing)
    return (
        f"{facts.calls:,} solver calls bought no exact chain. The draws {_ORIGINS[facts.source]}: "
        f"{facts.errors_in_words}.{limit}"
    )


def shortfalls(summary: Diagnostics, facts: Approximation) -> Iterator[str]:
    """Yield the warnings that more calls may cure."""
    yield from doubts.on_peaks(summary.notes)
    if facts.swallowing:
        yield (
            f"The noise level {listing(facts.swallowing)} seems to have swallowed the signal: it "
            "takes most of the data's variance for noise, yet the residuals have a pattern. The "
            "calls may have missed a narrow peak. Give a start near it, narrow the prior of the "
            "level or of the parameters that shape the signal, or allow more calls."
        )
    elif not _is_within(facts, _ROUGH):
        yield "These draws may be too rough to use. Allow more calls."
    fit = summary.fit
    if fit and fit.chance < FINDING_CHANCE <= _chance_at_best(summary, facts):
        prior = f", and {times(fit.prior_misfit)} at draws of the prior" if fit.prior_misfit else ""
        yield (
            f"The calls have not yet fitted the data: the solver's residuals are "
            f"{times(fit.misfit)} the stated noise{prior}. That may be for want of calls, so allow "
            "more before you doubt the model."
        )


def sure_model_warnings(summary: Diagnostics, facts: Approximation) -> list[str]:
    """Return those of the `model_warnings` that the draws' errors cannot have caused."""
    if not _is_within(facts, _FAIR):
        return doubts.on_the_solver(summary.notes)
    fit, conflicts, is_fine = summary.fit, summary.prior_conflicts, _is_within(facts, _FINE)
    if fit:
        # One output can hold all of an error that is small in the mean square.
        worst = fit.worst_chance if is_fine and fit.chance >= FINDING_CHANCE else 1.0
        fit = replace(fit, chance=_chance_at_best(summary, facts), worst_chance=worst)
    if not is_fine:  # A pile at a bound shows in the outer quantiles, which are the least sure.
        conflicts = [c for c in conflicts if c.kind == "far out" and c.value > _VERY_FAR_OUT]
    return model_warnings(replace(summary, fit=fit, prior_conflicts=conflicts))


def advice(summary: Diagnostics, facts: Approximation) -> Iterator[str]:
    """Yield what would make the results better."""
    yield "Repeat the command with a larger --max-calls: it carries on, up to the exact chain."
    if facts.source == "surrogate":
        yield "The draws' predictions and forecasts are the model's. For the solver's, use predict."
    if not _is_within(facts, _FAIR) and (ignored := ignored_patterns(summary.fit)):
        yield (
            f"{describe_patterns(ignored)}. That may be for want of calls. If it stays, the "
            f"posterior is too narrow: use {CORRELATED_NOISE}."
        )
    if _is_within(facts, _FINE):
        yield from model_advice(summary)


def _is_within(facts: Approximation, limit: float) -> bool:
    return facts.mean_error < limit and facts.output_error < limit


def _chance_at_best(summary: Diagnostics, facts: Approximation) -> float:
    """Return the misfit's chance, were all of the outputs' error to count against the draws.

    A fitted prediction's posterior sd is at most its noise, so the misfit errs by at most as much.
    """
    if not (summary.fit and summary.observations and _is_within(facts, _FAIR)):
        return 1.0
    count = summary.observations - len(summary.missing_observations)
    least = max(summary.fit.misfit - _UNDERSTATED * facts.output_error, 0)
    return float(special.chdtrc(count, count * least**2))
