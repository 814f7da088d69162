"""PEST instruction files: directions through a model's output file to the numbers in it."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import partial
from pathlib import Path

import numpy as np

from fes_mpi.core import checks
from fes_mpi.core.arrays import Floats
from fes_mpi.core.errors import InputError, SolverError, did_you_mean
from fes_mpi.core.labels import Labels
from fes_mpi.formats.numbers import parse_number
from fes_mpi.formats.text import decoded
from fes_mpi.solvers.plain_files import NamedReader, Reader, output_bytes, setup_bytes, unreadable

_HEADER = re.compile(rb"\s*[pj]if[ \t]+([^a-z0-9\s!\[\]():&])\s*", re.IGNORECASE)
_ITEMS = rb"""
    (?P<advance>l)(?P<lines>\d{1,9})\b | (?P<tab>t)(?P<column>\d{1,9})\b | (?P<blank>w)\b
    | (?P<fixed>\[[^\]]+\])(?P<a>\d{1,9}):(?P<b>\d{1,9})
    | (?P<semifixed>\([^)]+\))(?P<c>\d{1,9}):(?P<d>\d{1,9})
    | (?P<free>![^!]+!) | (?P<more>&)
"""
_KINDS = ("marker", "advance", "tab", "blank", "fixed", "semifixed", "free", "more")
# As in PEST++, a comma counts as a blank.
_BLANKS = b" \t,"
_TOKEN = re.compile(rb"[^ \t,]+")
_TO_NEXT_TOKEN = re.compile(rb"[^ \t,]*[ \t,]+(?=[^ \t,])")


@dataclass(frozen=True)
class PestInstructions:
    """An output file that `CommandSolver` reads by following a PEST instruction file.

    Parameters
    ----------
    instructions
        The instruction file, whose first line is like ``pif @``.
    path
        The model's output file, in the call's folder.
    observations
        Which observations to return, in the order of the data. The default is all, as read.
    """

    instructions: str | Path
    path: str
    _: KW_ONLY
    observations: Sequence[str] | None = None

    def __post_init__(self) -> None:
        checks.inner_name(self.path, "path")
        checks.distinct_words(self.observations, "observations")


@dataclass(frozen=True)
class _Item:
    """One instruction: its kind, its marker or observation name, and its numbers."""

    kind: str
    text: bytes
    numbers: tuple[int, ...]
    line: int
    spelling: str

    @property
    def observation(self) -> str | None:
        name = decoded(self.text).strip().lower()
        return name if self.kind in ("fixed", "semifixed", "free") and name != "dum" else None


def instruction_reader(file: PestInstructions, base: Path) -> Reader:
    """Read an instruction file, and return the function that follows it."""
    source = checks.path_from(file.instructions, "instructions", base)
    program = _parse(source)
    names: dict[str, None] = {}
    for item in (item for line in program for item in line if item.observation):
        if item.observation in names:
            raise InputError(f"{source}, line {item.line}: {item.spelling} is read twice.")
        names[item.observation or ""] = None
    if not names:
        raise InputError(f"{source} reads no observation, such as !head1! or [head1]1:10.")
    chosen = checks.distinct_words(file.observations, "observations") or names
    for name in chosen:
        if name.lower() not in names:
            hint = did_you_mean(name.lower(), list(names)[:200])
            raise InputError(f"{source} does not read the observation {name!r}. {hint}")
    keys = [name.lower() for name in chosen]
    return NamedReader(
        partial(_follow, source.name, program, keys), Labels(tuple(keys), any_case=True)
    )


def _follow(source: str, program: list[list[_Item]], chosen: list[str], path: Path) -> Floats:
    cursor = _Cursor(output_bytes(path).splitlines())
    try:
        for line in program:
            cursor.follow(line)
    except (EOFError, ValueError) as error:
        where = f"{cursor.item.spelling} ({source}, line {cursor.item.line})"
        if isinstance(error, EOFError):
            raise SolverError(f"{path.name} ends before {where}", cause="short output") from None
        raise unreadable(path, f"line {cursor.row + 1}: {error} at {where}") from None
    found = []
    for name in chosen:
        row, token = cursor.tokens[name]
        try:
            found.append(np.nan if set(token) == set(b"*") else parse_number(decoded(token)))
        except ValueError as error:
            raise unreadable(path, f"line {row + 1}, observation {name}: {error}") from None
    return np.array(found)


class _Cursor:
    """A place in the output, which only moves forward: `column` bytes of line `row` are behind."""

    item: _Item

    def __init__(self, lines: list[bytes]) -> None:
        self._lines = lines
        self.row, self.column = -1, 0
        self.tokens: dict[str, tuple[int, bytes]] = {}

    def follow(self, items: list[_Item]) -> None:
        """Carry out one line of instructions."""
        self.item = items[0]
        leading = next((i for i, item in enumerate(items) if item.kind != "marker"), len(items))
        if leading:
            self._advance(1)
            while not all(self._find(item.text) for item in items[:leading]):
                self._advance(1)
        for index in range(leading, len(items)):
            self.item = items[index]
            self._step(self.item, items[index + 1] if index + 1 < len(items) else None)

    def _step(self, item: _Item, following: _Item | None) -> None:
        if item.kind == "advance":
            self._advance(item.numbers[0])
        elif item.kind == "tab":
            self.column = item.numbers[0]
        elif item.kind == "marker":
            if not self._find(item.text):
                raise ValueError("the marker is missing")
        elif item.kind == "blank":
            match = _TO_NEXT_TOKEN.match(self._lines[self.row], self.column)
            if match is None:
                raise ValueError("the line ends")
            self.column = match.end()
        else:
            start, self.column = self._span(item, following)
            if name := item.observation:
                self.tokens[name] = self.row, self._lines[self.row][start : self.column].strip()

    def _span(self, item: _Item, following: _Item | None) -> tuple[int, int]:
        line = self._lines[self.row]
        if item.kind == "fixed":
            return item.numbers[0] - 1, item.numbers[1]
        match = _TOKEN.search(line, item.numbers[0] - 1 if item.numbers else self.column)
        if match is None or (item.numbers and match.start() >= item.numbers[1]):
            raise ValueError("there is no number")
        start, end = match.span()
        if item.kind == "semifixed":
            while start and line[start - 1] not in _BLANKS:
                start -= 1
        elif following is not None and following.kind == "marker":
            marker = line.find(following.text, start + 1)
            end = marker if start < marker < end else end
        return start, end

    def _advance(self, lines: int) -> None:
        self.row, self.column = self.row + lines, 0
        if self.row >= len(self._lines):
            raise EOFError

    def _find(self, marker: bytes) -> bool:
        line = self._lines[self.row]
        # PEST pads a line with blanks, so a marker may end in some that the file lacks.
        start = (line + b" " * len(marker)).find(marker, self.column)
        if start >= 0:
            self.column = start + len(marker)
        return start >= 0


def _parse(source: Path) -> list[list[_Item]]:
    first, *lines = setup_bytes(source).splitlines() or [b""]
    header = _HEADER.fullmatch(first)
    if header is None:
        raise InputError(f"{source}, line 1: PEST instructions start with a line like 'pif @'.")
    marker = rb"(?P<marker>D[^D]+D)|".replace(b"D", b"\\x%02x" % header[1][0])
    pattern = re.compile(rb"[ \t]*(?:" + marker + _ITEMS + b")", re.VERBOSE | re.IGNORECASE)
    program: list[list[_Item]] = []
    for number, line in enumerate(lines, start=2):
        try:
            _add_line(program, list(_items(pattern, line.rstrip(b" \t\x1a"), number)))
        except ValueError as error:
            raise InputError(f"{source}, line {number}: {error}.") from None
    return program


def _add_line(program: list[list[_Item]], items: list[_Item]) -> None:
    if not items:
        return
    if any(item.kind == "more" for item in items[1:]):
        raise ValueError("& belongs at the start of a line")
    if items[0].kind == "more" and program:
        program[-1] += items[1:]
    elif items[0].kind in ("marker", "advance"):
        program.append(items)
    else:
        raise ValueError(f"a line starts with l1, l2, ... or a marker, not {items[0].spelling}")


def _items(pattern: re.Pattern[bytes], line: bytes, number: int) -> Iterator[_Item]:
    position = 0
    while position < len(line):
        match = pattern.match(line, position)
        if match is None:
            raise ValueError(f"{decoded(line[position:]).strip()[:40]!r} is no instruction")
        kind = next(kind for kind in _KINDS if match[kind])
        groups = match.group("lines", "column", "a", "b", "c", "d")
        numbers = tuple(map(int, filter(None, groups)))
        spelling = decoded(match[0]).strip()
        if numbers and not 1 <= numbers[0] <= numbers[-1]:
            raise ValueError(f"the numbers of {spelling} must start from 1 and not decrease")
        yield _Item(kind, match[kind][1:-1], numbers, number, spelling)
        position = match.end()
