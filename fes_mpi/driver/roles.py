"""What each rank does in a job: hold walkers, help another rank's solver, or wait."""

import contextlib
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, Protocol

from fes_mpi.cluster.stopping import StopSignals
from fes_mpi.cluster.threads import BlasThreads
from fes_mpi.core.arrays import Parameters
from fes_mpi.core.errors import InputError, exit_as_error
from fes_mpi.driver.preparation import PreparedRun
from fes_mpi.mcmc.settings import Settings
from fes_mpi.model.coarse_evaluation import CoarseEvaluator
from fes_mpi.model.evaluation import Evaluator
from fes_mpi.model.problem import Problem
from fes_mpi.parallel.solver_group import SolverGroup
from fes_mpi.parallel.team import Team
from fes_mpi.parallel.votes import Ballot
from fes_mpi.solvers.base import Solver, SolverContext
from fes_mpi.storage.files import FAILURES


def check_ranks(problem: Problem, settings: Settings, ranks: int) -> None:
    """Refuse a rank count that the settings cannot use."""
    check_solver_ranks(problem.solver, settings.ranks_per_solver, ranks)
    if settings.overlap and (problem.vectorized or problem.coarse):
        raise InputError(
            "overlap hands out single calls of one solver, so it suits neither a vectorized nor a "
            "coarse one. Leave it out."
        )
    if settings.order == "sequential" and ranks > settings.ranks_per_solver:
        raise InputError(
            "order = 'sequential' moves one walker at a time, so it runs on a single rank. "
            "Start one, or leave order out."
        )


def check_solver_ranks(solver: Any, per_solver: int, ranks: int) -> None:
    """Refuse groups of ranks that the job or the solver cannot form."""
    if ranks % per_solver:
        raise InputError(
            f"ranks_per_solver = {per_solver} does not divide the job's {ranks} ranks. "
            f"Start a multiple of {per_solver}."
        )
    if per_solver > 1 and not takes_ranks(solver):
        raise InputError(
            "ranks_per_solver is for a Python object whose setup(context) takes context.comm. For "
            "a parallel program, put its launcher in the command, as in ['mpirun', '-n', '4', ...]."
        )


def takes_ranks(solver: Any) -> bool:
    """Whether all ranks of a group call this solver together."""
    return hasattr(solver, "setup") and not isinstance(solver, Solver)


class Solving(Protocol):
    """Whatever passes calls on to a solver."""

    solve: Callable[[Parameters], Any]


class Role:
    """This rank's place among the solvers. Building it is collective.

    Parameters
    ----------
    overlaps
        The first rank holds all walkers, and every solver makes their calls. Collectives would
        wait for each rank's call, and so end any overlap of rounds.

    Attributes
    ----------
    workers
        The first rank of each solver, if it `is_worker`.
    holders
        Those of them that hold walkers, if `holds_walkers`.
    ballot
        Their votes.
    """

    def __init__(
        self,
        team: Team,
        settings: Settings,
        stack: contextlib.ExitStack,
        signals: StopSignals,
        *,
        overlaps: bool = False,
    ) -> None:
        self._signals = signals
        self._worker = team.rank // settings.ranks_per_solver
        solvers = team.size // settings.ranks_per_solver
        self._workers = solvers if overlaps else min(solvers, settings.walkers)
        self._group = stack.enter_context(team.split(self._worker))
        self.is_idle = self._worker >= self._workers
        self.is_worker = self._group.is_root and not self.is_idle
        self.holds_walkers = team.is_root if overlaps else self.is_worker
        self.has_helpers = overlaps and solvers > 1
        self.workers = stack.enter_context(team.split(self.is_worker))
        self.holders = stack.enter_context(team.split(self.holds_walkers))
        voters = stack.enter_context(team.split(self.holds_walkers))
        self.ballot = Ballot(self.holders, voters.comm)

    def evaluator(
        self,
        prepared: PreparedRun,
        threads: BlasThreads,
        interrupted: Callable[[], bool],
    ) -> Evaluator:
        """The problem's evaluator on this rank, not yet set up."""
        problem, context = prepared.problem, self.context(prepared.folder, interrupted)
        around = self.around(problem.solver, threads)
        evaluator = Evaluator(problem, context, lambda: around)
        if problem.coarse and (self._group.is_root or takes_ranks(problem.coarse.solver)):
            around_coarse = self.around(problem.coarse.solver, threads)
            evaluator.coarse = CoarseEvaluator(problem, context, lambda: around_coarse)
        return evaluator

    def context(self, folder: Path, interrupted: Callable[[], bool]) -> SolverContext:
        """What this rank's solver is told of a job that writes to a folder."""
        return SolverContext(
            worker=self._worker,
            workers=self._workers,
            comm=self._group.comm,
            failure_folder=folder / FAILURES,
            interrupted=interrupted,
        )

    def around(self, solver: Any, threads: BlasThreads) -> contextlib.AbstractContextManager[None]:
        """What to enter for calls of the solver."""
        # Outside solvers watch for a stop themselves, and a group must finish its collectives.
        breakable = self._group.size == 1 and not isinstance(solver, Solver)
        return _AroundSolver(threads, self._signals, breakable)

    @contextlib.contextmanager
    def leading(self, evaluator: Solving) -> Iterator[None]:
        """Have the rest of this rank's group join each of the evaluator's calls."""
        if self._group.size == 1:
            yield
            return
        group = self._solver_group(evaluator)
        for number, each in enumerate(_joint(evaluator)):
            each.solve = partial(group, number)
        try:
            yield
        except BaseException as error:
            if getattr(error, "on_all_ranks", False):
                group.dismiss()
            raise
        group.dismiss()

    def follow(self, evaluator: Solving) -> None:
        """Join the calls of the group's first rank, until it is done."""
        with exit_as_error("The solver"):
            self._solver_group(evaluator).follow()

    def _solver_group(self, evaluator: Solving) -> SolverGroup:
        return SolverGroup(self._group, [each.solve for each in _joint(evaluator)], self._signals)


def _joint(evaluator: Solving) -> list[Solving]:
    """Those whose calls all ranks of a group make together."""
    coarse = evaluator.coarse if isinstance(evaluator, Evaluator) else None
    return [evaluator, coarse] if coarse and takes_ranks(coarse.problem.solver) else [evaluator]


class _AroundSolver:
    """Gives the solver its threads, and lets a signal break into a long Python function."""

    def __init__(self, threads: BlasThreads, signals: StopSignals, breakable: bool) -> None:
        self._threads, self._signals, self._breakable = threads, signals, breakable

    def __enter__(self) -> None:
        self._threads.for_solver()
        self._signals.raising = self._breakable

    def __exit__(self, *exception: Any) -> None:
        self._signals.raising = False
        self._threads.for_sampler()
