"""Plain HDF5 files, as users and their solvers write them: one process, no run layout."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import ArrayLike

from fes_mpi.core.arrays import Floats
from fes_mpi.core.errors import InputError, did_you_mean


def read_dataset(
    path: str | Path, dataset: str | None = None, *, max_values: int | None = None
) -> Floats:
    """Read one dataset of real numbers.

    The NetCDF attributes are honoured: a `_FillValue` or `missing_value` becomes NaN, and packed
    values are unpacked by `scale_factor` and `add_offset`.

    Parameters
    ----------
    path
        An HDF5 file.
    dataset
        Its path inside the file. It may be left out if the file has only one numeric dataset.
    max_values
        Refuse a larger dataset, before reading it.

    Raises
    ------
    InputError
        The file is missing or damaged, or has no such dataset.
    """
    try:
        with h5py.File(path, "r", locking=False) as file:
            found = _find(file, dataset, path)
            if max_values is not None and found.size > max_values:
                raise InputError(
                    f"{path}: {found.name!r} holds {found.size:,} numbers, "
                    f"and the limit is {max_values:,}."
                )
            return _unpack(found)
    except FileNotFoundError:
        raise InputError(f"{path}: there is no such file.") from None
    except (OSError, KeyError, RuntimeError) as error:  # h5py raises all three for damage
        raise InputError(f"{path} cannot be read as HDF5: {error}") from None


def text_type() -> np.dtype:
    """Return the type in which HDF5 and NetCDF hold words of any length."""
    return h5py.string_dtype()


def write_datasets(path: str | Path, arrays: Mapping[str, ArrayLike]) -> None:
    """Write a new file with one dataset for each name."""
    with h5py.File(path, "w", locking=False) as file:
        for name, values in arrays.items():
            file[name] = values


def _is_numeric(item: Any) -> bool:
    return isinstance(item, h5py.Dataset) and item.dtype.kind in "fiub" and item.shape is not None


def _find(file: h5py.File, dataset: str | None, path: str | Path) -> h5py.Dataset:
    if dataset and _is_numeric(found := file.get(dataset)):
        return found
    names: list[str] = []
    file.visititems(lambda name, item: names.append(name) if _is_numeric(item) else None)
    if not names:
        raise InputError(f"{path} holds no dataset of real numbers.")
    if dataset is not None:
        hint = did_you_mean(dataset.lstrip("/"), names)
        raise InputError(f"{path} has no dataset of real numbers named {dataset!r}. {hint}")
    if len(names) > 1:
        listed = ", ".join(map(repr, names[:20])) + ", ..." * (len(names) > 20)
        raise InputError(f"{path} holds several datasets: set `dataset` to one of {listed}.")
    return file[names[0]]


def _unpack(dataset: h5py.Dataset) -> Floats:
    stored = dataset[()]
    values = np.array(stored, dtype=np.float64)
    attributes = dataset.attrs
    for name in ("_FillValue", "missing_value"):
        if name in attributes:
            values[np.isin(stored, attributes[name])] = np.nan
    if "scale_factor" in attributes:
        values *= np.ravel(attributes["scale_factor"])[0]
    if "add_offset" in attributes:
        values += np.ravel(attributes["add_offset"])[0]
    return values
