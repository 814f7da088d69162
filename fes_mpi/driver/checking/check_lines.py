"""The text that `check` prints: labelled lines."""

import math
import textwrap
from collections.abc import Iterator
from typing import TypeAlias

import numpy as np

from fes_mpi.analysis.words import aligned, counted, duration
from fes_mpi.core.memory import format_bytes
from fes_mpi.driver import sizing
from fes_mpi.driver.calling.pace import shared_from
from fes_mpi.driver.checking import cost_model
from fes_mpi.driver.checking.trial import Call, Trial
from fes_mpi.driver.control import checkpoint_interval
from fes_mpi.driver.outlook import Outlook, Spent, outlook
from fes_mpi.mcmc.informed.context import can_learn
from fes_mpi.mcmc.registry import build_method
from fes_mpi.mcmc.settings import Settings
from fes_mpi.model.correlated_noise import CorrelatedNoise
from fes_mpi.model.likelihoods import Likelihood
from fes_mpi.model.problem import Problem
from fes_mpi.priors import Facies, GaussianField
from fes_mpi.storage.segment import Progress

Lines: TypeAlias = Iterator[tuple[str, str]]

_LABEL_WIDTH, _WIDTH = 12, 100
# Ranks are worth having while each works at this share of the speed of one alone.
_GOOD_SCALING = 0.7
_OVERLAPPING_SOLVERS = (8, 16, 32, 64, 128, 256)
_CENTRAL_95 = np.array([[-1.959964], [0.0], [1.959964]])


def labelled(label: str, text: str) -> str:
    """Set a text beside its label. Line breaks in it, as in a solver's log, are kept."""
    wrapped = [
        part
        for line in text.splitlines()
        for part in textwrap.wrap(
            line, _WIDTH - _LABEL_WIDTH, break_long_words=False, break_on_hyphens=False
        )
    ]
    return label.ljust(_LABEL_WIDTH) + ("\n" + " " * _LABEL_WIDTH).join(wrapped)


def columns(table: list[list[str]]) -> str:
    """Set a table's rows in lines."""
    return "\n".join(aligned(table, str.ljust, least=10))


def inputs(
    problem: Problem, settings: Settings, folder: str | None, done: Progress | None
) -> Lines:
    """Describe the priors, the data and the run, as they were understood."""
    space, likelihood = problem.space, problem.likelihood
    for name, field in space.fields.items():
        if not isinstance(field, GaussianField):
            yield "Vector", f"{name}: {math.prod(field.shape):,} values, {field.size:,} coordinates"
            continue
        modes = f"{field.size:,} modes with {field.variance_kept:.1%} of the variance"
        if field.active is not None:
            modes = f"{field.active.sum():,} of them active, {modes}"
        if (error := field.covariance_error) is not None:
            modes += f", covariance right to {error:.1g} of the variance"
        yield "Field", f"{name}: {' x '.join(map(str, field.shape))} values, {modes}"
    for name in space.scalars:
        low, middle, high = space.priors[name].to_physical(_CENTRAL_95)
        yield "Scalar", f"{name}: prior median {middle:.4g}, 95% within {low:.4g} to {high:.4g}"
    for name in space.derived:
        if isinstance(facies := space.priors[name], Facies):
            yield "Facies", f"{name}: {', '.join(facies.types)}, from low to high {facies.latent}"
            continue
        parent = space.priors[name].parent
        yield ("Tied", f"{name}: follows {parent}") if parent else ("Constant", name)
    if isinstance(likelihood, Likelihood):
        present = likelihood.data[likelihood.observed]
        text = f"{likelihood.data.size:,} observations, {present.min():.6g} to {present.max():.6g}"
        if missing := np.isnan(likelihood.observations.values).sum():
            text += f"; {missing:,} left out as empty or NaN"
        if unweighted := likelihood.data.size - present.size - missing:
            text += f"; {unweighted:,} of zero weight"
        yield "Data", text
        if isinstance(likelihood, CorrelatedNoise):
            yield "Noise", str(likelihood.correlation)
    state = "a new run"
    if done is not None:
        state = f"resumes after {done.iterations:,} iterations" if done.warm else "resumes warm-up"
    size = f"{settings.walkers} walkers, {settings.iterations:,} iterations"
    yield "Run", f"{settings.method}, {size}" + (f", to {folder} ({state})" if folder else "")


def call(made: Call) -> str:
    """Describe one solver call."""
    result = "failed" if made.failure is not None else f"log-likelihood {made.log_likelihood:.6g}"
    return f"{made.label}: {result} ({duration(made.seconds)})"


