"""Files are read row by row, so words beside their numbers must not be in different orders."""

from collections.abc import Mapping, Sequence

from fes_mpi.config.data_files import find_table
from fes_mpi.config.keys import KeyedError, show
from fes_mpi.config.values import Values
from fes_mpi.core.indexes import canonical
from fes_mpi.formats.file_source import FileSource
from fes_mpi.formats.tables.data import other_word_columns

Columns = Mapping[str, Sequence[str]]


def word_columns(source: FileSource | None, values: Values) -> dict[str, list[str]]:
    """Return the columns of words beside the chosen numbers, each under the TOML that reads it."""
    table = find_table(source, values.folder) if source and source.chosen else None
    columns = other_word_columns(table) if table else {}
    return {f"{{ column = {show(title)} }}": words for title, words in columns.items()}


def refuse_other_orders(sources: Mapping[str, FileSource], known: Columns, values: Values) -> None:
    """Refuse a file that has the `known` labels, or those of an earlier file, in another order."""
    files: dict[tuple[object, ...], tuple[str, FileSource]] = {}
    for key, source in sources.items():
        files.setdefault((source.file, source.sheet), (key, source))
    known = dict(known)
    for key, source in files.values() if known or len(files) > 1 else ():
        columns = word_columns(source, values)
        _compare(key, source.file, columns, known)
        known |= {f"{title} of {source.file}": words for title, words in columns.items()}


def _compare(key: str, file: str, columns: Columns, known: Columns) -> None:
    own, other = ({t: list(map(canonical, w)) for t, w in x.items()} for x in (columns, known))
    for title, keys in own.items():
        for place, labels in other.items():
            if keys in other.values() or labels in own.values() or sorted(keys) != sorted(labels):
                continue
            row = next(i for i, word in enumerate(keys) if word != labels[i])
            raise KeyedError(
                key,
                f"{file} has the names in another order: its row {row + 1} is "
                f"{columns[title][row]!r}, and {place} has {known[place][row]!r} there. Sort them "
                "alike, or take all columns from one file.",
            )
