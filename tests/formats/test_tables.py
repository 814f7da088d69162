"""Text tables as people save them: the right numbers, or a message that finds the mistake."""

import contextlib
import math
import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from fes_mpi.config.data_files import read_array
from fes_mpi.core.errors import InputError
from fes_mpi.formats.file_source import FileSource
from fes_mpi.formats.tables import limits
from fes_mpi.formats.tables.data import open_table, read_words
from fes_mpi.formats.tables.limits import MAX_BYTES

NAN = math.nan
FLOW = {"column": "flow"}
quick = settings(derandomize=True, deadline=None, database=None, max_examples=200)


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    folder = tmp_path_factory.mktemp("with space")

    def read(content, *, allow_missing=True, notes=None, **options):
        (folder / "t.csv").write_bytes(content.encode() if isinstance(content, str) else content)
        note = ([] if notes is None else notes).append
        source = FileSource(file="t.csv", **options)
        return read_array(source, folder, allow_missing=allow_missing, note=note)

    return read


@pytest.mark.parametrize(
    "content",
    [
        "x,flow\n1,1.5\n2,-2.25\n",
        "x,flow\r1,1.5\r2,-2.25",
        "x,flow\r\r\n1,1.5\r\r\n2,-2.25\r\r\n\x1a",
        "x;flow\n1;1,5\n2;-2,25\n",
        "x;flow\n1;1.5\n2;-2.25\n",
        "sep=;\nx;flow\n1;1,5\n2;-2,25\n",
        'x,flow\n1,"1,5"\n2,"-2,25"\n',
        "x\tflow\n1\t1,5\n2\t-2,25\n",
        "x\t\tflow\n1\t\t1.5\n200000000\t-2.25\n",
        "x,\tflow\n1,\t1.5\n2,\t-2.25\n",
        "x flow\n1 1,5\n2 -2,25\n",
        "well flow\nA 1,5\nB -2,25\n",
        "flow\n1,5\n-2,25\n",
        "  x     flow\n  1   0.15D+01\n  2  -0.225d1\n",
        "x flow\n1.0E+00 1.5E+00\n2.0E+00-2.25E+00\n",
        "x (m)  flow (m3/s)\n1 1.5\n2 -2.25\n",
        "X , FLOW \n1 , +1.5\n2 , \u22122.25\n",
        "| x | flow |\n|---|---|\n| 1 | 1.5 |\n| 2 | -2.25 |\n",
        "Survey 2024\n\nx flow\n1 1.5\n2 -2.25\n",
        "Survey 2024\nx,flow\n1,1.5\n2,-2.25\n",
        "Flows; March, 2024\nStations:,2,\nx,t,flow\n1,1,1.5\n2,1,-2.25\n",
        "Flows,,\n,,\nwell,x,flow\nA,1,1.5\n,,\nB,2,-2.25\n,,\n",
        "# made by hand\nx,flow\n% one\n1,1.5 # checked\n\n! two\n2,-2.25\n// end\n",
        "# x flow\n1.0e+00 1.5e+00\n2.0e+00 -2.25e+00\n",
        "x,flow,\n1,1.5,\n2,-2.25,\n",
        "x,flow\n1,1.5,\n2,-2.25\n",
        'well,flow,note\n"A, north",1.5,"a ""good"" day"\nWell #2,-2.25,\n',
        "time,flow\n2024-01-02 10:00,1.5\n2024-01-03 10:00,-2.25\n",
        "x,flow\nm,m3/s\n1,1.5\n2,-2.25\n",
        "T/°C,flow\n1,1.5\n2,-2.25\n".encode("cp1252"),
        "flow,x\n1.5,1\n-2.25,2\n".encode("utf-8-sig"),
        "x\tflow\r\n1\t1.5\r\n2\t-2.25\r\n".encode("utf-16-be"),
    ],
)
def test_one_column_in_many_spellings(read, content):
    assert read(content, column="flow").tolist() == [1.5, -2.25]


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        ("7\n", {}, [7]),
        ("1.5 2.5 3.5\n", {}, [1.5, 2.5, 3.5]),
        ("1 2\n3 4\n", {}, [[1, 2], [3, 4]]),
        ("1,2,3\n4,5,6\n", {"columns": [3, 1]}, [[3, 1], [6, 4]]),
        ("x,y\n1,2\n", {"columns": ["x", "y"]}, [[1, 2]]),
        ("1,2\n3,4\n", {"delimiter": ","}, [[1, 2], [3, 4]]),
        ("1,2\n3,4\n", {"decimal": ","}, [1.2, 3.4]),
        ("Covariance for run 3\n1 2\n3 4\n", {}, [[1, 2], [3, 4]]),
        (",0,1\n0,1.5,2\n1,3,4\n", {}, [[1.5, 2], [3, 4]]),
        (",a,b\na,1.5,2\nb,3,4\n", {}, [[1.5, 2], [3, 4]]),
        ("2\n1 2\n3 4\n", {"skip_lines": 1}, [[1, 2], [3, 4]]),
        ("2*0.5 1.0\n0.14-270\n", {"shape": [2, -1]}, [[0.5, 0.5], [1, 0.14e-270]]),
        ("x;flow\n1;1.234,5\n2;1 000,25\n", FLOW, [1234.5, 1000.25]),
        ('x,flow\n1,"1,234.5"\n2,3.25\n', FLOW, [1234.5, 3.25]),
        ("x;flow\n1;1,234\n2;5\n", FLOW, [1.234, 5]),
        ("x;flow\n1;1.234\n2;5\n", {**FLOW, "decimal": ","}, [1234, 5]),
        ("x,flow\n1,\n2,NaN\n3,n/a\n4,5\n", FLOW, [NAN, NAN, NAN, 5]),
        ("well,flow\nA,\nB,5.5\n", FLOW, [NAN, 5.5]),
        ("x\tflow\tz\n1\t\t3\n2\t5\t4\n", FLOW, [NAN, 5]),
        ("flow,x\n#N/A,1\n5,2\n", FLOW, [NAN, 5]),
        ('flow\n""\n5\n', FLOW, [NAN, 5]),
        ("x,flow\n1,-999\n2,-\n3,5\n", {**FLOW, "missing": [-999, "-"]}, [NAN, NAN, 5]),
        ("well,flow\nA,Dry\nB,5.5\n", {**FLOW, "missing": "dry"}, [NAN, 5.5]),
        ("x;flow\n1;1.234\n2;\n", FLOW, [1.234, NAN]),
        ("kind,flow\nmean,1.5\nmean,2\n", FLOW, [1.5, 2]),
        ("Flow,flow\n1,2\n", FLOW, [2]),
    ],
)
def test_shapes_and_values(read, content, options, expected):
    assert_array_equal(read(content, **options), np.array(expected, dtype=float), strict=True)


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("1,5\n2,5\n", {}, "line 1: the comma in '1,5' could part"),
        ("Flow, m3/s\n1,5\n2,5\n", {}, "line 2: the comma in '1,5'"),
        ("x\tflow\n1\t1,234\n", FLOW, "line 2: '1,234' could have decimals or thousands"),
        ("x;flow\n1;987\n2;1.234\n", FLOW, "line 3: '1.234' could have decimals or thousands"),
        ("x;flow\n1;1,5\n2;1.234\n", FLOW, "line 3: '1.234' has another mark"),
        ("x;flow\n1;1,5\n2;2.5\n", FLOW, "line 3: '2.5' is not a number with the decimal mark"),
        ("x,flow\n1,1.5\n2,2,5\n3,3.5\n", FLOW, "line 3: '2,2,5' has 3 cell"),
        ("x,flow\n1,1,5\n2,2,5\n", {"column": 2}, "line 1: 'x, flow' names 2 columns"),
        ("x,t,flow\n1,1,1.5\n2,2.5\n3,3,3.5\n", FLOW, "line 3: '2,2.5' has 2 cell"),
        ("1.5x\n2.5\n3.5\n", {}, "line 1: '1.5x' is not a number"),
        ("about 1.5\n2.5\n3.5\n", {}, "line 1: 'about 1.5'"),
        ("1.5\nflow\n3.5\n", {}, "line 2: 'flow' is not a number"),
        ("flow\n1.5\n#DIV/0!\n2.5\n", FLOW, "line 3: '#DIV/0!'"),
        ("x,flow\n1,<0.1\n2,2.5\n3,1.5\n", FLOW, "line 2: '<0.1' is not a number"),
        ("well,flow\nA,dry\nB,2.5\nC,1.5\n", FLOW, "line 2: 'dry' is not a number"),
        ("x,flow\n1,1_000\n2,2\n", FLOW, "line 2: '1_000' is not a number"),
        ("x flow\n1 *****\n2 2.5\n", FLOW, r"line 2: '\*+' is a number that overflowed"),
        ("x,flow\n1,1e999\n", FLOW, "line 2: '1e999' is infinite"),
        ("x,flow\n1,2\n2,\n", {**FLOW, "allow_missing": False}, "line 3: '' marks a missing"),
        ("x,flow\n1,2\n2,3\nTotal,5\n", FLOW, "line 4: 'Total' marks a summary"),
        ("x,flow\n1,2\n2,3\nSum,5\nMax,3\n", FLOW, "line 4: 'Sum' marks a summary"),
        ("well,flow\nA,-\nB,2.5\nC,1.5\n", FLOW, "line 2: '-' is not a number"),
        ("1 2 3\n4 5 6\n7\n", {}, r"line 3: .*shape = \[-1\]"),
        ("1 2 3\n", {"shape": [2, 2]}, "3 numbers, which do not fill"),
        ("x,flows\n1,2\n", FLOW, "line 1: no column 'flow'. Did you mean 'flows'"),
        ("flow (l/s),x\n1,2\n", {"column": "flow (m3/s)"}, "no column"),
        ("FLOW,Flow\n1,2\n", FLOW, "line 1: 'flow' fits columns 1 and 2"),
        ("1.5,2\n", FLOW, "no header"),
        ('"flow" "note"\n"1" 2.5 "a"\n"2" 3.5 "b"\n', FLOW, "no header that names its 3"),
        ("1.5,2\n", {"column": 0}, "count from 1 to 2"),
        ("1.5\n", {"dataset": "a"}, "`dataset` does not apply"),
        ("x,flow\n", FLOW, "no rows of numbers"),
        ("", {}, "no rows of numbers"),
        (b"\x01\x00\x00\x00\x00\x00\xf0\x3f", {}, "not a text file"),
    ],
)
def test_a_doubtful_table_is_refused_with_its_place(read, content, options, message):
    with pytest.raises(InputError, match=message) as caught:
        read(content, **options)
    assert "t.csv" in str(caught.value)


