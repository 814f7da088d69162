"""chain.h5: the list of segments, and virtual datasets that join the volumes into one chain."""

import json
import math
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np

from fes_mpi.storage import files
from fes_mpi.storage.segment import Header
from fes_mpi.storage.setup import Setup
from fes_mpi.storage.volume import Volume

# HDF5 reads this far ahead (its "sieve buffer"), and shares what it has read with all that open the
# file in one process. If that reached a volume's empty rows, a later chain.h5 would show zeros for
# them. So chain.h5 holds a copy of the end of each series, and keeps its readers that far away.
_READ_AHEAD_BYTES = 1 << 16


class Listing(NamedTuple):
    """What chain.h5 says of the segments.

    Attributes
    ----------
    segments
        By number: the run's draws up to its end, and its file's size.
    """

    format_version: int
    segments: dict[int, tuple[int, int]]

    @classmethod
    def read(cls, folder: Path, setup: Setup) -> "Listing":
        """It is empty if chain.h5 is unreadable or another run's, as it can be made again."""
        try:
            with files.reading(folder / files.CHAIN) as file:
                version = int(file.attrs["format_version"])
                table = [tuple(row) for row in files.get_array(file, "segments").tolist()]
                if version == 1:
                    return cls(version, dict(enumerate(table)))
                if file.attrs["run"] != setup.name:
                    raise ValueError(files.MISPLACED)
                numbers = files.get_array(file, "segment_numbers").tolist()
                return cls(version, dict(zip(numbers, table, strict=True)))
        except files.DamageError:
            return cls(setup.format_version, {})


def write_index(
    folder: Path,
    setup: Setup,
    segments: dict[int, tuple[int, int]],
    last: Header,
    volumes: Sequence[Volume],
) -> None:
    """Replace chain.h5, atomically. The volumes must hold all draws up to the end of `last`."""
    draws, walkers = last.progress.draws, setup.settings["walkers"]
    volumes = [volume for volume in volumes if volume.first < draws]
    size = sum(2 * _READ_AHEAD_BYTES + 8 * math.prod(entry) for entry in last.series.values())
    with files.replacing(folder / files.CHAIN, size if volumes else 0) as file:
        file.attrs["format_version"] = setup.format_version
        file.attrs["run"] = setup.name
        file.attrs["writer"] = last.progress.writer
        for name in ("settings", "versions", "fingerprint"):
            file.attrs[name] = json.dumps(getattr(setup, name))
        file.attrs["progress"] = json.dumps(asdict(last.progress))
        files.put_array(file, "segments", np.array(list(segments.values()), dtype=np.int64))
        files.put_array(file, "segment_numbers", np.array(list(segments), dtype=np.int64))
        # HDF5 passes over a missing source file in silence, but HDF5 2 reports a broken link.
        for volume in volumes:
            file[_link(volume)] = h5py.ExternalLink(f"{files.DRAWS}/{volume.path.name}", "/")
        for key, entry in last.series.items():
            _join(file, key, (setup.rows(key, draws), walkers, *entry), volumes)


def _link(volume: Volume) -> str:
    return f"/sources/{volume.first}"


def _join(file: h5py.File, key: str, shape: tuple[int, ...], volumes: Sequence[Volume]) -> None:
    if not math.prod(shape):
        file.create_dataset(key, shape, np.float64)
        return
    layout, everyone = _Layout(shape), slice(0, shape[1])
    for volume in volumes:
        room, source = volume.rows(key), f"{_link(volume)}/{key}"
        rows = room[: shape[0] - room.start]
        if rows and rows != room:
            end, walkers = _end_of(rows, shape)
            copy = file.create_dataset(f"/sources/end/{key}", data=volume.read(key, end, walkers))
            layout.add(end, walkers, copy.name, end, walkers)
            layout.add(end, slice(0, walkers.start), source, room, everyone)
            rows = rows[: -len(end)]
        layout.add(rows, everyone, source, room, everyone)
    layout.create(file, key)


class _Layout:
    """A virtual dataset in the making. h5py's `VirtualLayout` takes a millisecond for each part."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self._shape = shape
        self._properties = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
        # Older HDF5 reads a missing volume as the fill value; NaN at least shows.
        self._properties.set_fill_value(np.array(np.nan))

    def add(
        self, rows: range, walkers: slice, source: str, its_rows: range, its_walkers: slice
    ) -> None:
        """Take a block from a dataset that is reached through this file, and holds a larger one."""
        entry = self._shape[2:]
        block = (len(rows), walkers.stop - walkers.start, *entry)
        if not math.prod(block):
            return
        here = h5py.h5s.create_simple(self._shape)
        there = h5py.h5s.create_simple(
            (len(its_rows), its_walkers.stop - its_walkers.start, *entry)
        )
        for space, row, walker in ((here, 0, 0), (there, its_rows.start, its_walkers.start)):
            corner = (rows.start - row, walkers.start - walker, *(0 for _ in entry))
            space.select_hyperslab(corner, (1,) * len(block), block=block)
        self._properties.set_virtual(here, b".", source.encode(), there)

    def create(self, file: h5py.File, key: str) -> None:
        file.create_dataset(key, self._shape, np.float64, dcpl=self._properties)


def _end_of(rows: range, shape: tuple[int, ...]) -> tuple[range, slice]:
    """The last rows, or the last walkers of the last row, that are as long as HDF5 reads ahead."""
    walkers = shape[1]
    entries = math.ceil(_READ_AHEAD_BYTES / (8 * math.prod(shape[2:])))
    return rows[-math.ceil(entries / walkers) :], slice(max(0, walkers - entries), walkers)
