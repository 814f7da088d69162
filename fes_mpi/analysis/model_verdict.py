"""Judge the model in plain words: whether the prior, the solver and the noise explain the data."""

from collections.abc import Iterator

from fes_mpi.analysis.data_groups import ALL_DATA
from fes_mpi.analysis.diagnostics import Diagnostics
from fes_mpi.analysis.misfit import Fit, Residual
from fes_mpi.analysis.prior_conflict import PriorConflict
from fes_mpi.analysis.residual_correlation import Pattern
from fes_mpi.analysis.words import listing, observations, times
from fes_mpi.core import doubts

# A misfit, or one residual, that the stated noise gives less often than this is a finding.
FINDING_CHANCE = 2e-3
# A posterior may well have a flat part, but its mean log-likelihood is not this far above it.
_ABOVE_PLATEAU = 10
CORRELATED_NOISE = 'CorrelatedNoise (type = "correlated" in a config), with a sampled sd and length'


def model_warnings(summary: Diagnostics) -> list[str]:
    """Return the reasons to doubt the model, each with its remedy."""
    fit = summary.fit
    warnings = list(_on_fit(fit)) if fit else []
    conflicts = [each for each in summary.prior_conflicts if _is_grave(each, summary)]
    if at_bounds := [each for each in conflicts if each.kind != "far out"]:
        warnings.append(
            f"{_at_bounds(at_bounds)}, so the bound decides the result, not the data. Widen the "
            "prior; if the bound is physical, check the units and the solver."
        )
    if far := [each for each in conflicts if each.kind == "far out"]:
        where = listing([f"{each.label} ({_sds(each.value)})" for each in far])
        warnings.append(
            f"The posterior lies far out in the prior of {where}, so the prior pulls against the "
            "data. Check the prior's centre, its width and its units."
        )
    if warnings and fit and fit.beyond_prior:
        warnings.append(
            f"The prior does not produce such data: none of its draws came near "
            f"{observations(fit.beyond_prior, summary.observation_names)}. Look at the "
            "prior-predictive picture, and check the units, the order of the data and the "
            "prior's range."
        )
    if ignored := ignored_patterns(fit):
        warnings.append(
            f"{describe_patterns(ignored)}, but the noise is taken as independent. That counts "
            "the same evidence many times, so the posterior is too narrow. Unless a process is "
            f"missing that you can add, use {CORRELATED_NOISE}."
        )
    level, share = _plateau(summary)
    if share and (level, share) != (0, "all"):
        warnings.append(
            f"The log-likelihood is one constant, {level:.6g}, in {share} draws, which "
            "therefore show the prior and not the data. If that is a penalty, they have not found "
            "the region without it: give a start there, or return -inf or a value that rises "
            "towards it. If not, check that the solver reads the parameters."
        )
    return doubts.on_the_solver(summary.notes) + warnings


def model_advice(summary: Diagnostics) -> Iterator[str]:
    """Yield what a sound model may well show, but its user should know."""
    if near := [each for each in summary.prior_conflicts if not _is_grave(each, summary)]:
        yield f"{_at_bounds(near)}. Unless the bound is physical, widen the prior."
    if summary.fit and summary.fit.chance > 1 - FINDING_CHANCE:
        yield (
            f"The residuals are only {times(summary.fit.misfit)} the stated noise. If that is "
            "overstated, the posterior is too wide: lower it, or make it a parameter."
        )
    patterns = summary.fit.patterns if summary.fit else []
    if left := [each for each in patterns if each.is_modelled]:
        yield (
            f"{describe_patterns(left)}, beyond the noise's own correlation. Sample its length "
            "and nugget, or try a smoother kernel."
        )
    if unplaced := [each for each in patterns if each.over == "order" and not each.is_modelled]:
        yield (
            f"{describe_patterns(unplaced)}. If that is an order in time or space, the posterior "
            f"is too narrow: give the data times or coordinates, and use {CORRELATED_NOISE}."
        )
    if _plateau(summary) == (0, "all"):
        yield "The log-likelihood is 0 in all draws, so they show the prior and no data."


def describe(residual: Residual) -> str:
    """Return an observation and its fit, in words."""
    values = f"{residual.observed:.5g}, predicted {residual.predicted:.5g}"
    which = residual.name or f"number {residual.index + 1}"
    return f"{which} ({values}: {times(abs(residual.size))} the noise)"


def ignored_patterns(fit: Fit | None) -> list[Pattern]:
    """Return the correlations in time or space of data whose noise is stated as independent."""
    return [x for x in (fit.patterns if fit else []) if x.over != "order" and not x.is_modelled]


def describe_patterns(patterns: list[Pattern]) -> str:
    """Return the beginning of a sentence on correlated residuals."""
    groups = [each.group for each in patterns]
    whose = "" if groups == [ALL_DATA] else f" of {listing(groups)}"
    ways = dict.fromkeys(each.over.replace("order", "the order of the data") for each in patterns)
    most = max(patterns, key=lambda each: each.correlation)
    between = "neighbours" if most.span == 1 else f"successive means of {most.span}"
    size = f"{'up to ' * (len(groups) > 1)}{most.correlation:.2f} between {between}"
    return f"The residuals{whose} are correlated in {listing(list(ways))} ({size})"


def _on_fit(fit: Fit) -> Iterator[str]:
    if fit.chance < FINDING_CHANCE:
        yield (
            f"The model does not fit the data: the residuals are {times(fit.misfit)} the stated "
            "noise, so the posterior's width means little. Check the units and the order of the "
            "data, the size of the noise, and whether the prior and the solver can give such data."
        )
    elif fit.worst_chance < FINDING_CHANCE:
        yield (
            f"The stated noise does not explain observation {describe(fit.worst[0])}. Check it, "
            "leave it out as NaN, or allow for outliers with Student-t noise."
        )


def _is_grave(conflict: PriorConflict, summary: Diagnostics) -> bool:
    """A bound that could be chance is the likely cause if the data are not fitted either."""
    return conflict.improbable or bool(summary.fit and any(_on_fit(summary.fit)))


def _at_bounds(conflicts: list[PriorConflict]) -> str:
    places = [f"{each.label} at its prior's {each.kind} ({each.value:.6g})" for each in conflicts]
    return f"The posterior piles up with {listing(places)}"


def _sds(distance: float) -> str:
    return f"{distance:.1f} sd" if distance < 4.95 else "5 sd or more"


def _plateau(summary: Diagnostics) -> tuple[float, str]:
    """The log-likelihood of "all" or "most" draws, although the parameters vary; or else ""."""
    found = summary.log_likelihood
    if found is None or not any(each.sd > 0 for each in summary.judged.values()):
        return 0, ""
    level = found.quantiles[0.5]
    if found.constant:
        return level, "all"
    is_flat = found.quantiles[0.05] == level and found.mean > level + _ABOVE_PLATEAU
    return level, "most" if is_flat else ""
