"""Finding a run's draws: in their segment while that lasts, and then in a volume."""

import bisect
import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from fes_mpi.core.arrays import Floats
from fes_mpi.core.errors import RunError
from fes_mpi.storage import files, segment
from fes_mpi.storage.segment import Entry, segment_path
from fes_mpi.storage.setup import Setup
from fes_mpi.storage.volume import Volume, first_gap


class Draws:
    """Checked reads of committed rows. They stay right while a job compacts the run.

    That rests on one rule: a segment is removed only when its draws are safe in volumes.
    """

    def __init__(
        self, folder: Path, setup: Setup, series: dict[str, list[int]], entries: Sequence[Entry]
    ) -> None:
        self._folder, self._setup, self._series, self._entries = folder, setup, series, entries
        self._volumes: list[Volume] = []

    def read(self, key: str, rows: range, walkers: slice) -> Floats:
        """Some rows of a series, for a run of consecutive walkers."""
        values = np.empty((len(rows), walkers.stop - walkers.start, *self._series[key]))
        done = 0
        while values[done:].size:
            piece = self._first_piece(key, rows[done:], walkers)
            if len(piece) == len(values):
                return piece
            values[done : done + len(piece)] = piece
            done += len(piece)
        return values

    def _first_piece(self, key: str, rows: range, walkers: slice) -> Floats:
        rows_after = self._setup.rows
        place = bisect.bisect(self._entries, rows.start, key=lambda e: rows_after(key, e.draws))
        entry = self._entries[place]
        first = rows_after(key, entry.first)
        if rows.start < first:
            return self._from_volume(key, rows[: first - rows.start], walkers)
        rows = rows[: rows_after(key, entry.draws) - rows.start]
        path, inside = segment_path(self._folder, entry.number), rows.start - first
        try:
            with files.reading(path) as file:
                where = slice(inside, inside + len(rows))
                return segment.read_rows(file, key, self._setup.run_id, first, where, walkers)
        except RunError as error:
            try:
                return self._from_volume(key, rows, walkers)
            except RunError:
                if path.exists() or not self._volumes:
                    raise error from None
                raise

    def _from_volume(self, key: str, rows: range, walkers: slice) -> Floats:
        if not any(rows.start in volume.rows(key) for volume in self._volumes):
            self._volumes = Volume.all_of(self._folder, self._setup)
        row_bytes = 8 * self._setup.settings["walkers"] * math.prod(self._series[key])
        rows = rows[: max(1, segment.PIECE_BYTES // row_bytes)]
        for volume in self._volumes:
            if rows.start in volume.rows(key):
                return volume.read(key, rows[: volume.rows(key).stop - rows.start], walkers)
        draw = rows.start * self._setup.draws_per_row(key)
        gap = first_gap(self._folder, self._setup, self._volumes, draw, draw + 1)
        assert gap is not None
        raise gap
