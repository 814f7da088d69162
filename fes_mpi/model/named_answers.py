"""Results that carry names: a mapping, a Series, a DataFrame, or an outside solver's answer."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from fes_mpi.core.arrays import Floats
from fes_mpi.core.errors import InputError
from fes_mpi.core.indexes import Index, index_of
from fes_mpi.core.labels import Labels
from fes_mpi.model.answers import AnswerReader

_FLOATS = frozenset({float, np.float64})


def named_rows(
    result: Any, rows: int, reader: AnswerReader, *, vectorized: bool
) -> tuple[Floats, Labels] | None:
    """Return a result's numbers, (rows, outputs), and their labels; None if it has no names."""
    if isinstance(labels := getattr(result, "labels", None), Labels):
        return np.asarray(result)[np.newaxis], labels
    if isinstance(result, Mapping):
        return _from_mapping(result, rows, reader, vectorized)
    if isinstance(result, tuple) and hasattr(result, "_asdict"):
        values, labels = _from_mapping(result._asdict(), rows, reader, vectorized)
        return values, labels._replace(loose=True, unordered=False)
    if not (indexes := _indexes(result, vectorized)):
        return None
    array = reader.numbers(result)
    if vectorized and len(array) != rows:
        return None
    shape = array.shape[vectorized:]
    labels = _keys(indexes[0][1]) if len(indexes) == 1 else None
    return array.reshape(rows, -1), (labels or Labels(("",), (shape,)))._replace(indexes=indexes)


def _from_mapping(
    result: Mapping[Any, Any], rows: int, reader: AnswerReader, vectorized: bool
) -> tuple[Floats, Labels]:
    keys, values = tuple(map(str, result)), list(result.values())
    # As text, a tuple would lose its parts.
    parts = _indexes(result, False) if isinstance(next(iter(result), None), tuple) else ()
    if not vectorized and _FLOATS.issuperset(map(type, values)):
        return np.array([values], dtype=float), Labels(keys, indexes=parts, unordered=True)
    arrays: list[Floats] = []
    indexes, size = [], 0
    for key, value in zip(keys, values, strict=True):
        try:
            array = reader.numbers(value)
        except InputError as error:
            raise InputError(f"For {key!r}: {error}") from None
        if vectorized and array.shape[:1] != (rows,):
            raise InputError(
                f"The solver returned shape {array.shape} for {key!r}, in a batch of {rows}. "
                "The first axis of every entry is the batch."
            )
        arrays.append(array if vectorized else array[np.newaxis])
        indexes += [(size + start, index) for start, index in _indexes(value, vectorized)]
        size += arrays[-1][0].size
    flat = [np.empty((rows, 0)), *(array.reshape(rows, array[0].size) for array in arrays)]
    shapes = tuple(array.shape[1:] for array in arrays)
    found = parts if parts and size == len(keys) else tuple(indexes)
    return np.hstack(flat), Labels(keys, shapes, indexes=found, unordered=True)


def _indexes(value: Any, vectorized: bool) -> tuple[tuple[int, Index], ...]:
    """The labels within one call's numbers, each after its start."""
    if isinstance(value, list | tuple) and value and index_of(value[0]):
        return _of_list(value, vectorized)
    index = index_of(value)
    index = index.without_batch() if index and vectorized else index
    return ((0, index),) if index and any(index.axes) else ()


def _of_list(items: Sequence[Any], vectorized: bool) -> tuple[tuple[int, Index], ...]:
    found = [_indexes(item, False) for item in items]
    if not vectorized:
        return tuple((i * np.size(items[0]), each[0][1]) for i, each in enumerate(found) if each)
    if any(each != found[0] for each in found):
        raise InputError(
            "The solver returned a list whose rows have different labels. Join them with "
            "pandas.DataFrame(rows), which aligns them."
        )
    return found[0]


def _keys(index: Index) -> Labels | None:
    """The labels of a row or a column as names of entries, unless they only count."""
    long = [axis for axis, size in enumerate(index.shape) if size > 1] or [0]
    if len(long) > 1 or len(along := index.axes[long[0]]) != 1:
        return None
    if type(along[0]).__name__ == "RangeIndex":
        return None
    keys = list(along[0])
    return Labels(tuple(map(str, keys)), loose=not all(isinstance(key, str) for key in keys))