@pytest.mark.parametrize(
    ("content", "options", "expected", "note"),
    [
        ("flow\n1\n\n2\n", FLOW, [1, 2], "line 3 is blank"),
        ("x,flow\n1,1\n,\n2,2\n", FLOW, [1, 2], "line 3 is blank"),
        ("flow\nm3/s\n1\n2\n", FLOW, [1, 2], "above line 3 were taken"),
        ("x,flow\nkm,-\n1,1\n2,2\n", FLOW, [1, 2], "names and units"),
        ("x,flow\nkPa,\n1,1\n2,2\n", FLOW, [1, 2], "names and units"),
        ("well,flow\n,\u2013\nA,1\nB,2\n", FLOW, [1, 2], "names and units"),
        ("x,flow\nkm,-\n1,-\n2,2\n3,3\n", {**FLOW, "missing": "-"}, [NAN, 2, 3], "and units"),
        ("x,flow\nkm,1\n1,4\n2,5\n", FLOW, [1, 4, 5], "line 2 has 'km' where other rows"),
        ('Spring survey\n""\n1\n2\n', {}, [1, 2], "above line 3 were taken for a title"),
        ('Survey\n""\nflow\n1\n2\n', FLOW, [1, 2], "above line 4 were taken"),
        ('Spring survey,\n"",""\n1,1.5\n2,2\n', {"column": 2}, [1.5, 2], "for a title"),
        ('flow\n""\n1\n2\n', FLOW, [NAN, 1, 2], "line 2 is empty and was read as missing"),
        ('peak flow\n""\n1\n', {"column": "peak flow"}, [NAN, 1], "line 2 is empty"),
        ("well,flow\n#1,9\nB,1\nC,2\n", FLOW, [1, 2], "line 2 is like a row of data"),
        ("well,flow\nTotal,4\nA,1\nB,2\n", FLOW, [4, 1, 2], "line 2, labelled 'Total'"),
        ("well,flow\nA,1\nB,2\nTotal flow,4\n", FLOW, [1, 2, 4], "labelled 'Total flow'"),
        ("north,odd\nsouth,1\neast,2\n", {"column": 2}, [1, 2], "line 1 ('north,odd') was taken"),
    ],
)
def test_a_row_dropped_or_kept_on_a_guess_is_reported(read, content, options, expected, note):
    notes = []
    assert_array_equal(read(content, notes=notes, **options), expected)
    assert len(notes) == 1
    assert note in notes[0]


