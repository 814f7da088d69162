"""Open a text file, and decode it however an editor, a spreadsheet or a solver saved it."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

import chardet

from fes_mpi.core.errors import InputError, did_you_mean

MEBIBYTE = 2**20
#: What a byte that is not valid in the file's encoding becomes.
UNDECODED = "\N{REPLACEMENT CHARACTER}"
_UNICODE = ("ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")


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


def check_bytes(path: Path, size: int, max_bytes: int, remedy: str) -> None:
    """Refuse a file whose content is over a limit."""
    if size > max_bytes:
        raise InputError(
            f"{path} holds {size / MEBIBYTE:,.1f} MiB, and the limit is "
            f"{max_bytes // MEBIBYTE} MiB. {remedy}"
        )


def read_text(path: Path, max_bytes: int, remedy: str) -> str:
    """Return a file's text with LF line ends; `remedy` is the advice for a file over the limit."""
    with reading(path):
        check_bytes(path, path.stat().st_size, max_bytes, remedy)
        text = decoded(path.read_bytes())
    if "\0" in text:
        raise InputError(f"{path} is not a text file. Save it as plain text, in UTF-8.")
    # A second conversion to CR LF doubles the CR.
    return with_plain_line_ends(text.replace("\r\r\n", "\n"))


def with_plain_line_ends(text: str) -> str:
    """End lines with LF, and drop the Ctrl-Z with which DOS programs end a file."""
    return text.removesuffix("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def decoded(content: bytes, default: str = "utf-8", errors: str = "replace") -> str:
    """Return the text of a whole file, which is in a Unicode encoding or in `default`.

    No other code page is a candidate: a table has too few letters to tell them apart.
    """
    found = chardet.detect(
        content,
        max_bytes=len(content) + 1,
        include_encodings=(*_UNICODE, default),
        no_match_encoding=default,
    )
    text = content.decode(found["encoding"] or default, errors)
    return text.replace("\N{BYTE ORDER MARK}", "")  # Joined files carry one each.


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
