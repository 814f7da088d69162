"""Rank 0's hold on a run folder: opening it for writing, and committing segments."""

import contextlib
import secrets
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from fes_mpi.core.arrays import Definition, NamedArrays
from fes_mpi.core.errors import InputError, RunError
from fes_mpi.core.messages import log
from fes_mpi.storage import files, index, journal, segment
from fes_mpi.storage.claim import Claim
from fes_mpi.storage.compaction import Compactor
from fes_mpi.storage.reader import StoredRun, holds_checkpoints
from fes_mpi.storage.segment import Entry, Header, Progress, segment_path
from fes_mpi.storage.setup import Setup

# A run of format 1 is compacted this many segments at a time, so a kill undoes little of the work.
_SEGMENTS_AT_ONCE = 32


def existing_run(folder: Path, *, thorough: bool = False) -> StoredRun | None:
    """The run in a folder, or None if a new one may begin there."""
    if not holds_checkpoints(folder):
        has_begun = (folder / files.SETUP).exists() and journal.recent(folder, Progress())
        return StoredRun(folder) if has_begun else None
    if not (folder / files.SETUP).exists():
        raise InputError(
            f"{folder} has {files.CHAIN}, {files.SEGMENTS}/ or {files.DRAWS}/ but no "
            f"{files.SETUP}, so it is no run that can go on. Choose another output folder, or "
            f"restore {files.SETUP}."
        )
    return StoredRun(folder, thorough=thorough, exact=True)


class Store:
    """Adds to a run folder, which is to have `planned` draws, while holding its claim."""

    def __init__(self, folder: Path, claim: Claim, planned: int) -> None:
        self.folder = folder
        self._claim, self._planned = claim, planned
        self._entries: list[Entry] = []
        self._setup: Setup
        self._compactor: Compactor

    def create(
        self, description: dict[str, Any], bases: Mapping[str, NamedArrays], likelihood: Definition
    ) -> Setup:
        """Begin a run. `description` holds the fields of `Setup` that the problem decides."""
        words = {key: v for key, v in likelihood.items() if not isinstance(v, np.ndarray)}
        self._setup = Setup(run_id=1 + secrets.randbits(62), likelihood=words, **description)
        with self._writing():
            if (self.folder / files.SETUP).exists():
                self._refuse_foreign_setup()
            journal.clear(self.folder)
            self._setup.write(self.folder, bases, likelihood)
            (self.folder / files.SEGMENTS).mkdir(exist_ok=True)
        self._compactor = Compactor(self.folder, self._setup, self._planned)
        return self._setup

    def resume(self, stored: StoredRun) -> Setup:
        """Go on from a run's last good segment, in today's format; mend what a crash has left."""
        self._setup, self._entries = stored.setup, list(stored.entries)
        outdated = self._setup.format_version < files.FORMAT_VERSION
        with self._writing():
            (self.folder / files.SEGMENTS).mkdir(exist_ok=True)
            if outdated:
                log.info(f"Converting {self.folder} to format {files.FORMAT_VERSION}.")
                self._setup = self._setup.upgraded(self.folder)
            self._compactor = Compactor(self.folder, self._setup, self._planned)
            if stored.last:
                self._compact_all(stored.last, indexed=stored.indexed and not outdated)
            if stored.lost:
                self._set_aside(stored.lost)
        return self._setup

    def remove_drafts(self) -> None:
        """Remove the unfinished files of jobs that were killed."""
        for place in (".", files.SEGMENTS, files.DRAWS, files.APPROXIMATE):
            for draft in (self.folder / place).glob(f".*.h5.*{files.DRAFT_SUFFIX}"):
                with contextlib.suppress(OSError):
                    draft.unlink()

    def commit(self, draft: Path, header: Header) -> None:
        """Make a written segment part of the run, and compact the run."""
        path = segment_path(self.folder, header.number)
        with files.discarded_on_error(draft), self._writing():
            if path.exists():
                raise RunError(f"{path} has appeared, so another job writes this run. Stop it.")
            files.publish(draft, path)
        with self._writing():
            entry = Entry.of(header, path.stat().st_size)
            self._entries.append(entry)
            self._compactor.copy(header.series, self._entries, entry.first, entry.draws)
            self._index_and_prune(header)

    def _compact_all(self, last: Header, *, indexed: bool) -> None:
        """Copy the draws of every segment: a crash, or a copy of a live run, can leave any out."""
        entries, done = self._entries, self._entries[0].first
        self._compactor.take_over(last.series, done)
        for entry in entries[_SEGMENTS_AT_ONCE:-1:_SEGMENTS_AT_ONCE]:
            self._claim.verify()
            self._compactor.copy(last.series, entries, done, entry.draws)
            with files.reading(segment_path(self.folder, entry.number)) as file:
                header = Header.read(file, self._setup.run_id, entry.number)
            self._index_and_prune(header)
            done = entry.draws
        self._claim.verify()
        self._compactor.copy(last.series, entries, done, last.progress.draws)
        if not indexed:
            self._index_and_prune(last)
        self._remove_joins()

    def _remove_joins(self) -> None:
        with contextlib.suppress(OSError):
            for path in (self.folder / files.JOINS).glob("*-*-*.h5*"):
                path.unlink()
            (self.folder / files.JOINS).rmdir()

    def _index_and_prune(self, last: Header) -> None:
        """Show the run up to `last`, whose draws are all in volumes, and remove old segments."""
        oldest = last.number + 1 - segment.KEPT
        self._entries = [entry for entry in self._entries if entry.number >= oldest]
        listed = {e.number: (e.draws, e.size) for e in self._entries if e.number <= last.number}
        index.write_index(self.folder, self._setup, listed, last, self._compactor.volumes)
        for number in segment.numbers(self.folder):
            if number < oldest:
                segment_path(self.folder, number).unlink(missing_ok=True)

    @contextlib.contextmanager
    def _writing(self) -> Iterator[None]:
        self._claim.verify()
        with files.writing(self.folder):
            yield

    def _refuse_foreign_setup(self) -> None:
        # That of a run that has nothing worth keeping may go.
        try:
            Setup.read(self.folder)
        except files.DamageError:
            raise InputError(
                f"{self.folder / files.SETUP} is not a run's, and would be overwritten. "
                "Choose another output folder."
            ) from None

    def _set_aside(self, lost: files.DamageError) -> None:
        kept = ""
        if lost.path.exists():
            aside = lost.path.with_name(f"{lost.path.name}.damaged-{self._claim.number}")
            lost.path.rename(aside)
            kept = f" It is kept as {aside.name}."
        log.warning(f"{fallback_notice(lost)}{kept} Its draws will be computed again.")


def fallback_notice(lost: files.DamageError) -> str:
    """Say that a run goes by the checkpoint before its last."""
    return f"The last segment, {lost.path}, is {lost.what}; falling back to the one before."