@pytest.mark.parametrize(
    "content",
    [
        "flow\n1\n2\n",
        "# 2024\nx,flow\n1,1\n\n# 7,7\n2,2\n,\n",
        "| x | flow |\n|---|---|\n| 1 | 1 |\n| 2 | 2 |\n",
    ],
)
def test_a_plain_table_gets_no_remark(read, content):
    notes = []
    assert read(content, notes=notes, **FLOW).tolist() == [1, 2]
    assert notes == []


@pytest.mark.parametrize(
    ("content", "options", "line"),
    [
        ("w1,odd\nw2,0.5\nw3,0.7\n", {"column": 2}, 1),
        ("odd,well_a\n0.5,well_b\n0.7,well_c\n", {"column": 1}, 1),
        ("A;odd\nB;0,5\nC;0,7\n", {"column": 2}, 1),
        ("2024-01-01 odd\n2024-01-02 0.5\n2024-01-03 0.7\n", {"column": 2}, 1),
        ("north,Dry\nsouth,0.5\neast,0.7\n", {"column": 2}, 1),
        ("n.d.\n0.5\n0.7\n", {}, 1),
        ("w1\nw2 0.5\nw3 0.7\n", {"column": 2}, 1),
        ('"w1,0.3\nw2,0.5\nw3,0.7\n', {"column": 2}, 1),
        ("well,flow\nw1,odd\nw2,odd\nw3,0.5\nw4,0.7\n", {"column": 2}, 2),
        ("well,flow\nnorth,ND\nsouth,0.5\neast,0.7\n", FLOW, 2),
        ("well flow\nOld north well 0.3\nsouth 0.5\neast 0.7\n", FLOW, 2),
        ("flow\n#\N{INVERTED EXCLAMATION MARK}DIV/0!\n0.5\n0.7\n", FLOW, 2),
    ],
)
def test_a_first_datum_is_no_header(read, content, options, line):
    with pytest.raises(InputError, match=f"line {line}: "):
        read(content, **options)


