"""Say which rows of a data file were dropped, or kept, on a guess."""

import contextlib
from collections.abc import Iterator

from fes_mpi.formats.tables.cells import is_number, is_word
from fes_mpi.formats.tables.data_layout import Layout, is_empty_row
from fes_mpi.formats.tables.delimiters import BLANKS, split_line
from fes_mpi.formats.tables.lines import Line


def remarks_on(layout: Layout, allow_missing: bool) -> Iterator[str]:
    """Yield a sentence for each kind of guess, with the first line that it was made on."""
    path, first = layout.path, layout.body[0]
    if len(layout.headers) > 1:
        yield f"{path}: lines above line {first.number} were taken for names and units."
    elif layout.skipped:
        yield f"{path}: lines above line {first.number} were taken for a title or names."
    gaps = [gap for gap in layout.gaps if _could_be_a_row(layout, gap)]
    if gaps and allow_missing:
        yield f"{path}, {_place(gaps)} is blank and was skipped. A missing value is NaN."
    if empty := [line for line in layout.body if is_empty_row(line.text)]:
        yield (
            f"{path}, {_place(empty)} is empty and was read as missing. If it is no "
            "observation, remove it."
        )
    if hidden := [line for line in layout.comments if _is_like_data(layout, line)]:
        yield (
            f"{path}, {_place(hidden)} is like a row of data, but starts as a comment and was "
            "skipped. If it is a comment, put a blank after its mark."
        )
    cells = split_line(first.text, layout.delimiter)
    if len(cells) == layout.width and layout.headers:
        for word in [cells[i] for i in layout.columns.numeric if is_word(cells[i])][:1]:
            yield (
                f"{path}, line {first.number} has {word[:40]!r} where other rows have a number, "
                "and was read as data. If it holds units, start it with #."
            )


def _place(lines: list[Line]) -> str:
    more = f" (like {len(lines) - 1:,} more)" * (len(lines) > 1)
    return f"line {lines[0].number}{more}"


def _could_be_a_row(layout: Layout, gap: Line) -> bool:
    """Whether a skipped line is what a row of missing values would be saved as."""
    if layout.width == 1:
        return gap.number > layout.body[0].number or not gap.text.strip()
    delimited = layout.delimiter != BLANKS and layout.delimiter in gap.text
    return delimited and not gap.text.replace(layout.delimiter, "").strip()


def _is_like_data(layout: Layout, comment: Line) -> bool:
    """Whether a comment may be a row whose label, such as #3, starts with the mark."""
    content = comment.text.lstrip(' \t"').lstrip("#%!/")
    if content[:1].isspace():
        return False
    with contextlib.suppress(ValueError):
        cells = split_line(content.replace('"', ""), layout.delimiter)
        return len(cells) == layout.width and any(map(is_number, cells))
    return False
