"""Telling, without a call, whether a solver is still the one that gave a folder's answers."""

import contextlib
import functools
import hashlib
import os
import sys
import time
from collections.abc import Iterator
from importlib.util import source_from_cache
from pathlib import Path
from typing import Any

from fes_mpi.model.survey import Survey, is_input, portable
from fes_mpi.storage.prediction import Sources

#: In place of a digest, for what the calls themselves change: a counter, a cache or a log.
_STATE = ""
#: A file that changes in each of a job's first calls is the solver's work, and no edit.
_WATCHED_CALLS = 2
#: For a job at work: the files that Python has opened, and whether to write.
_listeners: list[set[tuple[str, bool]]] = []


class Watch:
    """Keeps a folder's `Sources`, on rank 0."""

    def __init__(self, solver: Any, folder: Path) -> None:
        self._solver, self._folder = solver, folder
        self._opened: set[tuple[str, bool]] = set()
        self._calls, self._is_confirmed = 0, False

    def begin(self, stack: contextlib.ExitStack) -> list[str]:
        """Before the solver is set up: return the names of all that has changed.

        Until `stack` closes it notes the files that Python opens, as code may work out their names.
        """
        self._begun, folder = time.time(), self._folder
        stored, survey = Sources.read(folder), Survey(self._solver, folder)
        names = {*stored.files, *(portable(path, folder) for path in survey.files)}
        self._values, self._files = survey.values, {n: self._digest(n) for n in sorted(names)}
        self._written = {name: self._version(name) for name in names}
        # A warning opens its module's source, of which the survey has what matters.
        self._imported = {
            getattr(module, "__file__", None) for module in list(sys.modules.values())
        }
        labels: list[str] = []
        for label in _changed(stored.values, self._values):
            if not any(label.startswith((f"{outer}.", f"{outer}[")) for outer in labels[:100]):
                labels.append(label)
        paths = [str(self._path(name)) for name in _changed(stored.files, self._files)]
        for old, new in zip(stored, (self._values, self._files), strict=True):
            new.update({name: _STATE for name in old if old[name] == _STATE})
        _add_audit_hook()
        _listeners.append(self._opened)
        stack.callback(_listeners.pop)
        return paths + labels

    def confirm(self) -> None:
        """Take the solver for the folder's own."""
        self._is_confirmed = True
        self.store()

    def after_call(self) -> None:
        """Learn from a job's first calls what they change."""
        self._calls += 1
        if self._calls <= _WATCHED_CALLS:
            now = {name: self._version(name) for name in self._written}
            self._written = {n: now[n] for n in now if now[n] != self._written[n]}
            self.store()

    def store(self) -> None:
        """Write what is known so far, once the solver is confirmed."""
        if not self._is_confirmed:
            return
        for opened, is_written in sorted(self._opened):
            name = portable(path := _source(opened), self._folder)
            if name in self._files:
                self._files[name] = _STATE if is_written else self._files[name]
            elif not is_written and self._is_found_input(path):
                self._files[name] = self._digest(name)
        for label in list(_changed(self._values, Survey(self._solver, self._folder).values)):
            self._values[label] = _STATE
        self._opened.clear()
        written = dict.fromkeys(self._written if self._calls else (), _STATE)
        Sources(self._values, self._files | written).write(self._folder)

    def _is_found_input(self, path: Path) -> bool:
        if str(path) in self._imported or not is_input(path, self._folder):
            return False
        return path.stat().st_ctime < self._begun  # A newer file is an output of this job.

    def _path(self, name: str) -> Path:
        return Path(os.path.normpath(self._folder / name))

    def _version(self, name: str) -> int | None:
        with contextlib.suppress(OSError):
            return hash(((status := self._path(name).stat()).st_ctime_ns, status.st_size))
        return None

    def _digest(self, name: str) -> str:
        with contextlib.suppress(OSError), self._path(name).open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()[:16]
        return "unreadable"


def _changed(old: dict[str, str], new: dict[str, str]) -> Iterator[str]:
    """A part that has come or gone shows in the digest of what holds it."""
    return (name for name in old if name in new and old[name] not in (_STATE, new[name]))


def _source(name: str) -> Path:
    with contextlib.suppress(ValueError):
        return Path(source_from_cache(name))
    return Path(name)


@functools.cache  # A hook cannot be removed.
def _add_audit_hook() -> None:
    def hear(event: str, arguments: tuple[Any, ...]) -> None:
        if event == "open" and _listeners and not isinstance(arguments[0], int):
            path, _, flags = arguments
            is_written = flags & os.O_ACCMODE != os.O_RDONLY
            with contextlib.suppress(OSError):  # The working folder may be gone.
                _listeners[-1].add((str(Path(os.fsdecode(path)).absolute()), is_written))

    sys.addaudithook(hear)
