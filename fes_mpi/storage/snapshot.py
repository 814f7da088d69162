"""A reader's copy of the state at one checkpoint, which a running job will soon remove."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py

from fes_mpi.core.arrays import NamedArrays
from fes_mpi.core.errors import RunError
from fes_mpi.storage import files, segment
from fes_mpi.storage.segment import Header


class Snapshot:
    """Holds all that the analysis needs. Archives and large walkers are read only on demand."""

    def __init__(self, path: Path, file: h5py.File, header: Header, walkers: int) -> None:
        self._path, self._header, self._everyone = path, header, slice(0, walkers)
        groups = ["counts", "records", "logbook"]
        if sum(array.nbytes for array in file["state/walkers"].values()) <= segment.PIECE_BYTES:
            groups.append("walkers")
        self._held = {
            group: segment.read_state(file, header, f"state/{group}", self._everyone)
            for group in groups
        }
        self._held["tuning"] = segment.read_tuning(file, header, archive=False)

    def __getstate__(self) -> dict[str, Any]:
        # `sample` sends its result to every rank, and a node has many.
        small = {
            group: arrays
            for group, arrays in self._held.items()
            if sum(array.nbytes for array in arrays.values()) <= segment.PIECE_BYTES
        }
        return vars(self) | {"_held": small}

    def tuning(self, *, archive: bool) -> NamedArrays:
        """What warm-up has learned, with or without the archive."""
        complete = not archive or not any(map(segment.is_archive, self._header.tuning))
        if complete and "tuning" in self._held:
            return {name: array.copy() for name, array in self._held["tuning"].items()}
        with self._reading() as file:
            return segment.read_tuning(file, self._header, archive=archive)

    def state(self, group: str, walkers: slice | None) -> NamedArrays:
        """Some walkers' part of each array in a group of the state."""
        walkers = walkers or self._everyone
        if group in self._held:
            return {name: array[walkers].copy() for name, array in self._held[group].items()}
        with self._reading() as file:
            return segment.read_state(file, self._header, f"state/{group}", walkers)

    @contextlib.contextmanager
    def _reading(self) -> Iterator[h5py.File]:
        folder = self._path.parents[1]
        try:
            with files.reading(self._path) as file:
                Header.read(file, self._header.run_id, self._header.number)
                yield file
        except RunError:
            if (
                self._path.exists()
                or max(segment.numbers(folder), default=0) <= self._header.number
            ):
                raise
            raise RunError(
                f"The run in {folder} has gone on since it was opened, and no longer keeps the "
                "state of that moment. Open it again."
            ) from None
