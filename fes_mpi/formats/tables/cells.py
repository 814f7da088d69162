"""What the text in one cell of a table means."""

import contextlib
import math
import re
from collections.abc import Collection, Iterable

from fes_mpi.formats.numbers import MAX_REPEAT, parse_number, parse_token
from fes_mpi.formats.text import UNDECODED

MISSING_WORDS = frozenset({"", "nan", "na", "n/a", "#n/a", "<na>", "null", "none", "missing"})
#: Such as #N/A, #DIV/0! and #####, in any language: cells, however much they look like comments.
SPREADSHEET_ERROR = re.compile(r'#(?:N/[A-Z]|NV|[^\s\d#a-z,;|"]+[/\d]*[!?]|#{3,}(?=[,;\t"]))')
#: What stands in a sheet's text for a formula whose result is of no use.
UNCALCULATED, COLUMN_SUMMARY = "=formula never calculated", "=summary of its column"
FORMULA_FAULTS = {
    UNCALCULATED: "is a formula without its result. Recalculate all cells in a spreadsheet (in "
    "LibreOffice with Ctrl+Shift+F9) and save, or put values in place of the formulas.",
    COLUMN_SUMMARY: "marks a summary of other rows. Remove the row, or start it with #.",
}

_SPACES = " '\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{THIN SPACE}\u2019"
GROUPED_BY_SPACE = re.compile(rf"[-+]?[1-9]\d{{0,2}}([{_SPACES}]\d{{3}})+([.,]\d*)?$")
# Thousands marked by the other character, for each decimal mark.
_GROUPED = {
    ".": re.compile(r"[-+]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?"),
    ",": re.compile(r"[-+]?[1-9]\d{0,2}(\.\d{3})+(,\d*)?"),
}
_PLAIN = re.compile(r"[-+]?\d++(\.\d*+)?(e[-+]?\d++)?", re.ASCII)
_EITHER_MARK = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_STARTS_AS_NUMBER = re.compile(r"[-+\N{MINUS SIGN}<>~=$'(]*\s*[.,]?\d")
_ROUGH_CELL = re.compile(r'[^\s,;|"]+')
_SEVERAL_NUMBERS = re.compile(r"[\d.][-+*]")


def to_number(cell: str, decimal: str, missing: Collection[str] = MISSING_WORDS) -> float:
    """Return a cell's value, NaN for a word in `missing` (lower case), or raise `ValueError`."""
    if cell.casefold() in missing:
        return math.nan
    text = cell.replace("\N{MINUS SIGN}", "-")
    other_mark = "." if decimal == "," else ","
    if GROUPED_BY_SPACE.match(text):
        text = re.sub(f"[{_SPACES}]", "", text)
    elif _GROUPED[decimal].fullmatch(text):
        text = text.replace(other_mark, "")
    if other_mark in text:
        raise ValueError(cell)
    return parse_number(text.replace(",", "."))


def is_number(cell: str) -> bool:
    """Whether a cell is a number under either decimal mark."""
    if _PLAIN.fullmatch(cell):
        return True
    for decimal in ".,":
        with contextlib.suppress(ValueError):
            to_number(cell, decimal, missing=())
            return True
    return False


def holds_number(line: str) -> bool:
    """Whether a line has a number, whatever its delimiter."""
    words = (match[0] for match in _ROUGH_CELL.finditer(line))
    return any(is_number(separate_fortran_fields([word], word)[0]) for word in words)


def is_value(cell: str) -> bool:
    """Whether a cell is a number, or says that one is missing."""
    return cell.casefold() in MISSING_WORDS or is_number(cell)


def is_word(cell: str) -> bool:
    """Whether a cell is clearly text, and no value or mistyped number."""
    if is_value(cell) or _STARTS_AS_NUMBER.match(cell) or cell.startswith("#"):
        return False
    return any(map(str.isalpha, cell))


def fault_of(name: str) -> str | None:
    """Return why a cell cannot be a name, if it is not what its author wrote."""
    if UNDECODED in name:
        return "is not UTF-8. Save the file so."
    if SPREADSHEET_ERROR.fullmatch(name):
        return "is a spreadsheet's error. Mend its formula."
    return FORMULA_FAULTS.get(name)


def proven_mark(cells: Iterable[str]) -> str | None:
    """Return the decimal mark of the first number that can be read in one way only."""
    for cell in cells:
        if ("." in cell or "," in cell) and not has_either_mark(cell) and is_number(cell):
            last = "," if cell.rfind(",") > cell.rfind(".") else "."
            if cell.count(last) == 1:
                return last
    return None


def has_either_mark(cell: str) -> bool:
    """Whether a cell is like 1,234: a little over one, or over a thousand."""
    return _EITHER_MARK.fullmatch(cell) is not None


def separate_fortran_fields(cells: list[str], line: str) -> list[str]:
    """Write out the repeat counts, and part the fields that touch, in the cells of a line."""
    if not _SEVERAL_NUMBERS.search(line):
        return cells
    separate: list[str] = []
    for cell in cells:
        parts = [cell]
        # Stars mark a number that overflowed its field, which must not pass as a missing one.
        if "**" not in cell and not cell.endswith("*") and len(separate) < MAX_REPEAT:
            with contextlib.suppress(ValueError):
                values = parse_token(cell)
                spelled = {value: repr(value) for value in set(values)}
                parts = [spelled[value] for value in values]
        separate += parts
    return separate
