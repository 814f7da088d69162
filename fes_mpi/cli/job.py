"""What `run` and `check` share: MPI, the config on every rank, and options that override it."""

import contextlib
import dataclasses
import shlex
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import click

from fes_mpi.cli.exits import exit_code
from fes_mpi.config import Config, load_config
from fes_mpi.core.errors import FesError
from fes_mpi.parallel import Team, world

# Our own messages say more about a bad path than click's would.
ANY_PATH = click.Path(path_type=Path, readable=False)

_ARGUMENTS = [
    click.argument("path", metavar="CONFIG", type=ANY_PATH),
    click.option("--output", type=ANY_PATH, metavar="DIR", help="The run's folder."),
    click.option(
        "--iterations",
        type=click.IntRange(min=0),
        metavar="N",
        help="The total after warm-up; a larger number extends the run.",
    ),
    click.option("--warmup", type=click.IntRange(min=0), metavar="N", help="Warm-up iterations."),
]


def config_arguments(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command the CONFIG argument, and the options that override its ``[sample]``."""
    for decorate in reversed(_ARGUMENTS):
        command = decorate(command)
    return command


def load(path: Path, output: Path | None, **overrides: Any) -> Config:
    """Read a config, and put in the options that the command line gives."""
    config = load_config(path / "run.toml" if (path / "run.toml").is_file() else path)
    given = {name: value for name, value in overrides.items() if value is not None}
    return dataclasses.replace(
        config,
        # Absolute, since a user's code may change the working directory.
        output=output.absolute() if output else config.output,
        options={**config.options, **given},
    )


@contextlib.contextmanager
def all_ranks() -> Iterator[Team]:
    """Start MPI. An error that all ranks raise reaches only rank 0; any other ends the job."""
    team = world()
    try:
        with team.abort_on_error():
            yield team
    except FesError as error:
        if team.is_root:
            raise
        raise click.exceptions.Exit(exit_code(error)) from None


def short_path(path: Path) -> str:
    """Return a path as one would type it here."""
    with contextlib.suppress(ValueError, OSError):
        path = path.relative_to(Path.cwd())
    return shlex.quote(str(path))
