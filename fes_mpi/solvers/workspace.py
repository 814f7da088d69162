"""Private folders on scratch, each filled from the template folder."""

import contextlib
import os
import shutil
import tempfile
import weakref
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path, PurePosixPath

from fes_mpi.core.errors import InputError, RunError
from fes_mpi.solvers.watchdog import Watchdog, remove_folder

#: More entries than this mean that `template` names the wrong folder, or links back to itself.
MAX_TEMPLATE_ENTRIES = 10_000
_NEARLY_FULL_BYTES = 1 << 16


@dataclass
class StartingFiles:
    """What each call's folder starts with, by name inside it: folders, copies and links."""

    folders: list[str] = field(default_factory=list)
    copies: dict[str, Path] = field(default_factory=dict)
    links: dict[str, Path] = field(default_factory=dict)

    def __contains__(self, name: str) -> bool:
        return name in self.copies or name in self.links or self.linked_parent(name) is not None

    def linked_parent(self, name: str) -> str | None:
        """Return the linked folder that holds a name, if there is one."""
        parents = map(str, PurePosixPath(name).parents) if "/" in name else ()
        return next((parent for parent in parents if parent in self.links), None)


def read_template(template: Path, links: Sequence[str], leave_out: Sequence[Path]) -> StartingFiles:
    """List a template folder, without the runs and the `leave_out` folders inside it."""
    linked = {path for pattern in links for path in _matches(template, pattern)}
    unwanted = {path.resolve() for path in leave_out}
    starting_files, pending = StartingFiles(), [template]
    while pending:
        for path in sorted(pending.pop().iterdir()):
            name = path.relative_to(template).as_posix()
            if path in linked or not path.exists():  # a dangling link stays one
                starting_files.links[name] = path
            elif path.is_file():
                starting_files.copies[name] = path
            elif path.is_dir() and not (path.resolve() in unwanted or _is_no_input(path)):
                starting_files.folders.append(name)
                pending.append(path)
        if len(starting_files.folders) + len(starting_files.copies) > MAX_TEMPLATE_ENTRIES:
            raise InputError(
                f"The template {template} has over {MAX_TEMPLATE_ENTRIES:,} files to copy for "
                "each call. Keep only the solver's inputs in it, or list big folders in `links`."
            )
    return starting_files


class Workspace:
    """One solver's folder on scratch. It goes away on `close`, at exit, or if the rank dies."""

    def __init__(self, scratch: Path, starting_files: StartingFiles) -> None:
        with scratch_errors(scratch):
            scratch.mkdir(parents=True, exist_ok=True)
            self.root = Path(tempfile.mkdtemp(prefix="fes-mpi-", dir=scratch))
            self.watchdog = Watchdog(self.root)
        self._removed: list[int] = []
        self.close = weakref.finalize(self, _close, self.watchdog, self._removed)
        self.starting_files = starting_files
        self._calls = 0
        # Calls copy from here, so they spare the shared file system and ignore later edits.
        staged = self._fill(self.root / "template", starting_files.copies)
        self._staged = {name: staged / name for name in starting_files.copies}

    def new_folder(self) -> Path:
        """Return a freshly filled folder whose name no earlier call had."""
        self._calls += 1
        return self._fill(self.root / f"call-{self._calls}", self._staged)

    def remove(self, folder: Path) -> None:
        """Remove a call's folder, but hold it open until `release`.

        Freeing a folder's block can wait a millisecond for the disk, and holding it puts that off.
        """
        with contextlib.suppress(OSError):
            self._removed.append(os.open(folder, os.O_RDONLY))
        remove_folder(folder)

    def release(self) -> None:
        """Let go of removed folders: best done while the next child is at work."""
        _close_all(self._removed)

    def vacate(self, folder: Path, name: str) -> Path:
        """Return the path of a file that a call writes, with nothing of the template's there."""
        path = folder / name
        if parent := self.starting_files.linked_parent(name):
            raise InputError(
                f"Each call writes {name}, but `links` makes {parent} a folder that all calls "
                "share. Link only the files in it that the solver leaves unchanged."
            )
        if name in self.starting_files:
            path.unlink()
        elif "/" in name:
            path.parent.mkdir(parents=True, exist_ok=True)
        return path

    def check_space(self) -> None:
        """Raise `RunError` if scratch is full or gone: then a failure is not the solver's."""
        with scratch_errors(self.root):
            if shutil.disk_usage(self.root).free < _NEARLY_FULL_BYTES:
                raise OSError("the solver failed, and no space is left")

    def _fill(self, folder: Path, copies: Mapping[str, Path]) -> Path:
        with scratch_errors(self.root):
            folder.mkdir()
            for name in self.starting_files.folders:
                (folder / name).mkdir()
            for name, source in copies.items():
                shutil.copy2(source, folder / name)
            for name, target in self.starting_files.links.items():
                (folder / name).symlink_to(target)
        return folder


def default_scratch() -> Path:
    """Return the node's own folder for temporary files."""
    return Path(os.environ.get("SLURM_TMPDIR") or tempfile.gettempdir()).absolute()


@contextlib.contextmanager
def scratch_errors(folder: Path) -> Iterator[None]:
    """Turn trouble with the scratch folder into an error that stops the run."""
    try:
        yield
    except OSError as error:
        raise RunError(
            f"Cannot prepare a solver call in {folder}: {error}. "
            "Make room there, or set the solver's `scratch` to another folder."
        ) from None


def _close(watchdog: Watchdog, descriptors: list[int]) -> None:
    _close_all(descriptors)
    watchdog.close()


def _close_all(descriptors: list[int]) -> None:
    while descriptors:
        os.close(descriptors.pop())


def _matches(template: Path, pattern: str) -> list[Path]:
    inside = not pattern.startswith("/") and ".." not in PurePosixPath(pattern).parts
    if inside and PurePosixPath(pattern).parts and (found := list(template.glob(pattern))):
        return found
    raise InputError(f"`links` has {pattern!r}, which matches nothing inside {template}.")


def _is_no_input(folder: Path) -> bool:
    return folder.name == ".git" or any(
        (folder / n).exists() for n in ("chain.h5", "prediction.h5")
    )
