"""Copying draws from segments into volumes, so that the segments can go.

A draw is copied once, so the cost of a checkpoint does not grow with the run. Only committed draws
are copied, so doing it again after a crash, or in a job that has lost its claim, changes nothing.
"""

import math
from collections.abc import Sequence
from pathlib import Path

from fes_mpi.storage import files, segment
from fes_mpi.storage.draws import Draws
from fes_mpi.storage.segment import Entry
from fes_mpi.storage.setup import Setup
from fes_mpi.storage.volume import Volume, first_gap

#: A long run's first volume has room for about this much.
FIRST_VOLUME_BYTES = 1 << 24


def volume_stop(first: int, planned: int, draw_bytes: float) -> int:
    """Where a volume that begins at draw `first` ends.

    It doubles the run's room, but ends with the `planned` draws if it can. It adds at least half,
    so that a run that is extended again and again has few volumes too.
    """
    doubled = first + max(first, int(FIRST_VOLUME_BYTES / draw_bytes))
    return max(min(doubled, planned), first + first // 2, first + 1)


class Compactor:
    """Fills the volumes of a run that is to have `planned` draws."""

    def __init__(self, folder: Path, setup: Setup, planned: int) -> None:
        self._folder, self._setup, self._planned = folder, setup, planned
        self.volumes = Volume.all_of(folder, setup)

    def take_over(self, series: dict[str, list[int]], compacted: int) -> None:
        """Make sure of the volumes of a run whose segments begin at draw `compacted`."""
        if gap := first_gap(self._folder, self._setup, self.volumes, 0, compacted):
            raise gap
        walkers = self._setup.settings["walkers"]
        for volume in self.volumes:
            # A volume that was copied while a job filled it lacks its last rows.
            for key in series:
                room = volume.rows(key)
                if rows := range(room.start, min(room.stop, self._setup.rows(key, compacted))):
                    volume.read(key, rows[-1:], slice(walkers - 1, walkers))
            if volume.stop > compacted:
                volume.check()
                volume.unshare()

    def copy(
        self, series: dict[str, list[int]], entries: Sequence[Entry], start: int, stop: int
    ) -> None:
        """Make the draws from `start` up to `stop`, which `entries` hold, safe in volumes."""
        source = Draws(self._folder, self._setup, series, entries)
        planned = max(self._planned, entries[-1].draws)
        while start < stop:
            volume = self._volume_for(start, series, planned)
            end = min(stop, volume.stop)
            for key, entry in series.items():
                rows = range(self._setup.rows(key, start), self._setup.rows(key, end))
                shape = (len(rows), self._setup.settings["walkers"], *entry)
                for part, walkers in segment.tiles(shape, 8):
                    values = source.read(key, rows[part], walkers)
                    if values.size:
                        volume.write(key, rows[part].start, walkers.start, values)
            files.sync(volume.path)
            start = end

    def _volume_for(self, draw: int, series: dict[str, list[int]], planned: int) -> Volume:
        later = [volume for volume in self.volumes if volume.stop > draw]
        if later and later[0].first <= draw:
            return later[0]
        place = len(self.volumes) - len(later)
        first = self.volumes[place - 1].stop if place else 0
        numbers = sum(math.prod(e) / self._setup.draws_per_row(key) for key, e in series.items())
        draw_bytes = 8 * self._setup.settings["walkers"] * numbers
        stop = later[0].first if later else volume_stop(first, planned, draw_bytes)
        volume = Volume(self._folder, self._setup, first, stop)
        volume.create(series)
        self.volumes.insert(place, volume)
        return volume
