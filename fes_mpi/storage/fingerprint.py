"""Telling whether a resume has the prior, the data and the start that the run began with."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fes_mpi.core.arrays import Definition

Fingerprint = dict[str, dict[str, Any]]

# Arrays are compared by projections and not by a hash: a covariance that the user's script computes
# differs in its last bits between CPU types, and a run must survive moving between them.
_TOLERANCE = 1e-12
_PIECE = 1 << 18
_MIXERS = (0xBF58476D1CE4E5B9, 0x94D049BB133111EB)


def fingerprint(definitions: Mapping[str, Definition]) -> Fingerprint:
    """Reduce definitions to a few numbers and words that JSON can hold."""
    return {
        part: {key: _reduced(value) for key, value in definition.items()}
        for part, definition in definitions.items()
    }


def differences(stored: Fingerprint, given: Fingerprint) -> Iterator[str]:
    """Yield a phrase for each change. A part that only one has shows in the parameters' names."""
    for part in (part for part in stored if part in given):
        old, new = stored[part], given[part]
        for key in dict.fromkeys([*old, *new]):
            if not _same(old.get(key), new.get(key)):
                yield f"the {part} ({change(key, old.get(key), new.get(key))})"


def changed_entries(stored: Definition, given: Definition) -> Iterator[str]:
    """Compare a noise model's vectors entry by entry, as data may mix units of any size."""
    for key, old in stored.items():
        new = given.get(key)
        if isinstance(old, np.ndarray) and isinstance(new, np.ndarray) and old.shape == new.shape:
            if old.ndim == 2:
                old, new = old.diagonal(), new.diagonal()
            if not np.allclose(old, new, rtol=_TOLERANCE, atol=0, equal_nan=True):
                yield f"the likelihood ({key} changed)"


def change(name: str, old: Any, new: Any) -> str:
    """Say how a value has changed."""
    if isinstance(old, dict | list) or isinstance(new, dict | list):
        return f"{name} changed"
    return f"{name} was {old!r}, is now {new!r}"


def _reduced(value: Any) -> Any:
    if isinstance(value, str):
        return value
    array = np.asarray(value, dtype=np.float64)
    if not array.ndim:
        return float(array) if np.isfinite(array) else str(array)
    return {"shape": list(array.shape), **_projections(array.reshape(-1))}


def _projections(values: NDArray[np.float64]) -> dict[str, Any]:
    sums, squares, gaps = np.zeros(len(_MIXERS)), 0.0, 0
    for start in range(0, len(values), _PIECE):
        piece = values[start : start + _PIECE]
        finite = np.isfinite(piece)
        piece = np.where(finite, piece, 0.0)
        bits = np.arange(start + 1, start + len(piece) + 1, dtype=np.uint64) * 0x9E3779B97F4A7C15
        for index, mixer in enumerate(_MIXERS):
            bits = (bits ^ (bits >> 31)) * mixer
            sums[index] += np.sum(piece * (bits.view(np.int64) * 2.0**-63))
        squares += float(np.square(piece).sum())
        gaps = (gaps + int(bits[~finite].sum())) % 2**32
    return {"norm": math.sqrt(squares), "projections": sums.tolist(), "gaps": gaps}


def _same(old: Any, new: Any) -> bool:
    if isinstance(old, float) and isinstance(new, float):
        return math.isclose(old, new, rel_tol=_TOLERANCE)
    if not (isinstance(old, dict) and isinstance(new, dict)):
        return bool(old == new)
    apart = np.abs(np.subtract(old["projections"], new["projections"])).max()
    alike = old["shape"] == new["shape"] and old["gaps"] == new["gaps"]
    return alike and bool(apart <= _TOLERANCE * old["norm"])
