"""Notes on a finished run, whose segments no job may change."""

import contextlib
from pathlib import Path

from fes_mpi.storage import files


def read_late_notes(folder: Path) -> list[str]:
    """Return them, if there are any."""
    with contextlib.suppress(FileNotFoundError):
        return (folder / files.LATE_NOTES).read_text("utf-8").splitlines()
    return []


def add_late_notes(folder: Path, notes: list[str]) -> None:
    """Keep more of them, each of one line."""
    with files.writing(folder), files.drafting(folder / files.LATE_NOTES) as draft:
        draft.write_text("".join(f"{note}\n" for note in read_late_notes(folder) + notes), "utf-8")
