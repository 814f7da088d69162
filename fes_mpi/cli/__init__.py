"""The ``fes-mpi`` command."""

from typing import Any

import click

from fes_mpi.cli.batch import batch
from fes_mpi.cli.best import best
from fes_mpi.cli.check import check
from fes_mpi.cli.doctor import doctor
from fes_mpi.cli.example import example
from fes_mpi.cli.exits import one_message, plain_warnings
from fes_mpi.cli.import_case import import_case
from fes_mpi.cli.predict import predict
from fes_mpi.cli.results import compare, export, plot, summary
from fes_mpi.cli.run import run
from fes_mpi.core.messages import plain_messages
from fes_mpi.core.version import VERSION


class _Commands(click.Group):
    """Lists its commands in the order of their use, and reports each mistake once."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)

    def make_context(self, *args: Any, **kwargs: Any) -> click.Context:
        with one_message():
            return super().make_context(*args, **kwargs)

    def invoke(self, ctx: click.Context) -> Any:
        with plain_messages(), one_message(), plain_warnings():
            return super().invoke(ctx)


@click.group(
    "fes-mpi",
    cls=_Commands,
    commands=[
        example,
        import_case,
        check,
        run,
        summary,
        compare,
        plot,
        export,
        best,
        predict,
        doctor,
        batch,
    ],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(VERSION, prog_name="fes-mpi")
def main() -> None:
    """Sample the posterior of an inverse problem, on one rank or under mpirun or srun.

    Exit codes: 0 finished, 75 stopped and resumable, 1 failed, 2 bad input.
    """
