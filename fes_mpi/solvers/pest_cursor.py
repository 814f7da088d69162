"""Following instructions through an output file, as PEST does or as PEST++ does.

The rules are those of the two programs' source. One is left out: where PEST++ would read only a
part of a number, that is an error here, or the whole number.
"""

import math
import re
from dataclasses import dataclass
from functools import cached_property

from fes_mpi.formats.numbers import parse_number


@dataclass(frozen=True)
class Item:
    """One instruction: its kind, its marker or observation name, and its numbers."""

    kind: str
    text: bytes
    numbers: tuple[int, ...]
    line: int
    spelling: str

    @cached_property
    def observation(self) -> str | None:
        name = self.text.decode(errors="replace").strip().lower()
        return name if self.kind in ("fixed", "semifixed", "free") and name != "dum" else None


@dataclass(frozen=True)
class Rules:
    """How lines are read. The defaults are what PEST++ does without guessing.

    Attributes
    ----------
    fortran
        PEST's way: tabs are expanded, a number follows Fortran's rules, and so must ``!dum!``.
    gaps, separators
        What ``w`` passes over, and what ends a number.
    lenient
        A marker that is not on the line after ``l1`` is looked for below, and an empty cell
        between commas is passed over.
    """

    fortran: bool = False
    gaps: bytes = b" \t\r"
    separators: bytes = b" \t\r,"
    lenient: bool = False

    @cached_property
    def token(self) -> re.Pattern[bytes]:
        return re.compile(b"[^%s]+" % re.escape(self.separators))

    @cached_property
    def to_next_token(self) -> re.Pattern[bytes]:
        return re.compile(b"[^%s]*[%s]+(?=[^%s])" % ((re.escape(self.gaps),) * 3))

    def number(self, token: bytes) -> float:
        """Return a token's value, NaN for the stars of an overflow, or raise `ValueError`."""
        if token and not token.strip(b"*"):
            return math.nan
        return parse_number(token.decode(errors="replace"), fortran=self.fortran)

    def is_number(self, token: bytes) -> bool:
        try:
            self.number(token)
        except ValueError:
            return False
        return True


class Cursor:
    """A place in the output, which only moves forward: `column` bytes of line `row` are behind.

    It raises `EOFError` at the end of the file, and `ValueError` where a line does not fit.
    """

    item: Item

    def __init__(self, lines: list[bytes], rules: Rules) -> None:
        self._lines, self._rules = lines, rules
        self._line = b""
        self.row, self.column = -1, 0
        self.tokens: dict[str, tuple[int, bytes]] = {}

    def follow(self, items: list[Item]) -> None:
        """Carry out one line of instructions."""
        searching = ("marker", "advance", "blank") if self._rules.lenient else ("marker",)
        leading = next((i for i, x in enumerate(items) if x.kind not in searching), len(items))
        while not all(self._search(item, first=not i) for i, item in enumerate(items[:leading])):
            pass
        for index in range(leading, len(items)):
            self._step(items[index], items[index + 1] if index + 1 < len(items) else None)

    def _search(self, item: Item, *, first: bool) -> bool:
        """Take a step after whose failure the line of instructions starts again."""
        if item.kind != "marker":
            self._step(item, None)
            return True
        self.item = item
        if first:
            self._advance(1)
        return self._find(item.text)

    def _step(self, item: Item, following: Item | None) -> None:
        self.item = item
        if item.kind == "advance":
            self._advance(item.numbers[0])
        elif item.kind == "tab":
            self.column = item.numbers[0]
        elif item.kind == "marker":
            if not self._find(item.text):
                raise ValueError("the marker is missing")
        elif item.kind == "blank":
            match = self._rules.to_next_token.match(self._line, self.column)
            if match is None:
                raise ValueError("the line ends")
            self.column = match.end()
        else:
            start, self.column = self._span(item, following)
            if name := item.observation:
                self.tokens[name] = self.row, self._line[start : self.column].strip()
            elif self._rules.fortran and item.kind == "free":
                self._rules.number(self._line[start : self.column])

    def _span(self, item: Item, following: Item | None) -> tuple[int, int]:
        if item.kind == "fixed":
            return item.numbers[0] - 1, item.numbers[1]
        if item.kind == "semifixed":
            return self._semifixed(item.numbers[0] - 1, item.numbers[1])
        match = self._rules.token.search(self._line, self.column)
        if match is None:
            raise ValueError("there is no number")
        start, end = match.span()
        passed = self._line[self.column - 1 : start] if self.column else b"," + self._line[:start]
        if passed.count(b",") > 1 and not self._rules.lenient:
            raise ValueError("the cell is empty")
        if following is None or following.kind != "marker" or self._rules.is_number(match[0]):
            return start, end
        return start, self._before_marker(start, end, following.text)

    def _before_marker(self, start: int, end: int, marker: bytes) -> int:
        """Where a token ends that runs into a marker, which may be a part of the number too."""
        line = self._line
        cuts: list[int] = []
        cut = line.find(marker, start + 1)
        while start < cut < end and (not cuts or cut - start < 40):
            cuts.append(cut)
            cut = -1 if self._rules.fortran else line.find(marker, cut + 1)
        whole = (cut for cut in reversed(cuts) if self._rules.is_number(line[start:cut]))
        return next(whole, cuts[0] if cuts else end)

    def _semifixed(self, first: int, stop: int) -> tuple[int, int]:
        line, token = self._line, self._rules.token
        match = token.search(line, first)
        if match is None or match.start() >= stop:
            raise ValueError("there is no number")
        start, end = match.span()
        while start and line[start - 1] not in self._rules.separators:
            start -= 1
        if (self._rules.fortran or start < first) and token.search(line, end, max(end, stop)):
            raise ValueError("the columns touch two numbers")
        return start, end

    def _advance(self, lines: int) -> None:
        self.row, self.column = self.row + lines, 0
        if self.row >= len(self._lines):
            raise EOFError
        line = self._lines[self.row]
        self._line = line.expandtabs(8) if self._rules.fortran else line

    def _find(self, marker: bytes) -> bool:
        line = self._line
        # PEST pads a line with blanks, so a marker may end in some that the file lacks.
        start = (line + b" " * len(marker) if marker.endswith(b" ") else line).find(
            marker, self.column
        )
        if start >= 0:
            self.column = start + len(marker)
        return start >= 0
