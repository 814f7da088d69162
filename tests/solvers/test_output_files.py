"""Reading what a solver wrote: text tables and binary arrays."""

import contextlib
import os

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fes_mpi import InputError, SolverError
from fes_mpi.formats.hdf5 import write_datasets
from fes_mpi.formats.tables.output import read_output_table
from fes_mpi.solvers import InputFile, OutputFile, plain_files

seeded = settings(derandomize=True, deadline=None, database=None)
TABLE = np.array([[1.0, 0.5], [2.0, -1.5], [3.0, 2.5]])
HEADS = [0.5, -1.5, 2.5]


def read(path, **options):
    return plain_files.read_output(OutputFile(path.name, **options), path).tolist()


@pytest.fixture
def read_text(tmp_path):
    def read_text(text, encoding="utf-8", **options):
        (tmp_path / "out.txt").write_bytes(text.encode(encoding))
        return read(tmp_path / "out.txt", **options)

    return read_text


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("0.5 -1.5\n2.5", {}),
        ("0.5,-1.5,\r\n2.5\r\n", {}),
        ("2D results\nhead\n----------\n0.5 # first\n\n-1.5\n2.5\nDone in 3 s\n", {}),
        ("*** RESULTS ***\n 5.0D-01-1.5D+00\n 1*2.5\n", {}),
        ("3\n0.5\n-1.5\n2.5\n", {"skip_lines": 1}),
        ("9\n0.5\n-1.5\n2.5\nNext table\n7\n", {"rows": (2, 4)}),
        ("Step 1\nx head\n1 0.5\n2 -1.5\n3 2.5\n", {"column": 2}),
        ("Head at wells\n# x HEAD\n1 0.5\n2 -1.5\n3 2.5\n", {"column": "head"}),
        ("head results\nx head\n1 0.5\n2 -1.5\n3 2.5\n", {"column": "head"}),
        ('"well","head (m)"\n"a, b",0.5\nc,-1.5\nd,2.5\n', {"column": "head (m)"}),
        ('well,head\na,0.5\n"old\nmill",-1.5\nd,2.5\n', {"column": "head"}),
        ('"a; b",0.5\n"c, d",-1.5\ne,2.5\n', {"column": 2}),
        ('""\t"head"\n"a"\t0.5\n"b"\t-1.5\n"c"\t2.5\n', {"column": "head"}),
        ("x\thead (m)\n1\t0.5\n2\t-1.5\n3\t2.5\n", {"column": "head (m)"}),
        ("well head\nw1 0.5\nw2 -1.5\nw3 2.5\n", {"column": 2}),
        ("well 1\t0.5\nwell 2\t-1.5\nwell 3\t2.5\n", {"column": 2}),
        (",head\n,m\n0,0.5\n1,-1.5\n2,2.5\n", {"column": 2}),
        (",head\n,m\n0,0.5\n1,-1.5\n2,2.5\n", {"column": "head"}),
        ("x,head,note\n1,0.5,\n2,-1.5,\n3,2.5,\n", {"column": "head"}),
        ("x;head;note\n1;0,5;\n2;-1,5;dry\n3;2,5;\n", {"column": "head"}),
        ("x\thead\tnote\n1\t0.5\t\n2\t-1.5\tdry\n3\t2.5\t\n", {"column": 2}),
        ("w1 0.5\nw2 -1.5\nw3 2.5\nTotal 1.5\n", {"column": 2, "rows": (1, 3)}),
        ("w1 0.5\nw2 -1.5\nTotal 2.5\n", {"column": 2, "rows": (1, 3)}),
        ("well,head,note\n,-,\na,0.5,dry\nb,-1.5,\nc,2.5,\n", {"column": 2}),
        ("min 0.5\nmax -1.5\nmean 2.5\n", {"column": 2}),
        ("1 0.5\n2 -1.5\n3 2.5\nTotal 1.5\n", {"column": 2}),
        ("x;head\n1;0,5\n2;-1,5\n3;2,5\n", {"column": 2}),
        ("0,5 1,0\n-1,5 2,0\n2,5 3,0\n", {"column": 1}),
        ("1\t\t0.5\n2\t\t-1.5\n3\t\t2.5\n", {"column": 2}),
    ],
)
def test_text_layouts(read_text, text, options):
    assert read_text(text, **options) == HEADS


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-32", "latin-1"])
def test_encodings(read_text, encoding):
    assert read_text("x höhe\n1 0.5\n2 -1.5\n3 2.5\n", encoding, column="Höhe") == HEADS


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("1\nWARNING\n2\n", {}, "line 2: 'WARNING' is not a number"),
        ("1 dry\n2 0.5\n3 1.5\n", {"column": 2, "rows": (1, 2)}, "line 1: 'dry'"),
        ("n/a 0.5\n2 1.5\n3 2.5\n", {"column": 2, "rows": (1, 2)}, "line 1 starts with 'n/a'"),
        ("1 2 3\n4 5\n", {"column": 2}, "line 2 has 2 cells, after 3"),
        ("x;h;note\n1;2 500,5;\n", {"column": "h"}, "line 2: '2 500.5' is not a number"),
        ("1,2,3,\n4,5,\n", {"column": 2}, "line 2 has 2 cells, after 3"),
        ("w1 1\nw2 2\nTotal 3\n", {"column": 2}, r"line 3: 'Total' marks a summary.*\[1, 2\]"),
        ("well,q\na,1\nb,2\nMEAN:,1.5\nMax,2\n", {"column": "q"}, "line 4: 'MEAN:' marks"),
        ("w1,odd\nw2,1\nw3,2\n", {"column": 2, "rows": (1, 2)}, "line 1 starts with 'w1'"),
        ("well q\nnorth dry\nsouth 1\n", {"column": "q"}, "line 2 starts with 'north'"),
        ("h;x\n1 420,5;1\n2;2\n", {"column": 1}, "line 2: '1 420.5' is not a number"),
        ("1 2\n", {"column": 3}, "no column 3"),
        ("x head\n1 2\n", {"column": "haed"}, "Did you mean 'head'"),
        ("x (m) head\n1 2\n", {"column": "head"}, "as a position"),
        ("h h\n1 2\n", {"column": "h"}, "twice"),
        ("head 0.5\n", {}, "set `column`"),
        ("1\n2\n", {"rows": (1, 3)}, "has 2 rows"),
    ],
)
def test_what_is_unclear_fails_and_says_where(read_text, text, options, message):
    with pytest.raises(SolverError, match=message):
        read_text(text, **options)