def forecast(problem: Problem, settings: Settings, trial: Trial, spent: Spent) -> Lines:
    """Project the rest of the run for rank counts that suit the walkers."""
    ahead = outlook(problem, settings, spent)
    calls = ahead.calls
    if settings.max_calls is not None:
        yield from _budget(settings.max_calls, spent, ahead)
    yield "Solver", f"{duration(trial.seconds)} per call; about {calls:,} calls to make"
    method = build_method(settings, problem.space)
    block, own = method.block_size, method.needs(problem)
    fitting = own.fitting_seconds * ahead.warmup_calls / own.warmup_calls
    if own.move_seconds:
        yield (
            "Sampler",
            f"about {duration(own.move_seconds)} per call, "
            f"and {duration(fitting)} of fitting on one rank",
        )
    per_call = trial.seconds + own.move_seconds
    spread, per_solver = trial.spread * trial.seconds / per_call, settings.ranks_per_solver
    is_in_rounds = ahead.approximates and calls == ahead.warmup_calls > 0

    def busy(ranks: int) -> float:
        if is_in_rounds:
            return cost_model.in_rounds(ranks // per_solver, settings.overlap, calls, spread)
        return cost_model.efficiency(
            settings,
            ranks,
            block=block,
            seconds=per_call,
            spread=spread,
            may_share=not problem.vectorized,
        )

    shares = {ranks: busy(ranks) for ranks in cost_model.suitable_ranks(settings)}
    table = [["ranks", "in solver", "wall time", "disk", "memory per rank"]]
    for ranks, share in shares.items():
        each = calls * settings.ranks_per_solver / ranks
        seconds = each * per_call / share + fitting
        shares[ranks] = share = each * trial.seconds / seconds if seconds else share
        needs = sizing.estimate(problem, settings, ranks, spent)
        disk = _disk_bytes(needs, calls, seconds, settings.checkpoint_every)
        sizes = format_bytes(disk), format_bytes(needs.memory_bytes)
        table.append([str(ranks), f"{share:.0%}", duration(seconds), *sizes])
    yield "Projection", columns(table)
    if kept := needs.kept_bytes:
        yield "Archive", f"about {format_bytes(kept)} of that disk keep warm-up's calls for reuse"
    yield "Advice", _advice(shares)
    is_slow = trial.seconds >= shared_from(1) and not (problem.vectorized or problem.coarse)
    if is_slow and method.learns and can_learn(problem, settings) and not spent.calls:
        yield from _overlaps(settings, ahead.warmup_calls, spread)


def _overlaps(settings: Settings, calls: int, spread: float) -> Lines:
    """Say which `overlap` suits some rank counts."""
    table = [["ranks", "overlap", "in solver", "without"]]
    for solvers in (count for count in _OVERLAPPING_SOLVERS if 4 * count <= calls):
        if overlap := cost_model.suitable_overlap(solvers, calls, spread):
            shares = (cost_model.in_rounds(solvers, each, calls, spread) for each in (overlap, 0))
            ranks = solvers * settings.ranks_per_solver
            table.append([str(ranks), str(overlap), *(f"{share:.0%}" for share in shares)])
    if len(table) > 1:
        heading = (
            "Ranks wait for each round's slowest call. If time is scarcer than calls, set overlap: "
            "the next round is then planned without the last so many, which costs a nonlinear "
            "solver some accuracy or calls. The shares are those while the method learns."
        )
        yield "Overlap", f"{heading}\n{columns(table)}"


def _budget(limit: int, spent: Spent, ahead: Outlook) -> Lines:
    """Say what `max_calls` buys."""
    start = f"max_calls = {limit:,}" + (f", with {spent.calls:,} spent," if spent.calls else "")
    if not ahead.is_cut_short:
        yield "Budget", f"{start} should be enough to finish"
    elif not ahead.calls:
        yield "Warning", f"{start} allows no more. With a larger one, the run carries on."
    elif ahead.approximates:
        yield "Budget", f"{start} ends the run: with approximate draws, if it buys no exact chain"
    elif total := spent.progress.iterations + ahead.iterations:
        yield "Budget", f"{start} ends the run after about {counted(total, 'iteration')}"
    else:
        yield (
            "Warning",
            f"{start} buys no iteration after warm-up, so there will be no draws. Allow more "
            'calls, shorten warmup, or use method = "informed", which has an answer at any budget.',
        )


def _disk_bytes(needs: sizing.Estimate, calls: int, seconds: float, every: float | None) -> int:
    """The output's size, with checkpoints by the clock, but at most one an iteration."""
    checkpoints = calls / needs.calls_per_iteration
    if interval := checkpoint_interval(every):
        checkpoints = min(checkpoints, seconds / interval)
    return needs.earlier_draw_bytes + needs.disk_bytes(checkpoints)


def _advice(shares: dict[int, float]) -> str:
    least = _GOOD_SCALING * shares[min(shares)]
    ranks = max(count for count, share in shares.items() if share >= least)
    beyond = "More would be idle." if ranks == max(shares) else "More gain less and less."
    return f"Use up to {ranks} rank{'s' * (ranks > 1)}. {beyond}"
