"""What PEST's text files have in common: names from Windows, lines of words, and blocks."""

import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

from fes_mpi.core.errors import InputError
from fes_mpi.formats.numbers import parse_number
from fes_mpi.formats.text import MEBIBYTE, read_text

_MAX_BYTES = 4096 * MEBIBYTE
_WORD = re.compile(r'"([^"]*)"|\'([^\']*)\'(?!\S)|(\S+)')
_COMMENT = re.compile(r"(^|\s)#.*")


class Line(NamedTuple):
    """A line that is not blank, and where it is, for messages."""

    place: str
    text: str

    @property
    def words(self) -> list[str]:
        """Those before any comment. Quotes hold one that has blanks."""
        return split_words(_COMMENT.sub("", self.text))

    def error(self, complaint: str) -> InputError:
        """Return the error to raise."""
        return InputError(f"{self.place}: {complaint}")


class Block(NamedTuple):
    """The line that opens a block, and those inside."""

    head: Line
    body: list[Line]


def split_words(text: str) -> list[str]:
    """Split at blanks that are outside quotes."""
    return ["".join(groups) for groups in _WORD.findall(text)]


def text_of(path: Path) -> str:
    """Return a file's whole text."""
    return read_text(path, _MAX_BYTES, "")


def read_lines(path: Path) -> list[Line]:
    """Return those that are neither blank nor comments."""
    return [
        Line(f"{path}, line {count}", text)
        for count, text in enumerate(text_of(path).split("\n"), 1)
        if text.strip() and not text.lstrip().startswith("#")
    ]


def read_names(path: Path) -> list[str]:
    """Return the names of a list file, in lower case."""
    return [name for line in read_lines(path) for name in split_names(" ".join(line.words))]


def split_names(text: str) -> list[str]:
    """Return the names between blanks or commas, in lower case."""
    return text.lower().replace(",", " ").split()


def read_blocks(path: Path, kind_of: Callable[[list[str]], str | None]) -> Iterator[Block]:
    """Yield the blocks, each closed by ``END`` and its kind. Prose may stand between them.

    `kind_of` takes a line's words in lower case, and gives the kind of block that they open.
    """
    lines = iter(read_lines(path))
    for head in lines:
        words = [word.lower() for word in head.words]
        if (kind := kind_of(words)) is None:
            if words[0] == "end" or re.fullmatch(r"\S+ [-+.]*\d\S*", " ".join(words)):
                raise head.error("this is outside any block. Open one, or remove the line.")
            continue
        body = []
        for line in lines:
            if " ".join(line.words).lower() in ("end", f"end {kind}"):
                break
            body.append(line)
        else:
            raise head.error(f"this block is never closed. Add the line END {kind.upper()}.")
        yield Block(head, body)


def number(word: str, place: str, what: str) -> float:
    """Return the number that a word spells."""
    try:
        return parse_number(word, fortran=True)
    except ValueError as error:
        raise InputError(f"{place}: for {what}, {error}. Correct it.") from None


def find_file(folder: Path, name: str) -> Path:
    """Return a file whose name may be from Windows: in any case, with backslashes or quotes."""
    found = folder
    for part in Path(plain_name(name)).parts:
        if not (found / part).exists() and found.is_dir():
            alike = [each.name for each in found.iterdir() if each.name.lower() == part.lower()]
            part = alike[0] if len(alike) == 1 else part
        found /= part
    return found


def plain_name(name: str) -> str:
    """Return a file's name without quotes, and with slashes."""
    return name.strip().strip("\"'").replace("\\", "/")
