"""The commands that read a run: `summary`, `compare`, `plot` and `export`. None starts MPI."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Literal

import click

from fes_mpi.core.errors import InputError

if TYPE_CHECKING:
    from fes_mpi.storage.reader import StoredRun

_PATH = click.Path(path_type=Path, readable=False)
_NETCDF_SUFFIXES = (".nc", ".nc4")


@click.command()
@click.argument("run", type=_PATH)
@click.option("--json", "as_json", is_flag=True, help="Print everything as JSON.")
def summary(run: Path, as_json: bool) -> None:
    """Print a run's posterior, diagnostics and verdict.

    RUN is the run's output folder. The run may still be going.
    """
    from fes_mpi.analysis.summary import summarize

    found = summarize(_open(run))
    click.echo(json.dumps(found.to_dict(), indent=2, allow_nan=False) if as_json else str(found))


@click.command()
@click.argument("runs", nargs=-1, required=True, type=_PATH, metavar="RUN...")
@click.option("--json", "as_json", is_flag=True, help="Print the ranking as JSON.")
def compare(runs: tuple[Path, ...], as_json: bool) -> None:
    """Rank models of the same data by their evidence.

    Each RUN is the output folder of a run with method = "informed". No solver is called.
    """
    from fes_mpi.analysis.comparison import compare_runs

    found = compare_runs([(str(run), _open(run)) for run in runs])
    click.echo(json.dumps(found.to_dict(), indent=2, allow_nan=False) if as_json else str(found))


@click.command()
@click.argument("run", type=_PATH)
@click.option("--output", type=_PATH, metavar="DIR", help="Where to write (default: RUN/plots).")
@click.option(
    "--parameter",
    "parameters",
    multiple=True,
    metavar="NAME",
    help="Draw only this scalar, field or value, such as 'k[3]'. Repeat it for more.",
)
def plot(run: Path, output: Path | None, parameters: tuple[str, ...]) -> None:
    """Draw a run's traces, posterior and fit as PNG files."""
    from fes_mpi.analysis.plots import plot_run

    stored = _open(run)
    for path in plot_run(stored, output or stored.folder / "plots", parameters):
        click.echo(path)


@click.command()
@click.argument("run", type=_PATH)
@click.argument("file", type=_PATH)
@click.option("--overwrite", is_flag=True, help="Replace FILE if it exists.")
@click.option("--no-fields", is_flag=True, help="NetCDF and CSV: leave out the full fields.")
@click.option(
    "--draws", type=click.IntRange(min=1), metavar="N", help="CSV: only so many, well spread."
)
@click.option("--field", metavar="NAME", help="Mesh: which field, if there are several.")
@click.option("--mesh", type=_PATH, help="Mesh: the file to take it from (default: the prior's).")
@click.option(
    "--at", type=click.Choice(["nodes", "cells"]), help="Where the values lie on that mesh."
)
def export(
    run: Path,
    file: Path,
    overwrite: bool,
    no_fields: bool,
    draws: int | None,
    field: str | None,
    mesh: Path | None,
    at: Literal["nodes", "cells"] | None,
) -> None:
    """Write a run for ArviZ and xarray, for a spreadsheet, or for ParaView.

    FILE.nc gets every draw, as NetCDF, and FILE.csv as a table by name. FILE.vtu, .vtk or .xdmf
    gets a field's posterior mean and sd on a mesh. FILE.par.csv and FILE.obs.csv get ensembles
    for PEST++ and pyemu.
    """
    from fes_mpi.analysis import pest_ensembles
    from fes_mpi.analysis.draws_table import export_csv
    from fes_mpi.analysis.export import export_mesh, export_netcdf
    from fes_mpi.priors.mesh import SUFFIXES

    suffix, meshes = file.suffix.lower(), ", ".join(SUFFIXES)
    if draws and suffix != ".csv":
        raise InputError("--draws is for a table: end FILE in .csv.")
    if (field or mesh or at) and suffix in (".csv", *_NETCDF_SUFFIXES):
        raise InputError(f"--field, --mesh and --at are for a mesh: end FILE in {meshes}.")
    if file.name.lower().endswith(pest_ensembles.SUFFIXES):
        if no_fields:
            raise InputError("An ensemble holds every parameter. Leave out --no-fields.")
        stored = _open(run, exported=True)
        pest_ensembles.export_ensemble(stored, file, draws=draws, overwrite=overwrite)
        if stored.approximation:
            click.echo(pest_ensembles.origin_of_ensemble(stored, draws), err=True)
    elif suffix == ".csv":
        export_csv(
            _open(run, exported=True), file, draws=draws, fields=not no_fields, overwrite=overwrite
        )
    elif suffix in _NETCDF_SUFFIXES:
        export_netcdf(_open(run, exported=True), file, fields=not no_fields, overwrite=overwrite)
    elif suffix in SUFFIXES:
        if no_fields:
            raise InputError("--no-fields is for NetCDF: end FILE in .nc.")
        if at and not mesh:
            raise InputError("--at says where the values lie on the file given with --mesh.")
        export_mesh(
            _open(run, exported=True), file, field=field, mesh=mesh, at=at, overwrite=overwrite
        )
    else:
        raise InputError(
            f"Cannot tell the format of {file}. End it in .nc or .csv, or in {meshes}."
        )
    click.echo(file)


def _open(run: Path, *, exported: bool = False) -> "StoredRun":
    from fes_mpi.storage.reader import StoredRun
    from fes_mpi.storage.store import fallback_notice

    stored = StoredRun(run)
    if stored.lost:
        click.echo(fallback_notice(stored.lost), err=True)
    if exported and stored.approximation:
        click.echo(f"Warning: The draws are {stored.approximation.label}.", err=True)
    return stored
