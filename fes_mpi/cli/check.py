"""The `check` command."""

from pathlib import Path
from typing import Any

import click

from fes_mpi.analysis import plots
from fes_mpi.cli.job import ANY_PATH, all_ranks, config_arguments, load, short_path
from fes_mpi.driver.checking.checker import Checker
from fes_mpi.driver.checking.outcome import CheckResult
from fes_mpi.parallel.launcher import find_launcher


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
@click.option(
    "--plot", type=ANY_PATH, metavar="FILE.png", help="Draw their predictions against the data."
)
def check(path: Path, output: Path | None, draws: int, plot: Path | None, **overrides: Any) -> None:
    """Try a config and its solver, and forecast the run.

    Use it before queueing a job. It writes nothing to the run's folder.
    """
    # Absolute, since a user's code may change the working directory.
    picture = plot.absolute() if plot else None

    def checker() -> Checker:
        if picture:
            plots.require_writable(picture)
        config = load(path, output, **overrides)
        run = config.problem, config.output, config.options
        return Checker(
            *run, draws, notes=config.notes, show=click.echo, name_of=short_path, subject="config"
        )

    def draw(result: CheckResult) -> None:
        if picture:
            plots.save(result.plot(), picture)

    alone = None if find_launcher() else checker()
    if alone and alone.can_run_alone:
        draw(alone.run_alone())
        return
    with all_ranks() as team:
        result = (alone or team.together(checker)).run_on(team)
        team.on_root(lambda: draw(result))
