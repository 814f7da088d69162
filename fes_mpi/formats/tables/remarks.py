"""Say which rows of a data file were dropped, or kept, on a guess."""

import contextlib
from collections.abc import Iterator

from fes_mpi.formats.tables.cells import is_number, is_word
from fes_mpi.formats.tables.layout import EMPTY_ROW, Layout
from fes_mpi.formats.tables.lines import BLANKS, Line, data_cells


def remarks_on(table: Layout, allow_missing: bool) -> Iterator[str]:
    """Yield a sentence for each kind of guess, with the first line that it was made on."""
    path, first, headers = table.path, table.body[0].number, table.headers
    header = headers[-1].number if headers else 0
    if len(headers) > 1:
        yield f"{path}: lines above line {first} were taken for names and units."
    elif any(line.number != header for line in table.above):
        yield f"{path}: lines above line {first} were taken for a title or names."
    elif table.above and _could_be_a_datum(table, headers[0].cells):
        yield (
            f"{path}, line {header} ({table.above[0].text[:40]!r}) was taken for names. If it is, "
            "choose the column by its name; if it is data, list its word in `missing`."
        )
    inside = range((header or first) + 1, table.body[-1].number)
    gaps = [line for line in table.empty if line.number in inside and _could_be_a_row(table, line)]
    if gaps and allow_missing:
        yield f"{path}, {_place(gaps)} is blank and was skipped. A missing value is NaN."
    if empty := [line for line in table.body if EMPTY_ROW.fullmatch(line.text)]:
        yield (
            f"{path}, {_place(empty)} is empty and was read as missing. If it is no "
            "observation, remove it."
        )
    if hidden := [c for c in table.comments if c.number > header and _hides_a_row(table, c)]:
        yield (
            f"{path}, {_place(hidden)} is like a row of data, but starts as a comment and was "
            "skipped. If it is a comment, put a blank after its mark."
        )
    cells = next(table.rows()).cells
    if len(cells) == table.columns.width and headers:
        for word in [cells[i] for i in table.columns.numeric if is_word(cells[i])][:1]:
            yield (
                f"{path}, line {first} has {word[:40]!r} where other rows have a number, "
                "and was read as data. If it holds units, start it with #."
            )


def _place(lines: list[Line]) -> str:
    more = f" (like {len(lines) - 1:,} more)" * (len(lines) > 1)
    return f"line {lines[0].number}{more}"


def _could_be_a_datum(table: Layout, header: list[str]) -> bool:
    """Whether a header that nothing confirms has one name and no unit, as a spoilt datum has."""
    word, *others = {header[index] for index in table.columns.numeric}
    is_named = any(isinstance(column, str) for column in table.source.chosen)
    return not (others or is_named or word.endswith((")", "]")))


def _could_be_a_row(table: Layout, gap: Line) -> bool:
    """Whether a skipped line is what a row of missing values would be saved as."""
    if table.columns.width == 1:
        return gap.number > table.body[0].number or not gap.text.strip()
    delimited = table.delimiter != BLANKS and table.delimiter in gap.text
    return delimited and not gap.text.replace(table.delimiter, "").strip()


def _hides_a_row(table: Layout, comment: Line) -> bool:
    """Whether a comment may be a row whose label, such as #3, starts with the mark."""
    content = comment.text.lstrip(' \t"').lstrip("#%!/")
    if content[:1].isspace():
        return False
    with contextlib.suppress(ValueError):
        cells = data_cells(content.replace('"', ""), table.delimiter)
        return len(cells) == table.columns.width and any(map(is_number, cells))
    return False
