"""What a user is shown of a failed call: its last words, and a copy that can be run again."""

import contextlib
import os
import re
import shlex
import shutil
from collections.abc import Mapping, Sequence
from pathlib import Path

from fes_mpi.solvers.child import Child

# Frames without a name, which would push a Fortran code's message out of sight.
_NAMELESS_FRAME = re.compile(r"^#\d+ +0x[0-9a-f]+ in \?\?\?\n?", re.MULTILINE)
_SHOWN_LINES = 25
_SHOWN_CHARACTERS = 2000
#: A larger file is left out of a kept folder: it is a core dump, or a log that ran away.
MAX_KEPT_FILE_BYTES = 1 << 28


def last_words(child: Child) -> str:
    """Return the end of stderr under a heading, or of stdout where a code reports there."""
    for name, tail in (("stderr", child.stderr), ("stdout", child.stdout)):
        text = _NAMELESS_FRAME.sub("", tail.decode(errors="replace")).strip()[-_SHOWN_CHARACTERS:]
        if text:
            lines = text.splitlines()[-_SHOWN_LINES:]
            return "\n    ".join([f"Its {name} ends:", *lines])
    return "It printed nothing."


def repeat_script(
    arguments: Sequence[str], settings: Mapping[str, str], stdin: str | None, stdout: str | None
) -> str:
    """Return a shell script that runs a kept call again."""
    line = shlex.join(arguments)
    if settings:
        # env would take a program with = in its path for a setting; nice only passes it on.
        starter = '"$(command -v nice)" -n 0 ' * ("=" in arguments[0])
        variables = shlex.join(f"{name}={value}" for name, value in settings.items())
        line = f"env -- {variables} {starter}{line}"
    line += f" < {shlex.quote(stdin or os.devnull)}"
    if stdout is not None:
        line += f" > {shlex.quote(stdout)}"
    return f'#!/bin/sh\ncd "$(dirname "$0")/files" || exit\nexec {line}\n'


def keep(child: Child, reason: str, script: str, folder: Path, limit: int) -> Path | None:
    """Copy a failed call to the first free of `limit` places in a folder, and return that place.

    Making a folder is atomic on every file system, so the limit holds across ranks and resumes.
    A full disk costs the copy, not the run.
    """
    with contextlib.suppress(OSError):
        for number in range(1, limit + 1):
            place = folder / f"call-{number}"
            try:
                place.mkdir(parents=True)
            except FileExistsError:
                continue
            (place / "reason.txt").write_bytes(os.fsencode(reason + "\n"))
            (place / "stdout.txt").write_bytes(child.stdout)
            (place / "stderr.txt").write_bytes(child.stderr)
            (place / "repeat.sh").write_bytes(os.fsencode(script))
            (place / "repeat.sh").chmod(0o755)
            with contextlib.suppress(shutil.Error):
                shutil.copytree(child.folder, place / "files", symlinks=True, copy_function=_copy)
            return place
    return None


def _copy(source: str, target: str) -> None:
    if Path(source).is_file() and Path(source).stat().st_size <= MAX_KEPT_FILE_BYTES:
        shutil.copy2(source, target)