@pytest.mark.parametrize(
    ("content", "options"),
    [
        ("well,flow\nwell1,1\nwell2,2\n", {"column": 2}),
        ("x,y\na,1\nb,2\n", {"column": 2}),
        ("sample,dry,wet\ns1,1,3\ns2,2,4\n", {"column": 2}),
        ("sample,dry\ns1,1\ns2,2\n", {"column": "dry"}),
        ("Site 1\nsite,flow\nSite 1,1\nSite 2,2\n", FLOW),
    ],
)
def test_a_header_is_no_datum(read, content, options):
    assert read(content, **options).tolist() == [1, 2]


@pytest.mark.parametrize(
    ("rows", "line"),
    [
        ("Total,7.5 a,1.5 b,2 c,4", 2),
        ("a,1.5 b,2 Subtotal,3.5 c,4 d,1 Subtotal,5", 4),
        ("a,1.5 b,2 c,4 Sum,7.5 check,1", 5),
        ("Mean,2.33 Max,4 a,1 b,2 c,4", 2),
        ("a,1.5 b,NaN c,4 Summe,5.5", 5),
        ("a,1.5 b,2 c,4 North-total,7.5", 5),
        ("a,1.5 b,2 c,4 \N{GREEK CAPITAL LETTER SIGMA},7.5", 5),
        ("a,1.5 b,2 c,4 ,7.5", 5),
    ],
)
def test_a_row_that_sums_others_up_is_refused_wherever_it_is(read, rows, line):
    with pytest.raises(InputError, match=f"line {line}: .*summary of other rows"):
        read("\n".join(["well,flow", *rows.split()]), **FLOW)


