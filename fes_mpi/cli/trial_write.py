"""Try an output folder as a run would use it, leaving nothing behind."""

import contextlib
import os
import shutil
import socket
import tempfile
from collections.abc import Iterator
from pathlib import Path

import psutil

from fes_mpi.cli.findings import Finding
from fes_mpi.core.errors import FesError, RunError
from fes_mpi.formats.hdf5 import read_dataset, write_datasets
from fes_mpi.parallel import Team
from fes_mpi.storage import probe
from fes_mpi.storage.claim import Claim

_LITTLE_SPACE = 2**30


def try_output(team: Team, output: Path, *, parallel: bool) -> Finding:
    """Claim, write and read a scratch run in `output`, or in its nearest parent. Collective."""
    output = output.absolute()
    folder = team.on_root(lambda: next(filter(os.path.lexists, [output, *output.parents])))
    try:
        with contextlib.ExitStack() as stack:
            scratch = team.on_root(lambda: _make_scratch(folder, stack))
            team.on_root(lambda: _write_serially(scratch))
            team.together(lambda: _check_visible(scratch))
            if parallel:
                team.together(lambda: _write_collectively(scratch, team))
                team.on_root(lambda: _check_collective_write(scratch, team.size))
    except FesError as error:
        return Finding("output", f"a trial write in {folder} failed", problem=str(error))
    return team.on_root(lambda: _describe(folder))


@contextlib.contextmanager
def _explained(remedy: str) -> Iterator[None]:
    try:
        yield
    except (OSError, RuntimeError) as error:  # h5py raises both.
        if isinstance(error, FesError):
            raise
        raise RunError(f"{getattr(error, 'strerror', None) or error}. {remedy}") from None


def _make_scratch(folder: Path, stack: contextlib.ExitStack) -> Path:
    with _explained("Choose a folder that you can write to, with --output."):
        scratch = Path(tempfile.mkdtemp(prefix=".fes-mpi-doctor-", dir=folder))
    stack.callback(shutil.rmtree, scratch, ignore_errors=True)
    return scratch


def _write_serially(scratch: Path) -> None:
    draft = scratch / "draft"
    with Claim(scratch), _explained("Free some space or quota, or choose another folder."):
        write_datasets(draft, {"trial": [1.0]})
        with draft.open("rb") as file:
            os.fsync(file.fileno())
        draft.rename(scratch / "serial.h5")


def _check_visible(scratch: Path) -> None:
    try:
        read_dataset(scratch / "serial.h5")
    except FesError:
        raise RunError(
            f"A rank on {socket.gethostname()} cannot read what rank 0 wrote. Put the output on a "
            "file system that all nodes share."
        ) from None


_USE_SERIAL = 'Parallel HDF5 does not work in this folder: set writer = "serial".'


def _write_collectively(scratch: Path, team: Team) -> None:
    with _explained(_USE_SERIAL):
        probe.write_ranks(scratch / "parallel.h5", team.comm)


def _check_collective_write(scratch: Path, ranks: int) -> None:
    if read_dataset(scratch / "parallel.h5").tolist() != list(range(1, ranks + 1)):
        raise RunError(f"What the ranks wrote together did not read back. {_USE_SERIAL}")


def _describe(folder: Path) -> Finding:
    free = shutil.disk_usage(folder).free
    kind = _file_system(folder.resolve())
    fact = f"a trial write in {folder} worked ({kind}, {free / 2**30:,.1f} GiB free)"
    if kind == "tmpfs":
        advice = "This folder is in memory, and will be lost. Choose one on a disk."
    elif free < _LITTLE_SPACE:
        advice = "Space is short. `fes-mpi check CONFIG` tells how much a run needs."
    else:
        advice = ""
    return Finding("output", fact, advice)


def _file_system(folder: Path) -> str:
    kinds = {Path(mount.mountpoint): mount.fstype for mount in psutil.disk_partitions(all=True)}
    return next((kinds[path] for path in [folder, *folder.parents] if path in kinds), "unknown")
