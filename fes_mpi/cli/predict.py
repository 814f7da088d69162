"""The `predict` command."""

from pathlib import Path
from typing import Any

import click

from fes_mpi.cli.exits import STOPPED
from fes_mpi.cli.job import ANY_PATH, FLAG_BY_KIND, all_ranks
from fes_mpi.cli.run import survive_the_warning
from fes_mpi.config.scenario import load_scenario
from fes_mpi.core.messages import log
from fes_mpi.driver.predicting import predictor
from fes_mpi.storage.reader import StoredRun


@click.command()
@click.argument("run", type=ANY_PATH)
@click.argument("config", type=ANY_PATH)
@click.option(
    "--output",
    type=ANY_PATH,
    metavar="DIR",
    help="The prediction's folder (default: RUN/predictions/ and the config's name).",
)
@click.option(
    "--draws", type=click.IntRange(min=1), metavar="N", help="How many calls (default: 200)."
)
@click.option("--retry-failed", is_flag=True, help="Repeat the calls that failed before.")
@click.option(
    "--accept-changes",
    is_flag=True,
    help="Keep the stored calls although the solver has changed or the run has grown.",
)
@click.option("--wall-time", help="Stop within this time.", **FLAG_BY_KIND["duration"])
@click.pass_context
def predict(
    context: click.Context, run: Path, config: Path, output: Path | None, **options: Any
) -> None:
    """Push draws of a run through another solver, such as a scenario.

    CONFIG has that solver as its [forward] table. The same command resumes, on any number of
    ranks. The outputs go to prediction.csv in the output folder.
    """
    survive_the_warning()
    with all_ranks() as team:
        # Absolute, since a user's code may change the working directory.
        stored = team.on_root(lambda: StoredRun(run))
        source = stored.folder
        folder = output.absolute() if output else source / "predictions" / config.stem
        arguments, notes = team.together(lambda: load_scenario(config, stored))
        for note in notes if team.is_root else ():
            log.warning(note)
        result = predictor.predict(source, output=folder, **arguments, **options)
        team.on_root(lambda: click.echo(result))
    if not result.finished:
        context.exit(STOPPED)