@pytest.mark.parametrize(
    "rows",
    ["a,1 b,2 c,3", "a,1 b,2 total_flow,3", "a,1 b,2 Somme,4", "a,2 Mean,2 b,2", "a,1 b,2 ,4"],
)
def test_a_label_or_a_sum_alone_makes_no_summary(read, rows):
    found = read("\n".join(["well,flow", *rows.split()]), **FLOW)
    assert found.tolist() == [int(row[-1]) for row in rows.split()]


@pytest.mark.parametrize(
    "content",
    [
        'well,flow\n"old\nmill",1.5\nb,2\n',
        'well;"Flow\r\n(l/s)"\r\nold mill;1,5\r\nb;2\r\n',
        'well,flow,note\nold mill,1.5,"wet, in\n\n# May 2020"\nb,2,\n',
        'well flow\n"old\nmill" 1.5\nb 2\n',
        'well,flow,note\nold mill,1.5,"\nb,2,"\n',
        'well,flow,note\nold mill,1.5,"wet\nb,2,\n',
    ],
)
def test_a_line_break_in_quotes_is_a_blank_and_a_stray_quote_is_none(tmp_path, read, content):
    assert read(content, **FLOW).tolist() == [1.5, 2]
    (tmp_path / "t.csv").write_bytes(content.encode())
    table = open_table(tmp_path / "t.csv", FileSource(file="t.csv", column="well"))
    assert read_words(table) == ["old mill", "b"]


def test_quotes_do_not_swallow_a_row(read):
    with pytest.raises(InputError, match="line 2 opens a quote that ends on line 3"):
        read('well,flow,note\na,1.5,"wet\nb,2,casing 6"\nc,3,\n', **FLOW)


@pytest.mark.parametrize("first", ["NaN", '"#N/A"', ""])
def test_a_first_row_without_a_value_is_no_title(read, first):
    assert_array_equal(read(f"flow,well\n{first},north\n2,south\n", **FLOW), [NAN, 2])


@pytest.mark.parametrize(
    ("line", "count"),
    [("1\n", 40_000), ("1,2,3\n", 15_000), ("1 2\n", 20_000), ("1;", 40_000), ("9999*1\n", 30)],
)
def test_too_many_cells_are_refused_in_little_memory(read, monkeypatch, line, count):
    monkeypatch.setattr(limits, "MAX_CELLS", 20_000)
    read("1")  # loads the decoder's tables
    content = (line * count).encode()
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match="more than 20,000 cells"):
            read(content)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 4 * len(content) + 1e6


