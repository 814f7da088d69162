"""Results that carry names: a mapping, a Series, a DataFrame, or an outside solver's answer."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from fes_mpi.core.arrays import Floats
from fes_mpi.core.errors import InputError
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
        return values, labels._replace(loose=True)
    if (labels := _pandas_labels(result, vectorized)) is None:
        return None
    return reader.rows(result, rows, len(labels.keys)), labels


def _from_mapping(
    result: Mapping[Any, Any], rows: int, reader: AnswerReader, vectorized: bool
) -> tuple[Floats, Labels]:
    keys, values = tuple(map(str, result)), list(result.values())
    if not vectorized and _FLOATS.issuperset(map(type, values)):
        return np.array([values], dtype=float), Labels(keys)
    arrays = []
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
    flat = [np.empty((rows, 0)), *(array.reshape(rows, array[0].size) for array in arrays)]
    return np.hstack(flat), Labels(keys, tuple(array.shape[1:] for array in arrays))


def _pandas_labels(result: Any, vectorized: bool) -> Labels | None:
    if hasattr(type(result), "to_pandas") and getattr(result, "ndim", 0) in (1, 2):  # xarray
        result = result.to_pandas()
    if not hasattr(type(result), "iloc"):
        return None
    if result.ndim == 1:
        index = None if vectorized else result.index
    elif vectorized or (len(result) == 1 and result.shape[1] > 1):
        index = result.columns
    else:
        index = result.index if result.shape[1] == 1 else None
    if index is None or type(index).__name__ == "RangeIndex":
        return None
    keys = index.tolist()
    return Labels(tuple(map(str, keys)), loose=not all(isinstance(key, str) for key in keys))
