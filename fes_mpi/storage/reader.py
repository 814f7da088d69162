"""Reading a run as it stands at one moment. It needs no MPI, and never writes."""

import bisect
import math
import os
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from fes_mpi.core.arrays import Floats, NamedArrays
from fes_mpi.core.errors import InputError, did_you_mean
from fes_mpi.storage import files, segment
from fes_mpi.storage.index import Entry, read_entries
from fes_mpi.storage.segment import Header, Progress, segment_path
from fes_mpi.storage.setup import Setup, read_arrays

# A larger last segment is checked as it is read, and in full only before a resume.
_VERIFIED_ON_OPENING_BYTES = 1 << 27


class StoredRun:
    """The committed segments of a run folder.

    Attributes
    ----------
    entries, last
        The good segments, and the header of the last of them.
    lost
        What is wrong with the segment after those, if the run falls back by one.
    indexed
        chain.h5 lists exactly the good segments.
    """

    def __init__(self, folder: str | os.PathLike[str], *, thorough: bool = False) -> None:
        self.folder = _run_folder(Path(folder))
        self.setup = Setup.read(self.folder)
        self.settings, self.versions = self.setup.settings, self.setup.versions
        self.scalars = self.setup.scalars
        self.fields = {name: tuple(shape) for name, shape in self.setup.fields.items()}
        self._thorough = thorough
        listed = read_entries(self.folder)
        count = max(len(listed), _segments_on_disk(self.folder))
        self.entries = [self._entry(number, listed) for number in range(count - 1)]
        self.lost: files.DamageError | None = None
        try:
            self.last = self._good_header(count - 1)
            self.entries += [self._entry(count - 1, listed)] if count else []
        except files.DamageError as damage:
            self.lost = damage
            self.last = self._good_header(count - 2)
        self.indexed = self.entries == listed
        self.progress = self.last.progress if self.last else Progress()
        self._shapes = self.last.series if self.last else self.setup.series
        self.keys = list(self._shapes)

    def series(self, key: str) -> "Series":
        """One kept quantity; `keys` lists them."""
        if key not in self._shapes:
            raise InputError(f"The run has no {key!r}. {did_you_mean(key, self.keys)}")
        return Series(self, key, (self.settings["walkers"], *self._shapes[key]))

    def field_arrays(self, name: str, only: tuple[str, ...] | None = None) -> NamedArrays:
        """A field's stored basis, or `only` some of its arrays."""
        return read_arrays(self.folder, f"priors/{name}", only)

    @cached_property
    def likelihood(self) -> dict[str, Any]:
        """The definition of the noise model; empty for a user's own likelihood."""
        return self.setup.likelihood | read_arrays(self.folder, "likelihood")

    @cached_property
    def data(self) -> Floats | None:
        """The observations of a noise model, with NaN where one is missing."""
        return read_arrays(self.folder, "likelihood", ("data",)).get("data")

    def tuning(self) -> NamedArrays:
        """What warm-up has learned."""
        if self.last is None:
            return {}
        with files.reading(segment_path(self.folder, self.last.number)) as file:
            return segment.read_tuning(file, self.last)

    def move_counts(self) -> NamedArrays:
        """For each move, (walker, 2) proposals and acceptances after warm-up."""
        return self.state("counts")

    def walker_arrays(self) -> NamedArrays:
        """The method's own records, each with a leading axis over walkers."""
        return self.state("records")

    def state(self, group: str, walkers: slice | None = None) -> NamedArrays:
        """The arrays of "walkers", "counts" or "records" at the last checkpoint."""
        if self.last is None:
            return {}
        walkers = walkers or slice(0, self.settings["walkers"])
        with files.reading(segment_path(self.folder, self.last.number)) as file:
            return segment.read_state(file, self.last, f"state/{group}", walkers)

    def _entry(self, number: int, listed: list[Entry]) -> Entry:
        path = segment_path(self.folder, number)
        try:
            size = path.stat().st_size
        except FileNotFoundError:
            raise files.DamageError(path, "missing") from None
        if number < len(listed) and size == listed[number].size:
            return listed[number]
        # Not listed yet, or not as listed: HDF5 refuses a file that has been cut short.
        with files.reading(path) as file:
            return Entry(Header.read(file, self.setup.run_id, number).progress.draws, size)

    def _good_header(self, number: int) -> Header | None:
        if number < 0:
            return None
        with files.reading(segment_path(self.folder, number)) as file:
            header = Header.read(file, self.setup.run_id, number)
            if self._thorough or file.id.get_filesize() <= _VERIFIED_ON_OPENING_BYTES:
                segment.verify(file, header)
            return header


class Series:
    """One kept quantity, of shape (draw, walker, ...), read in checked pieces."""

    def __init__(self, run: StoredRun, key: str, draw_shape: tuple[int, ...]) -> None:
        self._run, self._key = run, key
        self._edges = [0, *(run.setup.rows(key, entry.draws) for entry in run.entries)]
        self.shape = (self._edges[-1], *draw_shape)

    def read(self, start: int = 0, stop: int | None = None, walkers: slice = slice(None)) -> Floats:
        """Draws from `start` to `stop`, of a run of consecutive walkers."""
        start, stop, _ = slice(start, stop).indices(self.shape[0])
        walkers = slice(*walkers.indices(self.shape[1])[:2])
        values = np.empty((max(0, stop - start), walkers.stop - walkers.start, *self.shape[2:]))
        row = start
        while row < stop:
            number = bisect.bisect_right(self._edges, row) - 1
            first, end = self._edges[number], min(stop, self._edges[number + 1])
            rows = slice(row - first, end - first)
            with files.reading(segment_path(self._run.folder, number)) as file:
                piece = segment.read_rows(
                    file, self._key, self._run.setup.run_id, first, rows, walkers
                )
            if len(piece) == len(values):
                return piece
            values[row - start : end - start] = piece
            row = end
        return values

    def pieces(self, max_bytes: int = segment.PIECE_BYTES) -> Iterator[Floats]:
        """All draws in order, a bounded number at a time, but at least one."""
        step = max(1, max_bytes // max(1, 8 * math.prod(self.shape[1:])))
        for start in range(0, self.shape[0], step):
            yield self.read(start, start + step)


def holds_checkpoints(folder: Path) -> bool:
    """Whether a folder has anything in it that a new run would write over."""
    return (folder / files.CHAIN).exists() or _segments_on_disk(folder) > 0


def _run_folder(path: Path) -> Path:
    folder = path.parent if path.name == files.CHAIN else path
    if not (folder / files.SETUP).exists() and not holds_checkpoints(folder):
        problem = "holds no run" if folder.is_dir() else "is no folder"
        raise InputError(f"{folder} {problem}. Give the output folder of a run that has started.")
    return folder.absolute()


def _segments_on_disk(folder: Path) -> int:
    stems = (path.stem for path in (folder / files.SEGMENTS).glob("*.h5"))
    return 1 + max((int(stem) for stem in stems if stem.isdecimal()), default=-1)