@pytest.mark.parametrize("gap", ["1,,2", "1 ************************ 2", "1\n" + "*" * 24 + "\n2"])
def test_a_gap_keeps_its_place(read_text, gap):
    np.testing.assert_array_equal(read_text("title\n" + gap), [1, np.nan, 2])


@pytest.mark.parametrize(
    "text", ["x,h\n1,\n2,5\n3,\n", "well,h\na,\nb,5\nc,\nDone\n", 'h\n""\n5\n""\n']
)
def test_an_empty_last_cell_keeps_its_row(read_text, text):
    np.testing.assert_array_equal(read_text(text, column="h"), [np.nan, 5, np.nan])


@seeded
@given(st.data(), st.sampled_from([" ", "\t", ",", ", ", ";"]), st.sampled_from(["\n", "\r\n"]))
def test_any_column_and_rows_of_any_table(data, delimiter, line_end):
    width = data.draw(st.integers(1, 4))
    row = st.lists(st.floats(allow_nan=False), min_size=width, max_size=width)
    table = data.draw(st.lists(row, min_size=1, max_size=6))
    column, first = data.draw(st.integers(1, width)), data.draw(st.integers(1, len(table)))
    last = data.draw(st.integers(first, len(table)))
    lines = [[f"c{i + 1}" for i in range(width)], *(map(repr, row) for row in table)]
    text = line_end.join(["A title", *map(delimiter.join, lines)])
    expected = [row[column - 1] for row in table[first - 1 : last]]
    assert read_output_table(text, column, (first, last)).tolist() == expected
    assert read_output_table(text, f"c{column}", (first, last)).tolist() == expected
    assert read_output_table(text, None, None).tolist() == np.ravel(table).tolist()


