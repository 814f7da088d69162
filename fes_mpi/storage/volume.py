"""A volume: room for a fixed range of a run's draws, which is filled as the run goes.

HDF5 lays a volume out once and never opens it for writing again, since a file that is killed while
HDF5 changes it can lose what it held. Rows go to their place as plain bytes. They are read as plain
bytes too: HDF5 reads ahead, and would remember rows as empty that are filled later.
"""

import math
import re
import shutil
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from fes_mpi.core.arrays import Floats
from fes_mpi.storage import files, segment
from fes_mpi.storage.setup import Setup

# Reading through a gap of this size costs no more than seeking past it.
_SMALL_GAP_BYTES = 1 << 16


class _Dataset(NamedTuple):
    """The bytes of a contiguous dataset (row, walker, ...)."""

    path: Path
    offset: int
    shape: tuple[int, ...]
    dtype: np.dtype[Any]

    def __getitem__(self, where: Any) -> Any:
        rows, walkers = where
        width, entry = self.shape[1], self.shape[2:]
        count, wanted = rows.stop - rows.start, walkers.stop - walkers.start
        if self._bytes(0, width - wanted) <= _SMALL_GAP_BYTES:
            whole = np.empty((count, width, *entry), self.dtype)
            self._read([(self._bytes(rows.start, 0), whole)])
            return np.ascontiguousarray(whole[:, walkers])
        values = np.empty((count, wanted, *entry), self.dtype)
        self._read(
            [(self._bytes(row, walkers.start), into) for row, into in enumerate(values, rows.start)]
        )
        return values

    def write(self, row: int, walker: int, values: NDArray[Any]) -> None:
        """Write whole rows, or a part of one."""
        with self.path.open("r+b") as file:
            file.seek(self.offset + self._bytes(row, walker))
            file.write(np.ascontiguousarray(values, self.dtype).data)

    def _bytes(self, rows: int, walkers: int) -> int:
        return (rows * self.shape[1] + walkers) * math.prod(self.shape[2:]) * self.dtype.itemsize

    def _read(self, targets: list[tuple[int, NDArray[Any]]]) -> None:
        with self.path.open("rb") as file:
            for place, into in targets:
                file.seek(self.offset + place)
                if file.readinto(into.data) != into.nbytes:
                    raise ValueError("it is cut short")


@dataclass(frozen=True)
class Volume:
    """The file for a run's draws from `first` up to `stop`. Rows are counted in the whole run."""

    folder: Path
    setup: Setup
    first: int
    stop: int

    @classmethod
    def all_of(cls, folder: Path, setup: Setup) -> list[Self]:
        """The run's volumes on disk, in order."""
        pattern = re.compile(rf"{setup.name}-(\d+)-(\d+)\.h5")
        found = (pattern.fullmatch(path.name) for path in (folder / files.DRAWS).glob("*.h5"))
        ranges = sorted((int(match[1]), int(match[2])) for match in found if match)
        return [cls(folder, setup, *draws) for draws in ranges]

    @property
    def path(self) -> Path:
        """Where it is."""
        return _path(self.folder, self.setup, self.first, self.stop)

    def rows(self, key: str) -> range:
        """The rows of a series that it has room for."""
        return range(self.setup.rows(key, self.first), self.setup.rows(key, self.stop))

    def create(self, series: dict[str, list[int]]) -> None:
        """Lay it out. The room is a hole in the file, so this takes no longer for a large one."""
        self.path.parent.mkdir(exist_ok=True)
        files.sync_folder(self.folder)
        keys = [*series, *(f"checksums/{key}" for key in series)]
        with files.replacing(self.path, 1024 * len(keys)) as file:
            place = {"run_id": self.setup.run_id, "first": self.first, "stop": self.stop}
            files.put_header(file, place | {"datasets": keys})
            for key, entry in series.items():
                shape = (len(self.rows(key)), self.setup.settings["walkers"])
                files.allocate(file, key, (*shape, *entry), np.float64)
                files.allocate(file, f"checksums/{key}", shape, np.uint32)

    def check(self) -> None:
        """Raise `DamageError` unless it is laid out as it should be."""
        _ = self._datasets

    def read(self, key: str, rows: range, walkers: slice) -> Floats:
        """Read and check rows that have been written."""
        first = self.rows(key).start
        inside = slice(rows.start - first, rows.stop - first)
        with files.blaming(self.path):
            return segment.read_rows(self._datasets, key, self.setup.run_id, first, inside, walkers)

    def write(self, key: str, row: int, walker: int, values: Floats) -> None:
        """Write whole rows, or a part of one. They are safe only after `files.sync`."""
        sums = segment.checksums(values, self.setup.run_id, row, walker)
        for name, array in ((key, values), (f"checksums/{key}", sums)):
            self._datasets[name].write(row - self.rows(key).start, walker, array)

    def unshare(self) -> None:
        """Replace a link by a copy, lest two copies of a run write into one file."""
        if self.path.is_symlink() or self.path.stat().st_nlink > 1:
            with files.drafting(self.path) as draft:
                shutil.copyfile(self.path, draft)

    @cached_property
    def _datasets(self) -> dict[str, _Dataset]:
        with files.reading(self.path) as file:
            header = files.get_header(file)
            place = (header["run_id"], header["first"], header["stop"])
            if place != (self.setup.run_id, self.first, self.stop):
                raise ValueError(files.MISPLACED)
            datasets = {key: file[key] for key in header["datasets"]}
            return {
                key: _Dataset(self.path, dataset.id.get_offset(), dataset.shape, dataset.dtype)
                for key, dataset in datasets.items()
            }


def first_gap(
    folder: Path, setup: Setup, volumes: list[Volume], start: int, stop: int
) -> files.DamageError | None:
    """Name the first volume that is missing for the draws from `start` up to `stop`."""
    end = 0
    for volume in volumes:
        if max(start, end) < min(stop, volume.first):
            return files.DamageError(_path(folder, setup, end, volume.first), "missing")
        end = max(end, volume.stop)
    if max(start, end) < stop:
        return files.DamageError(_path(folder, setup, end, None), "missing")
    return None


def _path(folder: Path, setup: Setup, first: int, stop: int | None) -> Path:
    end = "*" if stop is None else f"{stop:09d}"
    return folder / files.DRAWS / f"{setup.name}-{first:09d}-{end}.h5"
