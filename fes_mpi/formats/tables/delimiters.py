"""Split the lines of a text table into cells, and find out what separates them."""

import csv
import re
from collections.abc import Sequence

from fes_mpi.formats.tables.cells import GROUPED_BY_SPACE, is_number, separate_fortran_fields

#: The delimiter that stands for any run of spaces and tabs.
BLANKS = " "

_QUOTED = re.compile(r'"[^"]*"')
# A word keeps the unit in brackets that follows it: "flow (m3/s)" is one name.
_WORD = re.compile(r'"[^"]*"|[^ \t]+(?: [(\[][^)\]]{0,40}[)\]])?')
_NOT_PLAIN = re.compile(r'["(\[]|[^\0-\x7f]')
_DECIMAL_COMMA = re.compile(r"[-+\N{MINUS SIGN}]?\d*,\d+([eEdD][-+]?\d+)?")
_DECIMAL_COMMAS = re.compile(r"\d,\d+(?:[eE][+-]?\d+)?\s+[+-]?\d|\d\s+[+-]?\d+,\d")
_QUOTED_OR_PLAIN = re.compile(r'"([^"]*)"|(\S+)')


def split_line(line: str, delimiter: str) -> list[str]:
    """Return the cells of one line, without quotes and padding, or raise `ValueError`."""
    if delimiter == BLANKS:
        cells = _WORD.findall(line) if _NOT_PLAIN.search(line) else line.split()
        return separate_fortran_fields([cell.strip('"') for cell in cells], line)
    if '"' not in line:
        return [cell.strip() for cell in line.split(delimiter)]
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error as error:
        raise ValueError(str(error)) from None
    return [cell.strip() for cell in cells]


def split_lone_line(line: str) -> list[str]:
    """Return the cells of a line that need not be like its neighbours.

    They end at semicolons (then commas are decimal marks), or else at commas, tabs or blanks.
    """
    line = line.strip().rstrip(",;")
    if ";" in line:
        return [cell.replace(",", ".") for cell in split_line(line, ";")]
    if "," in line:
        return split_line(line, ",")
    if "\t" in line:
        return [cell.strip('"') for cell in line.split("\t") if cell.strip()]
    if '"' in line:
        return [quoted or plain for quoted, plain in _QUOTED_OR_PLAIN.findall(line)]
    return line.split()


def closing_delimiters(line: str) -> int:
    """Return how many delimiters `split_lone_line` drops from the end of a line."""
    for delimiter in ";,\t":
        if delimiter in line:
            return line[len(line.rstrip().rstrip(",;")) :].count(delimiter)
    return 0


def delimit_decimal_commas(line: str) -> str:
    """Put semicolons between numbers with decimal commas that only blanks separate."""
    if ";" not in line and "." not in line and _DECIMAL_COMMAS.search(line):
        return ";".join(line.split())
    return line


def guess_delimiter(rows: Sequence[str], heading: str, decimal: str | None) -> str | None:
    """Return what separates the cells, or None if a comma could be that or a decimal mark.

    Parameters
    ----------
    rows
        Some lines of data.
    heading
        The line of text above the data, if any.
    decimal
        The decimal mark, if the user stated it.
    """
    bare = [_QUOTED.sub("0", row).strip(" ") for row in rows]
    for delimiter in ";|":
        if _in_most(delimiter, bare):
            return delimiter
    if _in_most("\t", bare) and _fits_tabs(bare):
        return "\t"
    if decimal == "," or not _in_most(",", bare):
        return BLANKS
    if decimal == "." or not all(map(_fits_decimal_commas, bare)):
        return ","
    return _settle_commas(bare, heading)


def _in_most(character: str, rows: Sequence[str]) -> bool:
    return 2 * sum(character in row for row in rows) > len(rows)


def _fits_tabs(rows: Sequence[str]) -> bool:
    """Tell tabs between cells from tabs that only line up commas or other blanks."""
    for row in rows:
        if ",\t" in row:
            return False
        for cell in row.split("\t"):
            words = cell.split()
            if len(words) > 1 and all(map(is_number, words)) and not GROUPED_BY_SPACE.match(cell):
                return False
    padded = len({row.rstrip("\t").count("\t") for row in rows}) > 1
    return not (padded and len({len(row.split()) for row in rows}) == 1)


def _fits_decimal_commas(row: str) -> bool:
    return all(_DECIMAL_COMMA.fullmatch(word) for word in row.split() if "," in word)


def _settle_commas(rows: Sequence[str], heading: str) -> str | None:
    """Choose between "12,5" as two cells and as one number, by the rest of the file."""
    words = rows[-1].split()
    if len(words) > 1 and all(map(is_number, words)):
        return BLANKS
    bare_heading = _QUOTED.sub("name", heading)
    if "," in bare_heading:
        # "Flow, m3/s" may be a single name.
        return None if ", " in bare_heading else ","
    return BLANKS if len(_WORD.findall(heading)) == len(words) else None