@seeded
@given(st.text('12.,;-e"#x \t\n\r\0'), st.sampled_from([None, 1, 2, "x"]))
def test_any_text_is_numbers_or_a_clean_failure(text, column):
    with contextlib.suppress(ValueError, SolverError):
        assert read_output_table(text, column, None).dtype == np.float64


def test_binary_tables(tmp_path):
    np.save(tmp_path / "a.npy", np.asfortranarray(TABLE))
    write_datasets(tmp_path / "a.h5", {"mesh": [0], "flow/heads": TABLE})
    assert read(tmp_path / "a.npy") == TABLE.ravel().tolist()
    assert read(tmp_path / "a.npy", column=2, rows=(2, 3)) == HEADS[1:]
    assert read(tmp_path / "a.h5", dataset="flow/heads", column=2) == HEADS


def test_a_fortran_record(tmp_path):
    marker = np.int32(24).tobytes()
    (tmp_path / "a.bin").write_bytes(marker + np.array(HEADS, ">f8").tobytes() + marker)
    assert read(tmp_path / "a.bin", dtype=">f8", offset=4, rows=(1, 3)) == HEADS
    with pytest.raises(SolverError, match="4 bytes are left over"):
        read(tmp_path / "a.bin", dtype=">f8", offset=4)


@pytest.mark.parametrize("name", ["a.npy", "a.h5"])
def test_a_binary_file_cut_anywhere_is_a_failure(tmp_path, name):
    np.save(tmp_path / "a.npy", TABLE)
    write_datasets(tmp_path / "a.h5", {"heads": TABLE})
    whole = (tmp_path / name).read_bytes()
    for length in range(0, len(whole), len(whole) // 20):
        (tmp_path / name).write_bytes(whole[:length])
        with pytest.raises(SolverError) as failure:
            read(tmp_path / name)
        assert failure.value.cause == "unreadable output"


@pytest.mark.parametrize("array", [np.array([1j]), np.array([{}]), np.array(["1"])])
def test_npy_must_hold_real_numbers(tmp_path, array):
    np.save(tmp_path / "a.npy", array)
    with pytest.raises(SolverError):
        read(tmp_path / "a.npy")


def test_a_runaway_or_endless_file_is_not_read(tmp_path):
    with (tmp_path / "huge.txt").open("wb") as file:
        file.truncate(plain_files.MAX_TEXT_BYTES + 1)
    os.mkfifo(tmp_path / "pipe.txt")
    with pytest.raises(SolverError, match="the limit"):
        read(tmp_path / "huge.txt")
    with pytest.raises(SolverError, match=r"wrote no pipe\.txt"):
        read(tmp_path / "pipe.txt")


@pytest.mark.parametrize(
    ("kind", "path", "options", "message"),
    [
        (OutputFile, "../shared.txt", {}, "inside the call's own folder"),
        (InputFile, "/data/in.txt", {}, "inside the call's own folder"),
        (OutputFile, "a.txt", {"column": 0}, "from 1 up"),
        (OutputFile, "a.txt", {"rows": (3, 2)}, "from 3 up"),
        (OutputFile, "a.txt", {"rows": 3}, "first, last"),
        (OutputFile, "a.txt", {"format": "hdf"}, "Did you mean 'hdf5'"),
        (OutputFile, "a.dat", {"dtype": "float32"}, "set `format` to raw"),
        (OutputFile, "a.npy", {"column": "head"}, "no header"),
        (InputFile, "a.bin", {"dtype": "real"}, "must be like"),
    ],
)
def test_mistaken_options(kind, path, options, message):
    with pytest.raises(InputError, match=message):
        kind(path, **options)
