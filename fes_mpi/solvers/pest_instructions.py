"""PEST instruction files: directions through a model's output file to the numbers in it."""

import contextlib
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Literal

import numpy as np

from fes_mpi.core import checks
from fes_mpi.core.arrays import Floats
from fes_mpi.core.errors import InputError, SolverError, did_you_mean
from fes_mpi.core.labels import Labels
from fes_mpi.solvers.pest_cursor import Cursor, Item, Rules
from fes_mpi.solvers.plain_files import NamedReader, Reader, output_bytes, setup_bytes, unreadable

_HEADER = re.compile(rb"\s*[pj]if[ \t]+([^a-z0-9\s!\[\]():&])\s*", re.IGNORECASE)
_ITEMS = rb"""
    (?P<advance>l)(?P<lines>\d{1,9})\b | (?P<tab>t)(?P<column>\d{1,9})\b | (?P<blank>w)\b
    | (?P<fixed>\[[^\]]+\])(?P<a>\d{1,9}):(?P<b>\d{1,9})
    | (?P<semifixed>\([^)]+\))(?P<c>\d{1,9}):(?P<d>\d{1,9})
    | (?P<free>![^!]+!) | (?P<more>&)
"""
_DELIMITERS = r"[\t -*,/:-@\[-`{-~]*"
_KINDS = ("marker", "advance", "tab", "blank", "fixed", "semifixed", "free", "more")
_PEST, _PESTPP = Rules(fortran=True, separators=b" \r"), Rules()
# For a file that neither program reads: in pyemu, w stops at a comma.
_PYEMU = Rules(gaps=_PESTPP.separators)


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
    dialect
        Whose rules to follow. By default a line that the two read differently is refused.
    delimiters
        Further characters that part numbers, as ``additional_ins_delimiters`` in PEST++.
    """

    instructions: str | Path
    path: str
    _: KW_ONLY
    observations: Sequence[str] | None = None
    dialect: Literal["pest", "pest++"] | None = None
    delimiters: str = ""

    def __post_init__(self) -> None:
        if self.dialect is not None:
            checks.choice(self.dialect, "dialect", ("pest", "pest++"))
        if not (isinstance(self.delimiters, str) and re.fullmatch(_DELIMITERS, self.delimiters)):
            raise InputError(
                f"`delimiters` must be marks that no number holds, such as '|;', not "
                f"{self.delimiters!r}."
            )
        if self.delimiters and self.dialect == "pest":
            raise InputError('Only PEST++ has further `delimiters`. Leave out dialect = "pest".')
        checks.inner_name(self.path, "path")
        checks.distinct_words(self.observations, "observations")


def instruction_reader(file: PestInstructions, base: Path) -> Reader:
    """Read an instruction file, and return the function that follows it."""
    source = checks.portable_path(file.instructions, "instructions", base)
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
        _Program(file, source.name, program, keys), Labels(tuple(keys), any_case=True)
    )


class _Program:
    """The lines of an instruction file, and the rules by which to follow them."""

    def __init__(
        self, file: PestInstructions, source: str, lines: list[list[Item]], chosen: list[str]
    ) -> None:
        self._source, self._lines, self._chosen = source, lines, chosen
        extra = file.delimiters.encode()
        self._named: Rules | None = _PEST if file.dialect == "pest" else None
        if file.dialect == "pest++" or extra:
            gaps, separators = _PESTPP.gaps + extra, _PESTPP.separators + extra
            self._named = Rules(gaps=gaps, separators=separators, lenient=True)
        self._cuts_tokens = any(
            (item.kind, following.kind) == ("free", "marker")
            for line in lines
            for item, following in pairwise(line)
        )

    def __call__(self, path: Path) -> Floats:
        content = output_bytes(path)
        lines = _split_lines(content)
        follow = partial(self._follow, path, lines)
        if self._named:
            return follow(self._named)[0]
        try:
            values, rows = follow(_PESTPP)
        except SolverError as error:
            for rules in (_PEST, _PYEMU):
                with contextlib.suppress(SolverError):
                    return follow(rules)[0]
            raise self._with_hint(error, follow) from None
        if self._cuts_tokens or b"\t" in content or b"," in content:
            with contextlib.suppress(SolverError):
                self._compare(path, follow(_PEST)[0], values, rows)
        return values

    def _follow(self, path: Path, lines: list[bytes], rules: Rules) -> tuple[Floats, list[int]]:
        """Return the chosen values, and the row of each."""
        cursor = Cursor(lines, rules)
        try:
            for line in self._lines:
                cursor.follow(line)
        except (EOFError, ValueError) as error:
            where = f"{cursor.item.spelling} ({self._source}, line {cursor.item.line})"
            if isinstance(error, EOFError):
                message = f"{path.name} ends before {where}"
                raise SolverError(message, cause="short output") from None
            raise unreadable(path, f"line {cursor.row + 1}: {error} at {where}") from None
        values, rows = [], []
        for name in self._chosen:
            row, token = cursor.tokens[name]
            try:
                values.append(rules.number(token))
            except ValueError as error:
                raise unreadable(path, f"line {row + 1}, observation {name}: {error}") from None
            rows.append(row)
        return np.array(values), rows

    def _compare(self, path: Path, pest: Floats, pestpp: Floats, rows: list[int]) -> None:
        for i in np.flatnonzero((pest != pestpp) & ~(np.isnan(pest) & np.isnan(pestpp)))[:1]:
            raise InputError(
                f"{path.name}, line {rows[i] + 1}: by {self._source}, PEST reads "
                f"{self._chosen[i]} = {pest[i]} and PEST++ reads {pestpp[i]}. Say which is meant, "
                'with dialect = "pest" or "pest++".'
            )

    def _with_hint(self, error: SolverError, follow: Callable[[Rules], object]) -> SolverError:
        with contextlib.suppress(SolverError):
            follow(Rules(lenient=True))
            hint = 'PEST++ would look further on, and does so here with dialect = "pest++"'
            return SolverError(f"{error}. {hint}", cause=error.cause)
        return error


def _split_lines(content: bytes) -> list[bytes]:
    """A lone CR, as of a progress count, ends no line, unless the file has no other ends."""
    if b"\n" not in content:
        return content.splitlines()
    return [line.rstrip(b"\r") for line in content.removesuffix(b"\n").split(b"\n")]


def _parse(source: Path) -> list[list[Item]]:
    first, *lines = setup_bytes(source).splitlines() or [b""]
    header = _HEADER.fullmatch(first)
    if header is None:
        raise InputError(f"{source}, line 1: PEST instructions start with a line like 'pif @'.")
    marker = rb"(?P<marker>D[^D]+D)|".replace(b"D", b"\\x%02x" % header[1][0])
    pattern = re.compile(rb"[ \t]*(?:" + marker + _ITEMS + b")", re.VERBOSE | re.IGNORECASE)
    program: list[list[Item]] = []
    for number, line in enumerate(lines, start=2):
        try:
            _add_line(program, list(_items(pattern, line.rstrip(b" \t\x1a"), number)))
        except ValueError as error:
            raise InputError(f"{source}, line {number}: {error}.") from None
    return program


def _add_line(program: list[list[Item]], items: list[Item]) -> None:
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


def _items(pattern: re.Pattern[bytes], line: bytes, number: int) -> Iterator[Item]:
    position = 0
    while position < len(line):
        match = pattern.match(line, position)
        if match is None:
            rest = line[position:].decode(errors="replace").strip()
            raise ValueError(f"{rest[:40]!r} is no instruction")
        kind = next(kind for kind in _KINDS if match[kind])
        groups = match.group("lines", "column", "a", "b", "c", "d")
        numbers = tuple(map(int, filter(None, groups)))
        spelling = match[0].decode(errors="replace").strip()
        if numbers and not 1 <= numbers[0] <= numbers[-1]:
            raise ValueError(f"the numbers of {spelling} must start from 1 and not decrease")
        yield Item(kind, match[kind][1:-1], numbers, number, spelling)
        position = match.end()
