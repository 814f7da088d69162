"""NumPy and HDF5 files."""

import io
import os
import zipfile

import h5py
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from fes_mpi.config import data_files
from fes_mpi.core.errors import InputError
from fes_mpi.formats.file_source import FileSource
from fes_mpi.formats.hdf5 import read_dataset, write_datasets

MATRIX = np.arange(6.0).reshape(3, 2)


@pytest.fixture
def read(tmp_path):
    np.save(tmp_path / "a.npy", np.asfortranarray(MATRIX).astype(">f4"))
    np.savez(tmp_path / "a.npz", points=MATRIX, other=[1])
    write_datasets(tmp_path / "a.h5", {"mesh/points": MATRIX, "other": [1]})
    write_datasets(tmp_path / "one.dat", {"only": MATRIX, "title": "text"})

    def read(file, allow_missing=False, **options):
        source = FileSource(file=file, **options)
        return data_files.read_array(source, tmp_path, allow_missing=allow_missing, note=print)

    return read


@pytest.mark.parametrize(
    ("file", "options"),
    [
        ("a.npy", {}),
        ("a.npz", {"dataset": "points"}),
        ("a.h5", {"dataset": "/mesh/points"}),
        ("one.dat", {}),
    ],
)
def test_formats_are_told_by_content(read, file, options):
    assert_array_equal(read(file, **options), MATRIX, strict=True)
    assert read(file, column=2, **options).tolist() == [1, 3, 5]
    assert read(file, shape=[-1], **options).tolist() == [0, 1, 2, 3, 4, 5]


@pytest.mark.parametrize(
    ("file", "options", "message"),
    [
        ("a.h5", {}, "set `dataset` to one of 'mesh/points', 'other'"),
        ("a.h5", {"dataset": "mesh/point"}, "Did you mean 'mesh/points'"),
        ("a.npz", {}, "set `dataset`.*'points', 'other'"),
        ("a.npy", {"column": "x"}, "only by position"),
        ("a.npy", {"column": 3}, "count from 1 to 2"),
        ("a.npy", {"decimal": ","}, "`decimal` does not apply"),
        ("a.npy", {"missing": 3}, r"index \[1, 1\]: nan"),
        ("A.NPY", {}, "no such file. Did you mean 'a.npy'"),
        ("data\\a.npy", {}, "with / between folders"),
        (".", {}, "is a folder"),
    ],
)
def test_mistakes_are_named(read, file, options, message):
    with pytest.raises(InputError, match=message):
        read(file, **options)


@pytest.mark.parametrize("file", ["a.npy", "a.npz", "one.dat"])
def test_a_file_cut_short_is_refused(read, tmp_path, file):
    whole = (tmp_path / file).read_bytes()
    for length in (9, len(whole) // 2, len(whole) - 1):
        (tmp_path / file).write_bytes(whole[:length])
        with pytest.raises(InputError, match=r"damaged|cannot be read"):
            read(file)


@pytest.mark.parametrize(
    "array", [np.array([{}]), np.array([1j]), np.array(["1"]), np.zeros(2, "f8,f8"), np.zeros(0)]
)
def test_only_real_numbers_are_read(read, tmp_path, array):
    np.save(tmp_path / "odd.npy", array)
    with pytest.raises(InputError, match=r"odd\.npy"):
        read("odd.npy")


def test_a_workbook_and_a_pipe_are_refused(read, tmp_path):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as workbook:
        workbook.writestr("xl/workbook.xml", "")
    (tmp_path / "data.xlsx").write_bytes(content.getvalue())
    with pytest.raises(InputError, match=r"workbook.*CSV"):
        read("data.xlsx")
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(InputError, match="not a regular file"):
        read("pipe")


def test_netcdf_fill_values_and_packing(tmp_path):
    with h5py.File(tmp_path / "a.nc", "w") as file:
        file["flow"] = np.array([4, -99], dtype="i2")
        file["flow"].attrs.update(_FillValue=[-99], scale_factor=[0.5], add_offset=10.0)
    assert_array_equal(read_dataset(tmp_path / "a.nc"), [12, np.nan])


def test_a_huge_dataset_is_refused_unread(read, tmp_path):
    with h5py.File(tmp_path / "huge.h5", "w") as file:
        file.create_dataset("a", (10**6, 10**6), "f8", chunks=(10, 10))
    with pytest.raises(InputError, match="limit is 500,000,000"):
        read("huge.h5")


def test_a_large_npy_file_is_mapped(read, tmp_path, monkeypatch):
    np.save(tmp_path / "big.npy", MATRIX)
    assert read("big.npy").flags.owndata
    monkeypatch.setattr(data_files, "MAP_FROM_BYTES", 8)
    assert isinstance(read("big.npy").base, np.memmap)
