"""PEST templates and instructions."""

import contextlib

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from fes_mpi import InputError, SolverError
from fes_mpi.solvers import CommandSolver, PestInstructions, PestTemplate
from fes_mpi.solvers.pest_instructions import instruction_reader
from fes_mpi.solvers.pest_template import fit_decimal, fit_number, template_writers

seeded = settings(
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)
POINT = {"k": np.array([[1.0, 2.0], [3.0, 4.0]]), "Por": 1 / 3}
ITEMS = ["\nl1", "\n&", "w", "t7", "t99", "@E@", "@.@", "!dum!", "!a!", "[b]3:9", "(c)4:40"]
REPORT = """\
 FLOW MODEL
 STEP 1 PRESSURE  9.0
 STEP 1 HEAD  1.5  -2.5D+00
   12.250-300.125  7.0,8.0
 SATURATION=41.5% (dry) 6.5
 STEP 2 HEAD *****
"""


@pytest.fixture
def fill(tmp_path):
    def fill(*templates, **options):
        for i, template in enumerate(templates):
            (tmp_path / f"{i}.tpl").write_bytes(template)
        files = [PestTemplate(f"{i}.tpl", f"{i}.in", **options) for i in range(len(templates))]
        for write in template_writers(files, tmp_path):
            write(POINT, tmp_path.joinpath)
        return b"".join((tmp_path / file.path).read_bytes() for file in files)

    return fill


@pytest.fixture
def follow(tmp_path):
    def follow(instructions, report=REPORT, **options):
        (tmp_path / "a.ins").write_bytes(f"pif @\n{instructions}".encode())
        (tmp_path / "a.out").write_bytes(report.encode())
        reader = instruction_reader(PestInstructions("a.ins", "a.out", **options), tmp_path)
        return reader(tmp_path / "a.out").tolist()

    return follow


def test_fields_keep_their_width_and_all_else_its_bytes(fill):
    template = b"\xef\xbb\xbfJTF $\r\n\xb5 $K1 $$k_02$ $k[3]$|$ por   $\r\n{x} %s"
    assert fill(template) == b"\xb5   1.0   2.0    3.0|.33333333\r\n{x} %s"


def test_a_repeated_name_has_the_same_digits_in_all_files(fill):
    assert fill(b"ptf ~\n~por      ~\n", b"ptf #\n#POR #\n") == b"     .33333\n.33333\n"


def test_other_names_and_fixed_values(fill):
    options = {"names": {"k": ["sand", "Silt", "clay", "rock"]}, "fixed": {"Depth": 30}}
    assert fill(b"ptf ~\n~silt~ ~depth~", **options) == b"   2.0    30.0"


@pytest.mark.parametrize(
    ("template", "options", "message"),
    [
        (b"", {}, "line 1"),
        (b"pif ~\n", {}, "like 'ptf ~'"),
        (b"ptf ~\n\n~por\n", {}, "line 3: each ~ must pair"),
        (b"ptf ~\n~  ~\n", {}, "around a name"),
        (b"ptf ~\n~poro~\n", {}, "line 2: 'poro' is no parameter. Did you mean 'por'"),
        (b"ptf ~\n~k0~\n", {}, "count from 1"),
        (b"ptf ~\n~k5~\n", {}, "no parameter"),
        (b"ptf ~\n~por~\n", {"fixed": {"POR": 1}}, "several values"),
        (b"ptf ~\n~a~\n", {"names": {"k": ["a"]}}, "has 4 values"),
        (b"ptf ~\n~a~\n", {"fixed": {"a": 1e6}}, "Widen"),
    ],
)
def test_template_mistakes(fill, template, options, message):
    with pytest.raises(InputError, match=message):
        fill(template, **options)


@pytest.mark.parametrize(
    ("value", "width", "text"),
    [
        (12345.67, 8, "12345.67"),
        (12345.67, 6, "12346."),
        (12345.67, 5, "1.2e4"),
        (-0.00123456, 8, "-.001235"),
        (1e-7, 8, "1.e-7"),
        (9.9999, 4, "10."),
        (np.inf, 8, "inf"),
    ],
)
def test_as_many_digits_as_fit(value, width, text):
    assert fit_number(value, width) == text


