"""Choose the columns of a data file, and collect their cells."""

from collections.abc import Iterator, Sequence
from pathlib import Path

from fes_mpi.core.errors import InputError, did_you_mean
from fes_mpi.formats.tables.headers import fitting_columns, is_unit
from fes_mpi.formats.tables.layout import Layout
from fes_mpi.formats.tables.limits import check_cells
from fes_mpi.formats.tables.lines import BLANKS, Row
from fes_mpi.formats.text import UNDECODED


def column_index(path: Path, position: int, width: int) -> int:
    """Return the index of a column that the user counted from 1."""
    if not 1 <= position <= width:
        raise InputError(f"{path} has no column {position}: they count from 1 to {width}.")
    return position - 1


def choose_columns(table: Layout, chosen: Sequence[int | str]) -> list[int]:
    """Return the indices of some columns, or of all."""
    last = table.columns.width
    if chosen:
        positions = (_position(table, c) if isinstance(c, str) else c for c in chosen)
        return [column_index(table.path, position, last) for position in positions]
    names = table.headers[-1].cells if table.headers else []
    # A nameless first column is the row index that pandas and R write.
    first = int(bool(names) and not names[0] and last > 1)
    # Delimiters at the ends of the lines make columns with no name and no content.
    while last - first > 1 and not any(names[last - 1 : last]):
        if any(any(cells[last - 1 : last]) for _, cells in table.rows()):
            break
        last -= 1
    return list(range(first, last))


def even_rows(table: Layout, columns: Sequence[int]) -> Iterator[list[str]]:
    """Yield the cells of each row, which may differ from the rest only by closing delimiters."""
    width = table.columns.width
    check_cells(table.path, len(table.body) * width)
    is_closed = table.body[0].text.rstrip(" ").endswith(table.delimiter)
    is_closed &= not any(any(header.cells[width - 1 :]) for header in table.headers[-1:])
    least = max(width - is_closed, max(columns) + 1)
    for (number, text), (_, cells) in zip(table.body, table.rows(), strict=True):
        if len(cells) >= least and not any(cells[width:]):
            yield cells
            continue
        remedy = "Give every row the same cells, with NaN for a missing value; start notes with #."
        if text.count('"') % 2:
            remedy = "Close the quote on this line."
        elif table.delimiter == BLANKS and not table.headers:
            remedy += " If this is one list wrapped over lines, add shape = [-1]."
        shown = text.strip()[:60]
        raise table.error(
            number, f"{shown!r} has {len(cells)} cell(s), and most rows have {width}. {remedy}"
        )


def _position(table: Layout, name: str) -> int:
    if not table.headers:
        raise InputError(
            f"{table.path} has no header that names its {table.columns.width} column(s) above "
            f"line {table.body[0].number}, so {name!r} cannot be found. Choose the column by its "
            "position, from 1, or pass over a title with `skip_lines`."
        )
    for index, header in reversed(list(enumerate(table.headers))):
        found = [i + 1 for i in fitting_columns(header.cells, name)]
        if len(found) > 1:
            fits = " and ".join(map(str, found))
            raise table.error(
                header.number, f"{name!r} fits columns {fits}. Choose one by its position."
            )
        if found:
            _check_units(table, table.headers[index + 1 :], found[0])
            return found[0]
    names = [cell for header in table.headers for cell in header.cells if cell]
    hint = did_you_mean(name, names[:50])
    if UNDECODED in "".join(names):
        hint += " The header is not UTF-8: save it so, or choose the column by its position."
    raise table.error(table.headers[-1].number, f"no column {name!r}. {hint}")


def _check_units(table: Layout, between: list[Row], position: int) -> None:
    """Let only units stand between the header and the data, and no row with a word for a value."""
    for number, cells in between:
        if not is_unit(cell := "".join(cells[position - 1 : position])):
            raise table.error(
                number,
                f"{cell[:40]!r} is not a number. If the line holds units, start it with #. For a "
                "missing value write NaN.",
            )
