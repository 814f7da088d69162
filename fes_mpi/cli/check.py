"""The `check` command."""

import contextlib
import os
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import click
from threadpoolctl import threadpool_limits

from fes_mpi.cli import check_report as report
from fes_mpi.cli.job import all_ranks, config_arguments, load
from fes_mpi.cli.trial import call_once, judge, refuse_changed_solver, trial_points
from fes_mpi.cluster.stopping import StopSignals
from fes_mpi.config import Config
from fes_mpi.config.loader import settings_of
from fes_mpi.core.errors import InputError
from fes_mpi.driver import sizing
from fes_mpi.driver.request import Request
from fes_mpi.driver.roles import Role, check_ranks
from fes_mpi.mcmc.settings import Settings
from fes_mpi.model.evaluation import Evaluator
from fes_mpi.parallel import Team
from fes_mpi.parallel.launcher import find_launcher
from fes_mpi.solvers.base import SolverContext
from fes_mpi.storage.reader import StoredRun
from fes_mpi.storage.segment import Progress
from fes_mpi.storage.segment_writer import choose_writer


@click.command()
@config_arguments("check")
@click.option(
    "--draws",
    type=click.IntRange(min=0),
    default=4,
    show_default=True,
    metavar="N",
    help="How many prior draws to call the solver on.",
)
def check(path: Path, output: Path | None, draws: int, **overrides: Any) -> None:
    """Try a config and its solver, and forecast the run.

    Use it before queueing a job. It writes nothing to the run's folder.
    """
    config = None if find_launcher() else load(path, output, **overrides)
    # Login nodes often cannot start MPI, so it is started only for a solver that may use it.
    if config and not _may_use_comm(config.problem.solver):
        stored = _check_inputs(config)
        with _evaluator(config, None) as evaluator, evaluator:
            _try_solver(config, evaluator, draws, stored)
        return
    with all_ranks() as team:
        config = config or team.together(lambda: load(path, output, **overrides))
        _check_on_ranks(team, config, draws)


def _may_use_comm(solver: Any) -> bool:
    return hasattr(solver, "setup") and not type(solver).__module__.startswith("fes_mpi.solvers.")


def _check_on_ranks(team: Team, config: Config, draws: int) -> None:
    """Make the calls on the ranks of one solver, while the rest wait."""
    stored = team.on_root(lambda: _check_inputs(config))
    wanted = settings_of(config.options).ranks_per_solver
    if team.size < wanted:
        message = (
            f"The solver is tried on {team.size} of its {wanted} ranks. For true times, start "
            f"check with mpiexec -n {wanted}."
        )
        team.on_root(lambda: report.show([("Warning", message)]))
    with contextlib.ExitStack() as stack:
        role = Role(
            team, Settings(walkers=1, ranks_per_solver=min(wanted, team.size)), stack, StopSignals()
        )
        group = stack.enter_context(team.split(role.is_idle))
        evaluator = stack.enter_context(_evaluator(config, group.comm))
        stack.callback(evaluator.close)
        team.together(lambda: None if role.is_idle else evaluator.setup())

        def work() -> None:
            if role.holds_walkers:
                with role.leading(evaluator):
                    _try_solver(config, evaluator, draws, stored)
            elif not role.is_idle:
                role.follow(evaluator)

        team.run_and_share_errors(work)


def _check_inputs(config: Config) -> StoredRun | None:
    """Refuse what `sample` would refuse, and return the run that it would resume."""
    problem, folder = config.problem, config.output
    settings = settings_of(config.options)
    check_ranks(problem, settings, settings.ranks_per_solver)
    _check_folder(folder)
    choose_writer(settings.writer, folder)
    request = Request(problem, folder, settings, config.options.get("start"))
    stored = request.existing_run()
    notes = [*config.notes, *request.check_ensemble(problem.space)]
    notes += sizing.check_disk(
        problem, settings, stored.progress.iterations if stored else 0, folder
    )
    report.show(report.inputs(config, settings, stored.progress if stored else None))
    report.show(("Warning", note) for note in notes)
    return stored


def _check_folder(folder: Path) -> None:
    nearest = next(filter(os.path.lexists, [folder, *folder.parents]))
    if not nearest.is_dir() or not os.access(nearest, os.W_OK | os.X_OK):
        raise InputError(
            f"The run cannot be written to {folder}: {nearest} is no folder that you can write "
            "to. Choose another output."
        )


@contextlib.contextmanager
def _evaluator(config: Config, comm: Any) -> Iterator[Evaluator]:
    """An evaluator with a rank's BLAS threads, that keeps failed calls outside the run's folder."""
    scratch = Path(tempfile.mkdtemp(prefix="fes-mpi-check-"))
    context = SolverContext(comm=comm, failure_folder=scratch / "failures")
    try:
        with threadpool_limits(settings_of(config.options).blas_threads or 1, user_api="blas"):
            yield Evaluator(config.problem, context)
    finally:
        with contextlib.suppress(OSError):  # It stays if it holds a failed call.
            scratch.rmdir()


def _try_solver(config: Config, evaluator: Evaluator, draws: int, stored: StoredRun | None) -> None:
    settings = settings_of(config.options)
    calls = []
    for label, z in trial_points(config.problem.space, config.options.get("start"), draws):
        calls.append(call_once(evaluator, label, z))
        report.show([("Call", report.call(calls[-1]))])
    trial = judge(evaluator, calls, settings.walkers)
    if stored and stored.last:
        refuse_changed_solver(evaluator, stored)
    done = stored.progress if stored else Progress()
    report.show(report.forecast(config.problem, settings, trial, done))
    report.show(("Warning", warning) for warning in trial.warnings)
    report.show([("Result", "The config is ready to run.")])