@seeded
@given(st.floats(-1e307, 1e307, allow_subnormal=False), st.integers(8, 26))
def test_any_number_fits_with_the_precision_of_its_width(value, width):
    text = fit_number(value, width)
    assert len(text) <= width
    assert "." in text
    assert abs(float(text) - value) <= (width < 24) * 10.0 ** (8 - width) * abs(value)


@pytest.mark.parametrize(
    ("instructions", "expected"),
    [
        ("l2 w w w w !a!", [9]),
        ("@STEP 1@ @HEAD@ !a! !b!", [1.5, -2.5]),  # the search goes on past PRESSURE
        ("@STEP@\n@STEP@ t12 !a!", [1.5]),
        ("L3 !dum! !DUM! !dum! !a!", [1.5]),
        ("l4 [a]1:9 [b]10:17\n& !c! !d!", [12.25, -300.125, 7, 8]),
        ("l3 (a)16:16 (b)18:21", [1.5, -2.5]),
        ("l4 t17 !a! @,@ !b!", [7, 8]),
        ("@=@ !a! @%@ @(dry)@ !b!", [41.5, 6.5]),
        ("\n@FLOW MODEL @\n\nl1\nl1 @HEAD@ w !a!\n", [1.5]),
        ("@STEP 2 HEAD@ !a!", [np.nan]),
    ],
)
@pytest.mark.parametrize("line_end", ["\n", "\r\n"])
def test_instructions(follow, instructions, expected, line_end):
    found = follow(instructions.replace("\n", line_end), REPORT.replace("\n", line_end))
    np.testing.assert_array_equal(found, expected)


def test_observations_are_chosen_and_ordered(follow):
    assert follow("@HEAD@ !a! !b!\nl1 !junk!", observations=["B", "a"]) == [-2.5, 1.5]
    with pytest.raises(InputError, match="Did you mean 'head1'"):
        follow("l1 !head1!", observations=["head_1"])


@pytest.mark.parametrize(
    ("instructions", "cause", "message"),
    [
        ("l9 !a!", "short output", r"ends before l9 \(a.ins, line 2\)"),
        ("@FLUX@ !a!", "short output", "@FLUX@"),
        ("l2 @HEAD@ !a!", "unreadable output", "line 2: the marker is missing"),
        ("l1 !a!", "unreadable output", "observation a: 'FLOW' is not a number"),
        ("l1 w w w !a!", "unreadable output", "the line ends"),
        ("l4 [a]1:17", "unreadable output", "not a number"),
        ("l4 (a)1:3", "unreadable output", "no number"),
    ],
)
def test_output_that_does_not_match(follow, instructions, cause, message):
    with pytest.raises(SolverError, match=message) as failure:
        follow(instructions)
    assert failure.value.cause == cause


@pytest.mark.parametrize(
    ("instructions", "message"),
    [
        ("l1", "reads no observation"),
        ("!a!", "line 2: a line starts with"),
        ("& !a!", "a line starts with"),
        ("11 !a!", "'11 !a!' is no instruction"),
        ("l1 @open !a!", "no instruction"),
        ("l1 [a]5:2", "not decrease"),
        ("l0 !a!", "start from 1"),
        ("l1 !a!\nl1 !A!", "line 3: !A! is read twice"),
    ],
)
def test_instruction_mistakes(follow, instructions, message):
    with pytest.raises(InputError, match=message):
        follow(instructions)


@seeded
@given(st.lists(st.floats(allow_nan=False), min_size=1, max_size=5))
def test_the_three_kinds_of_observation_agree(follow, values):
    report = "".join(f"{value!r:>25}" for value in values)
    for item in ("!o{0}!", "[o{0}]{1}:{2}", "(o{0}){2}:{2}"):
        items = [item.format(i, 25 * i + 1, 25 * i + 25) for i in range(len(values))]
        assert follow("l1 " + " ".join(items), report) == values


@seeded
@given(st.lists(st.sampled_from(ITEMS)))
def test_any_instructions_give_numbers_or_a_clean_error(follow, items):
    with contextlib.suppress(InputError, SolverError):
        assert follow("l1 " + " ".join(items))


