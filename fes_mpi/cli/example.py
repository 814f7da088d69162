"""The `example` command."""

from pathlib import Path

import click

from fes_mpi.cli.job import ANY_PATH, short_path
from fes_mpi.cluster.batch_scripts import write_batch_script


@click.command()
@click.argument("name", required=False)
@click.argument("folder", metavar="[DIR]", type=ANY_PATH, required=False)
def example(name: str | None, folder: Path | None) -> None:
    """Write a ready config, model and data to a folder.

    DIR defaults to NAME, and nothing in it is overwritten. Without NAME, list the examples.
    """
    from fes_mpi import examples

    if name is None:
        click.echo("\n".join(examples.NAMES))
        return
    config = examples.write_example(name, folder or Path(name))
    script = write_batch_script(config)
    click.echo(
        f"Wrote {short_path(config)} and its files. Read its first lines, and then:\n"
        f"  fes-mpi check {short_path(config)}\n"
        f"  mpiexec -n 2 fes-mpi run {short_path(config)}\n"
        f"On a SLURM cluster, edit {short_path(script)} and submit it from its folder."
    )
