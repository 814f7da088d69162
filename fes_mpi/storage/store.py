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
from fes_mpi.storage import files, index
from fes_mpi.storage.claim import Claim
from fes_mpi.storage.reader import StoredRun, holds_checkpoints
from fes_mpi.storage.segment import Header, segment_path
from fes_mpi.storage.setup import Setup


def existing_run(folder: Path, *, thorough: bool = False) -> StoredRun | None:
    """The run in a folder, or None if a new one may begin there."""
    if not holds_checkpoints(folder):
        return None
    if not (folder / files.SETUP).exists():
        raise InputError(
            f"{folder} has {files.CHAIN} or {files.SEGMENTS}/ but no {files.SETUP}, so it is no "
            f"run that can go on. Choose another output folder, or restore {files.SETUP}."
        )
    return StoredRun(folder, thorough=thorough)


class Store:
    """Adds to a run folder while holding its claim."""

    def __init__(self, folder: Path, claim: Claim) -> None:
        self.folder = folder
        self._claim = claim
        self._entries: list[index.Entry] = []
        self._setup: Setup

    def create(
        self, description: dict[str, Any], bases: Mapping[str, NamedArrays], likelihood: Definition
    ) -> Setup:
        """Begin a run. `description` holds the fields of `Setup` that the problem decides."""
        words = {key: v for key, v in likelihood.items() if not isinstance(v, np.ndarray)}
        self._setup = Setup(run_id=1 + secrets.randbits(62), likelihood=words, **description)
        with self._writing():
            if (self.folder / files.SETUP).exists():
                self._refuse_foreign_setup()
            self._setup.write(self.folder, bases, likelihood)
            (self.folder / files.SEGMENTS).mkdir(exist_ok=True)
        return self._setup

    def resume(self, stored: StoredRun) -> Setup:
        """Go on from a run's last good segment, and mend what a crash has left."""
        self._setup, self._entries = stored.setup, list(stored.entries)
        with self._writing():
            (self.folder / files.SEGMENTS).mkdir(exist_ok=True)
            if stored.last and not stored.indexed:
                index.write_index(self.folder, self._setup, self._entries, stored.last)
            if stored.lost:
                self._set_aside(stored.lost)
        return self._setup

    def remove_drafts(self) -> None:
        """Remove the unfinished files of jobs that were killed."""
        for place in (".", files.SEGMENTS, index.JOINS):
            for draft in (self.folder / place).glob(f".*.h5.*{files.DRAFT_SUFFIX}"):
                with contextlib.suppress(OSError):
                    draft.unlink()

    def commit(self, draft: Path, header: Header) -> None:
        """Make a written segment part of the run."""
        path = segment_path(self.folder, header.number)
        with files.discarded_on_error(draft), self._writing():
            if path.exists():
                raise RunError(f"{path} has appeared, so another job writes this run. Stop it.")
            files.publish(draft, path)
            self._entries.append(index.Entry(header.progress.draws, path.stat().st_size))
            index.write_index(self.folder, self._setup, self._entries, header)

    @contextlib.contextmanager
    def _writing(self) -> Iterator[None]:
        self._claim.verify()
        with files.writing(self.folder):
            yield

    def _refuse_foreign_setup(self) -> None:
        # That of a run that never reached a checkpoint holds no work, and may go.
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