def test_a_scale_an_offset_and_a_path_from_windows(tmp_path):
    (tmp_path / "t").mkdir()
    (tmp_path / "t/a.tpl").write_text("ptf ~\n~x   ~ ~y   ~")
    options = {"fixed": {"y": 1}, "scale": {"X": -2}, "offset": {"x": 1, "y": 0.5}}
    template = PestTemplate("t\\a.tpl", ".\\pre\\a.in", **options)
    solver = CommandSolver(["cp", "pre/a.in", "output.txt"], inputs=template, base=tmp_path)
    assert solver({"x": 3.0}).tolist() == [-5, 1.5]
    with pytest.raises(InputError, match="has 'z'"):
        template_writers([PestTemplate("t/a.tpl", "a.in", scale={"z": 2})], tmp_path)


@pytest.mark.parametrize(
    ("value", "width", "text"),
    [
        (3.4e-7, 20, "0.00000034"),
        (-1 / 300, 8, "-.003333"),
        (1e17, 20, "100000000000000000.0"),
        (999.96, 5, "1000."),
        (1e-9, 8, None),
        (1e9, 8, None),
    ],
)
def test_numbers_without_exponents(value, width, text):
    assert fit_decimal(value, width) == text


def test_a_template_can_forbid_exponents(fill):
    assert fill(b"ptf ~\n~a      ~", fixed={"a": 2e-6}, force_decimal=True) == b" 0.000002"


@pytest.mark.parametrize(
    ("instructions", "report", "expected"),
    [
        ("@rate@ !a! @.@", "rate 3.25 l/s.", [3.25]),
        ("l1 !a! @E@ !b!", "2.5E+02 E 4", [250, 4]),
        ("l1 !a! @-@ !b!", "1.0E-03-2.0", [0.001, 2]),
        ("l1 !a! @-@ !b!", "1.5-10", [1.5, 10]),
        ("@CELL@ w w !a!", "CELL (2,7) 8.5", [8.5]),
        ("l1 w !a!", "well,8.5", [8.5]),
        ("l2 !a!", "5%\r60%\r100%\n0.5\r\n", [0.5]),
        ("l2 !a!", "title\r0.5\r", [0.5]),
        ("l1 !a! [b]8:17", "2.5-12 0.1250D 02", [2.5e-12, 12.5]),
        ("l1 !dum! !a!", "well\t1.5,\t2", [1.5]),
        ("l1 (a)1:12", " 1.5  2.5", [1.5]),
    ],
)
def test_lines_with_only_one_reading(follow, instructions, report, expected):
    assert follow(instructions, report) == expected


@pytest.mark.parametrize(
    ("instructions", "report", "pest", "pestpp"),
    [
        ("l1 [a]9:16", "W\t-123456.25", -123456.0, 6.25),
        ("l1 !a! @.@", "7.75.", 7, 7.75),
    ],
)
def test_two_readings_need_a_dialect(follow, instructions, report, pest, pestpp):
    with pytest.raises(InputError, match=f"PEST reads a = {pest}.* PEST\\+\\+ reads {pestpp}"):
        follow(instructions, report)
    assert follow(instructions, report, dialect="pest") == [pest]
    assert follow(instructions, report, dialect="pest++") == [pestpp]


@pytest.mark.parametrize(
    ("instructions", "report"),
    [("l1 @head@ !a!", "title\nhead 4.5"), ("l1 @,@ !a!", "1,,4.5"), ("l1 !a!", ",4.5")],
)
def test_only_pestpp_looks_further_on(follow, instructions, report):
    with pytest.raises(SolverError, match="with dialect"):
        follow(instructions, report)
    with pytest.raises(SolverError):
        follow(instructions, report, dialect="pest")
    assert follow(instructions, report, dialect="pest++") == [4.5]


@pytest.mark.parametrize("dialect", [None, "pest", "pest++"])
def test_columns_that_reach_back_into_another_number(follow, dialect):
    with pytest.raises(SolverError, match="touch two numbers"):
        follow("l1 (a)1:3 (b)5:10", "10.25  30.75", dialect=dialect)


def test_further_delimiters(follow):
    assert follow("l1 w !a! !b!", "W1;0.5|-2", delimiters="|;") == [0.5, -2]
    for options in ({"delimiters": "-"}, {"delimiters": "|", "dialect": "pest"}):
        with pytest.raises(InputError, match="delimiters"):
            follow("l1 !a!", **options)
