"""Read columns of a data file as words: the names of the data, and their groups."""

from pathlib import Path

from fes_mpi.core.errors import InputError
from fes_mpi.formats.file_source import FileSource
from fes_mpi.formats.tables.cells import is_number
from fes_mpi.formats.tables.data_columns import choose_cells, choose_columns
from fes_mpi.formats.tables.data_layout import Layout, find_layout
from fes_mpi.formats.tables.data_size import check_text_size
from fes_mpi.formats.text import UNDECODED


def parse_words(path: Path, text: str, source: FileSource, beside: FileSource) -> list[str]:
    """Return the column of `source`, in the rows in which `beside` finds its numbers."""
    check_text_size(path, text, source)
    cells = choose_cells(find_layout(path, text, beside), source)
    words = [word.strip() for word in cells.texts]
    for index, word in enumerate(words):
        if UNDECODED in word:
            raise cells.error(index, "is not UTF-8. Save the file so.")
        if not word:
            line = cells.lines[index]
            raise InputError(f"{path}, line {line}: column {source.column!r} is empty. Fill it in.")
    return words


def other_word_columns(path: Path, text: str, source: FileSource) -> dict[int | str, list[str]]:
    """Return the columns beside the chosen one that could be names, by header or position."""
    layout = find_layout(path, text, source)
    chosen, first = choose_columns(layout, source.chosen), next(layout.rows()).cells
    wordy = [i for i, cell in enumerate(first) if cell.isdigit() or (cell and not is_number(cell))]
    columns: dict[int, list[str]] = {index: [] for index in wordy if index not in chosen}
    for _, cells in layout.rows() if columns else ():
        for index, words in columns.items():
            words.append("".join(cells[index : index + 1]).strip())
    return {_title(layout, index): words for index, words in columns.items()}


def _title(layout: Layout, index: int) -> int | str:
    header = layout.headers[0].cells if layout.headers else []
    return "".join(header[index : index + 1]) or index + 1
