"""Write a CSV table that a spreadsheet opens as it is meant, with no name taken for a formula."""

import csv
import re
from collections.abc import Iterable, Sequence
from pathlib import Path

from fes_mpi.core.messages import log

#: What Excel shows of a file, the header included.
MOST_ROWS, MOST_COLUMNS = 1_048_576, 16_384
# In some languages a spreadsheet also starts a cell after a semicolon.
_FORMULA = re.compile(r'(^|[;\t\r\n])(?=[\s"]*[=+\-@])')


def write_table(path: Path, header: Sequence[str], rows: Iterable[Sequence[float | str]]) -> None:
    """Write numbers so that they read back exactly, NaN as an empty cell, and words as words."""
    # Without the mark Excel misreads other letters than ASCII; with it, some programs stumble.
    encoding = "utf-8" if all(map(str.isascii, header)) else "utf-8-sig"
    with path.open("w", encoding=encoding, newline="") as file:
        writer = csv.writer(file)
        writer.writerow(map(_cell, header))
        writer.writerows(map(_cell, row) for row in rows)


def warn_of_formulas(path: Path, names: Iterable[object]) -> None:
    """Say that a table for a program, whose names must stay as they are, is not for Excel."""
    if found := [name for name in names if isinstance(name, str) and _FORMULA.search(name)]:
        log.warning(
            f"Warning: a spreadsheet would run {len(found):,} name(s) in {path} as formulas, such "
            f"as {found[0]!r}. They are unchanged so that they still match. To view the file, "
            "import it as text."
        )


def warn_if_too_large(path: Path, rows: int, columns: int, remedy: str) -> None:
    """Say that a spreadsheet would silently cut a table short."""
    if rows >= MOST_ROWS or columns > MOST_COLUMNS:
        log.warning(
            f"Warning: {path} has {rows:,} rows and {columns:,} columns, and a spreadsheet shows "
            f"at most {MOST_ROWS - 1:,} and {MOST_COLUMNS:,}. {remedy}"
        )


def _cell(value: float | str) -> float | str:
    if isinstance(value, str):
        return _FORMULA.sub(r"\1'", value)
    return value if value == value else ""
