"""Excel workbooks, by the rules of text tables."""

import datetime
import sys

import numpy as np
import openpyxl
import pytest
from numpy.testing import assert_array_equal

from fes_mpi.config.data_files import read_array
from fes_mpi.core.errors import InputError
from fes_mpi.formats.file_source import FileSource
from fes_mpi.formats.tables import data_size

FLOW = {"column": "flow"}
DAY = datetime.date(2024, 3, 1)


@pytest.fixture
def read(tmp_path):
    def read(sheets, notes=None, **options):
        book = openpyxl.Workbook()
        for name, rows in (sheets if isinstance(sheets, dict) else {"Data": sheets}).items():
            sheet = book.create_sheet(name)
            for row in rows:
                sheet.append(row)
        book.save(tmp_path / "book.dat")
        source = FileSource(file="book.dat", **options)
        note = ([] if notes is None else notes).append
        return read_array(source, tmp_path, allow_missing=True, note=note)

    return read


@pytest.mark.parametrize(
    ("rows", "options", "expected"),
    [
        ([[1.234], [5], [1e-300]], {}, [1.234, 5, 1e-300]),
        ([["day", "Flow\n(l/s)"], [DAY, 1.5], [DAY, "2.5"]], FLOW, [1.5, 2.5]),
        (
            [["well", "flow"], ['a, "b"', None], ["c\td", 2], ["e", "#N/A"]],
            FLOW,
            [np.nan, 2, np.nan],
        ),
        ([["flow", "well"], ["#N/A", "a"], [2, "b"]], FLOW, [np.nan, 2]),
        (
            [[], [None, None, "x", "y"], [None, None, 1, 2], [None, None, 3, 4]],
            {},
            [[1, 2], [3, 4]],
        ),
        ([[None, 1, 2], [None, 3, 4]], {"column": 2}, [1, 3]),
        ([[2024, 2025], [1, 2]], {"skip_lines": 1}, [1, 2]),
    ],
)
def test_values(read, rows, options, expected):
    assert_array_equal(read(rows, **options), expected)


def test_a_title_and_units_are_skipped_with_a_remark(read):
    notes, rows = [], [["Survey of 2 wells"], [], ["x", "flow"], ["m", "-"], [1, 0.5], [2, 0.25]]
    assert read(rows, notes, **FLOW).tolist() == [0.5, 0.25]
    assert "above line 5" in notes[0]


@pytest.mark.parametrize(
    ("last", "message"),
    [
        (["c", "=B2+B3"], "formula without its result"),
        (["c", "#DIV/0!"], "not a number"),
        (["c", DAY], "not a number"),
        (["c", True], "not a number"),
        (["Total", 3], "marks a summary"),
    ],
)
def test_a_doubtful_cell_is_refused_with_its_row(read, last, message):
    with pytest.raises(InputError, match=f"line 4: .*{message}"):
        read([["well", "flow"], ["a", 1], ["b", 2], last], **FLOW)


def test_one_of_several_sheets_must_be_named(read):
    sheets = {"March": [[1.5]], "April": [[2.5]]}
    assert read({"About": [["Flows of 2 wells"]], "March": [[1.5]]}).tolist() == [1.5]
    assert read(sheets, sheet="april").tolist() == [2.5]
    with pytest.raises(InputError, match=r"set `sheet`.*'March', 'April'"):
        read(sheets)
    with pytest.raises(InputError, match="Did you mean 'March'"):
        read(sheets, sheet="Marsh")


def test_the_limit_and_the_missing_extra(read, monkeypatch):
    monkeypatch.setattr(data_size, "MAX_CELLS", 5)
    with pytest.raises(InputError, match="more than 5 cells"):
        read([[1, 2]] * 3)
    monkeypatch.setattr(openpyxl.Workbook, "save", lambda book, path: None)
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(InputError, match=r"\[excel\]"):
        read([])
