"""Find out what separates the cells of a data file."""

import re
from collections.abc import Sequence

from fes_mpi.formats.tables.cells import GROUPED_BY_SPACE, is_number
from fes_mpi.formats.tables.lines import BLANKS, QUOTED, Line, data_cells

_DECIMAL_COMMA = re.compile(r"[-+\N{MINUS SIGN}]?\d*,\d+([eEdD][-+]?\d+)?")


def guess_delimiter(rows: Sequence[Line], heading: str, decimal: str | None) -> str:
    """Judge by lines of data, the words above them and any stated mark, or raise `ValueError`."""
    bare = [QUOTED.sub("0", row.text).strip(" ") for row in rows]
    for delimiter in ";|":
        if _in_most(delimiter, bare):
            return delimiter
    if _in_most("\t", bare) and _fits_tabs(bare):
        return "\t"
    if decimal == "," or not _in_most(",", bare):
        return BLANKS
    if decimal == "." or not all(map(_fits_decimal_commas, bare)):
        return ","
    # "12,5" may be two cells or one number.
    words, bare_heading = bare[-1].split(), QUOTED.sub("name", heading)
    if len(words) > 1 and all(map(is_number, words)):
        return BLANKS
    if "," in bare_heading:
        if ", " not in bare_heading:  # "Flow, m3/s" may be a single name.
            return ","
    elif len(data_cells(heading, BLANKS)) == len(words):
        return BLANKS
    number, text = next(row for row in rows if "," in row.text)
    raise ValueError(
        f"line {number}: the comma in {text.strip()[:60]!r} could part two columns or mark "
        'decimals. Say which, with delimiter = "," or decimal = ","'
    )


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