@pytest.mark.parametrize("row", ['"a, b, c",1.5', "a;1,5", "a 1.5 # so it was read"])
def test_a_table_at_the_limit_is_read(read, monkeypatch, row):
    monkeypatch.setattr(limits, "MAX_CELLS", 100)
    assert read("Spring survey of wells\n" + f"{row}\n" * 50, column=2).tolist() == [1.5] * 50


def test_limits(read, tmp_path, monkeypatch):
    with (tmp_path / "big.csv").open("wb") as file:
        file.truncate(MAX_BYTES + 1)
    with pytest.raises(InputError, match=r"limit is 128 MiB.*\.npy"):
        read_array(FileSource(file="big.csv"), tmp_path, allow_missing=True, note=print)
    monkeypatch.setattr(limits, "MAX_CELLS", 100)
    for options in ({}, {"shape": [-1]}):
        with pytest.raises(InputError, match="more than 100 cells"):
            read("60*1.0\n60*2.0\n", **options)


def test_a_title_as_wide_as_the_only_row(read):
    found = read("Survey of 3 wells\na b c d\n1 2 4 5\n", columns=list("abcd"))
    assert found.tolist() == [[1, 2, 4, 5]]


FINITE = st.floats(allow_nan=False, allow_infinity=False, width=64)
SPELLINGS = [repr, "{:.17e}".format, lambda value: f"{value:+.17E}".replace("E", "D")]
DIALECTS = [(",", "."), (", ", "."), (";", "."), (";", ","), ("\t", "."), ("\t", ","), ("  ", ".")]


@st.composite
def saved_tables(draw):
    """A matrix, and the lines of a file that holds it under a header."""
    width = draw(st.integers(2, 4))
    matrix = draw(
        st.lists(st.lists(FINITE, min_size=width, max_size=width), min_size=1, max_size=6)
    )
    delimiter, decimal = draw(st.sampled_from(DIALECTS))
    spell = draw(st.sampled_from(SPELLINGS))
    quote = draw(st.sampled_from(["{}", '"{}"'])).format
    case = draw(st.sampled_from([str.lower, str.upper]))
    lines = draw(st.sampled_from([[], ["Survey of 3 wells"], ["Flows; north, south", ""]]))
    lines = [*lines, delimiter.join(quote(case(name)) for name in "abcd"[:width])]
    for row in matrix:
        lines += draw(st.lists(st.sampled_from(["", "  ", "# 1,2;3"]), max_size=1))
        lines.append(delimiter.join(quote(spell(value).replace(".", decimal)) for value in row))
    return np.array(matrix), lines


@quick
@given(
    saved_tables(),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-32"]),
)
def test_any_saved_table_reads_back_exactly(read, table, line_end, encoding):
    matrix, lines = table
    names = list("abcd"[: matrix.shape[1]])
    try:
        found = read(line_end.join(lines).encode(encoding), columns=names)
    except InputError as error:
        assert "decimals or thousands" in str(error)
    else:
        assert_array_equal(found, matrix)


@quick
@given(saved_tables(), st.data())
def test_a_stray_letter_in_any_row_is_never_passed_over(read, table, data):
    matrix, lines = table
    rows = [i for i, line in enumerate(lines) if line.strip('"+-')[:1].isdigit()]
    row = data.draw(st.sampled_from(rows))
    lines[row] = lines[row].rstrip('"') + "z" + '"' * lines[row].endswith('"')
    with pytest.raises(InputError):
        read("\n".join(lines), columns=list("abcd"[: matrix.shape[1]]))


@quick
@given(
    st.one_of(
        st.binary(max_size=40), st.text('0123,,..;;\t  \n\n\n"#-*eDx|(\xa0\x0c', max_size=40)
    ),
    st.sampled_from([{}, {"column": 2}, {"column": "x"}, {"shape": [-1]}, {"decimal": ","}]),
)
def test_any_content_gives_numbers_or_a_message(read, content, options):
    with contextlib.suppress(InputError):
        values = read(content, **options)
        assert values.size
        assert not np.isinf(values).any()
