"""A user's command, made to work from a call's private folder."""

import os
import shlex
import shutil
from collections.abc import Mapping, Sequence
from fnmatch import fnmatchcase
from pathlib import Path, PurePosixPath
from typing import Any

from fes_mpi.core.errors import InputError
from fes_mpi.solvers.workspace import StartingFiles

_SCRIPT_SUFFIXES = {".py", ".sh", ".bash", ".pl", ".rb", ".r", ".m", ".jl", ".edp", ".jar", ".lua"}


class CommandLine:
    """A list of arguments, or a line for the shell.

    Attributes
    ----------
    words
        The arguments, or the shell's words as far as they can be told.
    """

    def __init__(self, command: Any, shell: bool, base: Path) -> None:
        self._base = base
        self._shell_line = _shell_line(command) if shell else None
        self.words = _shell_words(command) if shell else _arguments(command)
        if any("\0" in word for word in self.words):
            raise InputError("`command` holds a NUL character, which no argument can.")

    def __str__(self) -> str:
        return self._shell_line or shlex.join(self.words)

    def add_files(self, files: Mapping[str, str], *, append: bool) -> None:
        """Put file names in place of their placeholders, and perhaps after the last argument."""
        for placeholder, name in files.items():
            self.words = [word.replace(placeholder, name) for word in self.words] + [name] * append
            if self._shell_line is not None:
                line = self._shell_line.replace(placeholder, shlex.quote(name))
                self._shell_line = f"{line.rstrip()} {shlex.quote(name)}" if append else line

    def resolve(
        self, starting_files: StartingFiles, own_files: Sequence[str], search_path: str
    ) -> list[str]:
        """Return the arguments to run, with programs and scripts found from the base folder.

        Other files of the base folder stay out of reach: calls that wrote to one would mix
        their results.

        Parameters
        ----------
        starting_files
            The start of each call's folder. It gains links to the programs of a shell line.
        own_files
            Patterns of the files that each call writes.
        search_path
            The child's PATH.
        """
        programs = {
            word: self._base / word
            for word in self.outside_words(starting_files, own_files)
            if _is_program(self._base / word)
        }
        if self._shell_line is None:
            rest = [str(programs.get(word, word)) for word in self.words[1:]]
            return [self._program(starting_files, search_path), *rest]
        for word in programs:
            top = PurePosixPath(word).parts[0]
            if top != ".." and top not in starting_files.folders:
                starting_files.links[top] = self._base / top
        return ["/bin/sh", "-c", self._shell_line]

    def outside_words(self, starting_files: StartingFiles, own_files: Sequence[str]) -> list[str]:
        """Return the words that name a file of the base folder which a call's folder lacks."""
        names = {word: str(PurePosixPath(word)) for word in self.words if not word.startswith("/")}
        return [
            word
            for word, name in names.items()
            if name not in starting_files
            and not any(fnmatchcase(name, pattern) for pattern in own_files)
            and os.path.isfile(self._base / word)  # noqa: PTH113 (Path raises on a long word)
        ]

    def _program(self, starting_files: StartingFiles, search_path: str) -> str:
        word = self.words[0]
        name = str(PurePosixPath(word))
        if name in starting_files:
            return f"./{name}"
        if "/" not in word and shutil.which(word, path=search_path):
            return word
        path = self._base / Path(word).expanduser()
        if os.path.isfile(path):  # noqa: PTH113
            return str(path)
        places = f"at {path}" if "/" in word else f"on PATH or in {self._base}"
        remedy = "Build or install it, load its module, or give its full path."
        if " " in word:
            remedy += " Each argument is an item of its own in `command`."
        raise InputError(f"There is no program {word!r} {places}. {remedy}")


def _arguments(command: Any) -> list[str]:
    if isinstance(command, str):
        raise InputError(
            f"`command` must be a list of arguments, such as {_shell_words(command)!r}. "
            "For a line with pipes or redirections, set `shell` to true."
        )
    words = list(command) if isinstance(command, Sequence) else []
    if not words or not all(isinstance(word, str | os.PathLike) for word in words):
        raise InputError(
            f"`command` must be a list of strings, such as ['./solver', '-n', '4'], "
            f"not {command!r}."
        )
    return [os.fspath(word) for word in words]


def _shell_line(command: Any) -> str:
    if not isinstance(command, str) or not command.strip():
        raise InputError(f"With `shell`, `command` must be one string, not {command!r}.")
    return command


def _shell_words(line: str) -> list[str]:
    lexer = shlex.shlex(line, posix=True, punctuation_chars=True)
    lexer.whitespace_split = True
    try:
        return list(lexer)
    except ValueError:  # the shell knows more syntax than shlex
        return line.split()


def _is_program(path: Path) -> bool:
    return path.suffix.lower() in _SCRIPT_SUFFIXES or os.access(path, os.X_OK)
