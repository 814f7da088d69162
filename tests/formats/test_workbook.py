"""Excel workbooks, by the rules of text tables."""

import datetime
import re
import sys
import zipfile

import numpy as np
import openpyxl
import pytest
from numpy.testing import assert_array_equal

from fes_mpi import Vector
from fes_mpi.config.data_files import find_table, read_array
from fes_mpi.core.errors import InputError
from fes_mpi.formats.file_source import FileSource
from fes_mpi.formats.tables import limits
from fes_mpi.formats.tables.data import read_words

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


#: What programs write about calculation: Excel, one that cannot calculate, and LibreOffice.
CALCULATED = '<calcPr calcId="191029"/>'
PENDING = '<calcPr calcId="124519" fullCalcOnLoad="1"/>'
MANUAL = '<calcPr calcId="124519" calcMode="manual" calcOnSave="0"/>'
RESAVED = '<fileVersion appName="Calc"/>'


@pytest.fixture
def stored(tmp_path):
    """Write rows whose cells "=1" and "=2" are replaced by the XML of a formula and its result."""

    def stored(settings, rows, *cells, **options):
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append(row)
        book.save(tmp_path / "plain.xlsx")
        with zipfile.ZipFile(tmp_path / "plain.xlsx") as plain:
            parts = {name: plain.read(name).decode() for name in plain.namelist()}
        parts["xl/workbook.xml"] = re.sub("<calcPr[^>]*>", settings, parts["xl/workbook.xml"])
        sheet = "xl/worksheets/sheet1.xml"
        for number, cell in enumerate(cells, 1):
            parts[sheet] = re.sub(f"><f>{number}</f>.*?(?=</c>)", cell, parts[sheet])
        with zipfile.ZipFile(tmp_path / "b.xlsx", "w") as archive:
            for name, content in parts.items():
                archive.writestr(name, content)
        return FileSource(file="b.xlsx", **options), tmp_path

    return stored


ZERO, THREE = "><f>A2*3</f><v>0</v>", "><f>A3*3</f><v>3</v>"
NO_TEXT = ' t="str"><f>""</f><v></v>'
ROWS = [["x", "flow"], [0, "=1"], [1, "=2"]]


@pytest.mark.parametrize(
    ("settings", "cells", "expected"),
    [
        (CALCULATED, (ZERO, ZERO), [0, 0]),
        (CALCULATED, (NO_TEXT, THREE), [np.nan, 3]),
        (RESAVED, (ZERO, THREE), [0, 3]),
        (PENDING, (THREE, THREE), [3, 3]),
    ],
)
def test_a_formula_gives_its_stored_result(stored, settings, cells, expected):
    found = read_array(*stored(settings, ROWS, *cells, **FLOW), allow_missing=True, note=print)
    assert_array_equal(found, expected)


@pytest.mark.parametrize(
    ("settings", "rows", "cells", "line"),
    [
        (PENDING, ROWS, (THREE, ZERO), 3),
        (PENDING, ROWS, (NO_TEXT, THREE), 2),
        (MANUAL, ROWS, (ZERO, ZERO), 2),
        (RESAVED, ROWS, (ZERO, ZERO), 2),
        (CALCULATED, [["a", "=1"], ["b", 2], ["c", 3]], ("><f>2*3</f>",), 1),
        (PENDING, [[1, 2], ["=1", 0]], ('><f t="array" ref="A2:B2">2*A1:B1</f><v>0</v>',), 2),
    ],
)
def test_a_placeholder_is_no_result(stored, settings, rows, cells, line):
    with pytest.raises(InputError, match=f"line {line}: .*formula without its result"):
        read_array(*stored(settings, rows, *cells, column=2), allow_missing=True, note=print)


def test_a_formula_that_sums_its_column_needs_no_label_to_be_refused(stored):
    source = stored(CALCULATED, [["flow"], [1], [2], ["=1"]], "><f>SUM(A2:A3)</f><v>3</v>")
    with pytest.raises(InputError, match=r"line 4: .*summary of other rows"):
        read_array(*source, allow_missing=True, note=print)


@pytest.mark.parametrize("cell", [ZERO, ' t="e"><f>A9</f><v>#REF!</v>'])
def test_neither_names_nor_priors_come_from_a_failed_formula(stored, tmp_path, cell):
    header = ["name", "mean", "sd"]
    for rows in ([header, ["a", "=1", 1]], [header, ["=1", 0, 1]]):
        source = stored(PENDING, rows, cell, column="name")
        with pytest.raises(InputError, match="line 2"):
            Vector.from_table(tmp_path / "b.xlsx")
    with pytest.raises(InputError, match=r"line 2: .*formula"):
        read_words(find_table(*source))


def test_one_of_several_sheets_must_be_named(read):
    sheets = {"March": [[1.5]], "April": [[2.5]]}
    assert read({"About": [["Flows of 2 wells"]], "March": [[1.5]]}).tolist() == [1.5]
    assert read(sheets, sheet="april").tolist() == [2.5]
    with pytest.raises(InputError, match=r"set `sheet`.*'March', 'April'"):
        read(sheets)
    with pytest.raises(InputError, match="Did you mean 'March'"):
        read(sheets, sheet="Marsh")


def test_the_limit_and_the_missing_extra(read, monkeypatch):
    monkeypatch.setattr(limits, "MAX_CELLS", 5)
    with pytest.raises(InputError, match="more than 5 cells"):
        read([[1, 2]] * 3)
    monkeypatch.setattr(openpyxl.Workbook, "save", lambda book, path: None)
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(InputError, match=r"\[excel\]"):
        read([])
