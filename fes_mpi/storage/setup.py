"""setup.h5: what is fixed when a run begins."""

import platform
import shutil
from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from importlib import metadata
from pathlib import Path
from typing import Any, Self

import h5py
import numpy as np

from fes_mpi.core.arrays import Definition, NamedArrays
from fes_mpi.core.errors import RunError
from fes_mpi.core.version import VERSION
from fes_mpi.storage import files
from fes_mpi.storage.fingerprint import Fingerprint


@dataclass(frozen=True)
class Setup:
    """The description of a run.

    Attributes
    ----------
    run_id
        A random number that salts the checksums, so that another run's files cannot pass.
    series
        The shape of one walker's entry in each kept quantity, as far as known before a solver call.
    likelihood
        The words and numbers of the likelihood's definition; its arrays are datasets.
    """

    run_id: int
    settings: dict[str, Any]
    fingerprint: Fingerprint
    versions: dict[str, str]
    scalars: list[str]
    fields: dict[str, list[int]]
    series: dict[str, list[int]]
    likelihood: dict[str, Any]
    format_version: int = files.FORMAT_VERSION

    @classmethod
    def read(cls, folder: Path) -> Self:
        """Read the description of the run in a folder."""
        with files.reading(folder / files.SETUP) as file:
            header = files.get_header(file)
            if header["format_version"] > files.FORMAT_VERSION:
                raise RunError(
                    f"{folder} has format {header['format_version']}, and this fes_mpi reads up to "
                    f"{files.FORMAT_VERSION}. Upgrade fes_mpi."
                )
            return cls(**header)

    def write(self, folder: Path, bases: Mapping[str, NamedArrays], likelihood: Definition) -> None:
        """Store this description with the fields' bases and the likelihood's arrays."""
        arrays = {f"priors/{n}/{key}": a for n, basis in bases.items() for key, a in basis.items()}
        arrays |= {f"likelihood/{k}": a for k, a in likelihood.items() if isinstance(a, np.ndarray)}
        with files.replacing(folder / files.SETUP, sum(a.nbytes for a in arrays.values())) as file:
            files.put_header(file, asdict(self))
            for name, array in arrays.items():
                files.put_array(file, name, array)

    def upgraded(self, folder: Path) -> Self:
        """Mark the run in a folder as of today's format, which older releases refuse."""
        upgraded = replace(self, format_version=files.FORMAT_VERSION)
        with files.drafting(folder / files.SETUP) as draft:
            shutil.copyfile(folder / files.SETUP, draft)
            files.reserve(draft, draft.stat().st_size + files.METADATA_BYTES)
            with h5py.File(draft, "r+", locking=False) as file:
                del file["header"]
                files.put_header(file, asdict(upgraded))
        return upgraded

    @property
    def name(self) -> str:
        """The run's id, as the names of its volumes have it."""
        return f"{self.run_id:016x}"

    def draws_per_row(self, key: str) -> int:
        """A series keeps one draw in so many."""
        is_array = key.startswith(("parameters/", "facies/")) and self.series.get(key)
        return self.settings["field_thin"] if is_array else 1

    def rows(self, key: str, draws: int) -> int:
        """How many rows a series has after so many draws."""
        return -(-draws // self.draws_per_row(key))


def read_arrays(folder: Path, group: str, only: tuple[str, ...] | None = None) -> NamedArrays:
    """The arrays in a group of setup.h5, or `only` some of them."""
    with files.reading(folder / files.SETUP) as file:
        names = [name for name in file.get(group, ()) if only is None or name in only]
        return {name: files.get_array(file, f"{group}/{name}") for name in names}


def library_versions(mpi_library: str) -> dict[str, str]:
    """The versions of what computes and stores a run."""
    packages = {name: metadata.version(name) for name in ("numpy", "scipy", "h5py", "mpi4py")}
    return {
        "fes_mpi": VERSION,
        "python": platform.python_version(),
        **packages,
        "hdf5": h5py.version.hdf5_version,
        "mpi": mpi_library,
    }
