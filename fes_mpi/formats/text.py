"""Open a text file, and decode it however an editor, a spreadsheet or a solver saved it."""

import codecs
import contextlib
from collections.abc import Iterator
from pathlib import Path

from fes_mpi.core.errors import InputError, did_you_mean

MEBIBYTE = 2**20
#: What a byte that is not valid in the file's encoding becomes.
UNDECODED = "\N{REPLACEMENT CHARACTER}"

# UTF-32 comes first, as its little-endian mark starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}


def locate(folder: Path, name: str) -> Path:
    """Return the path that a config in `folder` means by `name`."""
    return Path(name).expanduser() if name.startswith("~/") else folder / name


@contextlib.contextmanager
def reading(path: Path) -> Iterator[None]:
    """Refuse a path that is no regular file, and turn the system's errors into messages."""
    try:
        if not path.exists():
            raise InputError(f"{path}: there is no such file. {_similar_file(path)}".strip())
        if not path.is_file():
            raise InputError(f"{path} is {'a folder, ' * path.is_dir()}not a regular file.")
        yield
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None


def read_text(path: Path, max_bytes: int, remedy: str) -> str:
    """Return a file's text with LF line ends; `remedy` is the advice for a file over the limit."""
    with reading(path):
        if (size := path.stat().st_size) > max_bytes:
            raise InputError(
                f"{path} has {size / MEBIBYTE:,.1f} MiB, and the limit is "
                f"{max_bytes // MEBIBYTE} MiB. {remedy}"
            )
        content = path.read_bytes()
    text = content.decode(
        _marked_encoding(content) or _unmarked_encoding(content), errors="replace"
    )
    if "\0" in text:
        raise InputError(f"{path} is not a text file. Save it as plain text.")
    # Joined files carry a mark each, and a second conversion to CR LF doubles the CR.
    text = text.replace("\N{ZERO WIDTH NO-BREAK SPACE}", "").replace("\r\r\n", "\n")
    return with_plain_line_ends(text)


def with_plain_line_ends(text: str) -> str:
    """End lines with LF, and drop the Ctrl-Z with which DOS programs end a file."""
    return text.removesuffix("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def plain_bytes(content: bytes) -> bytes:
    """Drop a byte-order mark, and turn UTF-16 or UTF-32 into UTF-8. Other bytes stay."""
    encoding = _marked_encoding(content)
    if encoding is None or encoding == "utf-8":
        return content.removeprefix(codecs.BOM_UTF8)
    return content.decode(encoding, errors="replace").encode()


def decoded(data: bytes) -> str:
    """Decode UTF-8, or else Latin-1: the choice touches labels, never numbers."""
    try:
        return data.decode()
    except UnicodeDecodeError:
        return data.decode("latin-1")


def _marked_encoding(content: bytes) -> str | None:
    return next((name for mark, name in _MARKS.items() if content.startswith(mark)), None)


def _unmarked_encoding(content: bytes) -> str:
    # Without a mark, UTF-16 shows as a zero in every other byte.
    even, odd = content[0:200:2], content[1:200:2]
    if 2 * odd.count(0) > len(odd) and not even.count(0):
        return "utf-16-le"
    if 2 * even.count(0) > len(even) and not odd.count(0):
        return "utf-16-be"
    return "utf-8"


def _similar_file(path: Path) -> str:
    if "\\" in path.name:
        return "Write paths with / between folders."
    if not path.parent.is_dir():
        return f"The folder {path.parent} does not exist either."
    names = {entry.name.casefold(): entry.name for entry in path.parent.iterdir()}
    if path.name.casefold() in names:
        return f"Did you mean {names[path.name.casefold()]!r}?"
    hint = did_you_mean(path.name, names.values())
    return hint if hint.startswith("Did") else ""
