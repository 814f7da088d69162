"""`fes-mpi import` reads matrices, uncertainty files and structures."""

import struct

import numpy as np
import pytest

from support.pest_text import TypedCase, parameter

PAIR = np.array([[1, 0.5, 0], [0.5, 4, 0], [0, 0, 9]])
NAMES = "* row and column names\nA\nb\nc\n"
MATRIX = "3 3 1\n1 .5 0\n.5 4 0\n0 0 9\n" + NAMES
STRUCTURES = """Two properties
STRUCTURE hk
 NUGGET 0.5
 NUMVARIOGRAM 1
 VARIOGRAM v 0.5
END STRUCTURE
structure sy
 variogram V 2.0D0  # all of the sill

end structure
VARIOGRAM v
 VARTYPE 2
 BEARING 30
 A 100
 ANISOTROPY 2
END VARIOGRAM
"""


@pytest.fixture
def case(tmp_path):
    return TypedCase(tmp_path)


def block(kind, *lines):
    return "\n".join([f"START {kind}", *lines, f"END {kind}", ""])


def deviations(*lines):
    return block("STANDARD_DEVIATION", *lines)


def matrix(*lines):
    return block("COVARIANCE_MATRIX", *lines)


def binary(layout):
    entries = [(i, j, PAIR[i, j]) for i, j in zip(*PAIR.nonzero(), strict=True)]
    names = [b"A", b"b", b"c"]
    if layout == "dense":
        rows = (struct.pack("<i1s3d", 1, n, *row) for n, row in zip(names, PAIR, strict=True))
        return struct.pack("<6i", 0, -3, -3, 1, 1, 1) + b"".join([*names, *rows])
    if layout == "extended":
        size, lengths, body = 3, (200, 200), [struct.pack("<iid", *each) for each in entries]
    else:
        size, lengths = -3, (12, 20)
        body = [struct.pack("<id", 1 + i + 3 * j, value) for i, j, value in entries]
    padded = [name.ljust(length) for length in lengths for name in names]
    return b"".join([struct.pack("<3i", size, size, len(entries)), *body, *padded])


def covariance(case, name, content, **others):
    case.options = [f"parcov {name}"]
    case.files |= {name: content, **{key.replace("_", "."): x for key, x in others.items()}}
    return case.normal()[1]


@pytest.mark.parametrize(
    ("name", "content", "expected"),
    [
        ("p.cov", "3 3 1\n1.0D+00 5.0D-01\n0\n.5 4.d0 0\n0 0 0.9+1\n" + NAMES, PAIR),
        ("p.cov", "3 3 1\n1e-8 5e-9 0\n5e-9 4e-8 0\n0 0 9e-8\n" + NAMES, 1e-8 * PAIR),
        ("p.mat", "3 3 -1\n1\n4\n9\n" + NAMES, np.diag([1, 4, 9])),
        (
            "p.mat",
            "2 2 2\n4 .5\n.5 1\n* row names\nb\na\n* column names\nb\na\n",
            PAIR + np.diag([0, 0, 16]),
        ),
        ("p.csv", ", a, B, c\na,1,.5,0\nb,.5,4,0\nc,0,0,9\n", PAIR),
        *(("p.jcb", binary(layout), PAIR) for layout in ("classic", "extended")),
        ("p.bin", binary("dense"), PAIR),
    ],
    ids=range(8),
)
def test_the_forms_of_a_matrix(case, name, content, expected):
    found = covariance(case, name, content)
    np.testing.assert_allclose(found / expected.max(), expected / expected.max(), atol=1e-9)


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        (
            "# the starting sd\nOur prior\n" + deviations("a 1", "", "#", "B 2.0D0", "c 3 # m"),
            [1, 4, 9],
        ),
        (deviations("std_multiplier 2", "a 1", "b 2") + deviations("c 3"), [4, 16, 9]),
        (matrix("file equal.mat"), [0.25] * 3),
        (matrix("variance_multiplier 2", "FILE 'Sub\\my Legend.mat'"), [2, 8, 18]),
        (matrix("file full.mat"), PAIR),
        (matrix("file full.mat", "parameter_list_file end.txt"), PAIR[::-1, ::-1]),
        (
            deviations("c 3") + matrix("file bare.mat", "first_parameter A", "last_parameter b"),
            PAIR,
        ),
    ],
    ids=range(7),
)
def test_the_forms_of_an_uncertainty_file(case, content, expected):
    case.files["sub/my Legend.mat"] = "3 3 -1\n1\n4\n9\n" + NAMES
    others = {"equal_mat": "3 3 -1\n.25\n.25\n.25\n" + NAMES, "full_mat": MATRIX}
    others |= {"bare_mat": "2 2 1\n1 .5\n.5 4\n", "end_txt": "C\nb\na\n"}
    expected = np.diag(expected) if np.ndim(expected) == 1 else expected
    np.testing.assert_allclose(covariance(case, "p.unc", content, **others), expected, atol=1e-9)


def test_a_name_is_no_keyword(case):
    case.parameters[1:] = map(parameter, ["end_depth", "end", "start"])
    found = covariance(case, "p.unc", deviations("end_depth 1", "end 2", "start 3"))
    np.testing.assert_allclose(found, np.diag([1, 4, 9]))


def test_a_range_counts_the_adjustable_parameters(case):
    case.parameters[2] = parameter("b", "fixed")
    content = matrix("file m.mat", "first_parameter a", "last_parameter c")
    found = covariance(case, "p.unc", content, m_mat="2 2 1\n1 .5\n.5 4\n")
    np.testing.assert_allclose(found, [[1, 0, 0.5], [0, 0, 0], [0.5, 0, 4]], atol=1e-9)


def test_cited_files_are_sought_where_the_reader_of_the_file_would(case):
    case.files["sub/m.mat"] = "3 3 -1\n1\n1\n1\n" + NAMES
    found = covariance(case, "sub/p.unc", matrix("file m.mat"), m_mat=MATRIX)
    np.testing.assert_allclose(found, PAIR, atol=1e-9)
    np.testing.assert_allclose(case.normal("--parcov", case.folder / "sub/p.unc")[1], np.eye(3))


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("p.unc", "START STANDARD_DEVIATION\na 1\n", "Add the line END STANDARD_DEVIATION"),
        ("p.unc", "START COVARIANCE_MATRIX\nfile m.mat\n", "Add the line END COVARIANCE_MATRIX"),
        ("p.unc", "START STANDARD_DEVIATION\n" + deviations("a 1"), "line 2: the block above"),
        ("p.unc", deviations("a 1") + "b 2\n", "line 4: this is outside any block"),
        ("p.unc", deviations("a 1", "b"), "line 3: for b, '' is not a number"),
        ("p.unc", deviations("a -1"), "a needs a finite value"),
        ("p.unc", deviations("a 0"), "gives a no variance"),
        ("p.unc", deviations("a 1", "std_multiplier 2"), "must come first"),
        ("p.unc", deviations("a 1", "b 1", "cc 1"), "also has cc, which the case lacks. Is one"),
        ("p.unc", deviations("a 1") + matrix("file m.mat"), "has a twice"),
        ("p.unc", matrix("file m.mat", "variance_multipler 2"), "'variance_multiplier'?"),
        ("p.unc", matrix("file m.mat", "first_parameter a"), "has no last_parameter"),
        ("p.unc", matrix("file m.mat", "first_parameter a", "last_parameter b"), "3 rows, for 2"),
        ("p.unc", block("PEST_CONTROL_FILE", "file case.pst"), "a block must be"),
        ("p.cov", MATRIX.replace(" 9", ""), "calls for 9 numbers, and it has 8"),
        ("p.cov", MATRIX.replace(" 9", " nine"), "'nine' is not a number"),
        ("p.cov", MATRIX.replace("c\n", ""), "must have 3 names"),
        ("p.cov", MATRIX.replace("1 .5", "1 0"), "must be symmetric"),
        ("p.cov", MATRIX.replace(".5", "nan"), "finite"),
        ("p.csv", ",a,b\nb,1,0\na,0,1\n", "rows and columns alike"),
        ("p.jcb", binary("classic")[:-1], "cut short"),
        ("p.jcb", MATRIX, "of another format"),
    ],
    ids=range(22),
)
def test_a_faulty_covariance_is_refused(case, name, content, message):
    case.options, case.files = [f"parcov {name}"], {name: content, "m.mat": MATRIX}
    assert message in case.refusal()


def test_prior_information_does_not_hide_an_indefinite_covariance(case):
    case.options, case.files = ["parcov p.cov"], {"p.cov": MATRIX.replace(".5", "3")}
    case.equations = ["p 1.0 * a = 3.0 1.0 near"]
    assert "not positive semi-definite" in case.refusal()


def pilot_points(case, name, structures=STRUCTURES):
    # b lies 40 along the bearing from a, and 15 across it.
    x, y = 40 * np.array([0.5, 0.75**0.5]) + 15 * np.array([0.75**0.5, -0.5])
    points = f"ParNme, x, y, zone\nA,0,0,1\nb,{x},{y},1.0\nc,0,1,2\n"
    case.files = {"points.csv": points, "s.dat": structures}
    return "--pilot-points", case.folder / "points.csv", f"{case.folder / 's.dat'}:{name}"


@pytest.mark.parametrize(
    ("name", "kind", "correlation"),
    [
        ("hk", 2, 0.5 * np.exp(-0.5)),
        ("SY", 2, np.exp(-0.5)),
        ("sy", 1, 0.3125),
        ("sy", 3, np.exp(-0.25)),
    ],
)
def test_structures_that_share_a_variogram(case, name, kind, correlation):
    found = case.normal(*pilot_points(case, name, STRUCTURES.replace("TYPE 2", f"TYPE {kind}")))[1]
    expected = [[1, correlation, 0], [correlation, 1, 0], [0, 0, 1]]
    np.testing.assert_allclose(found / 25, expected, atol=1e-9)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("END VARIOGRAM", "", "Add the line END VARIOGRAM"),
        ("END STRUCTURE", "", "or an END is missing"),
        ("VARTYPE 2", "VARTYPE 4", "only VARTYPE 1, 2 and 3"),
        ("NUMVARIOGRAM 1", "NUMVARIOGRAM 2", "it cites 1 variograms"),
        ("VARIOGRAM v 0.5", "VARIOGRAM w 0.5", "no variogram 'w'"),
        (" A 100", "", "has no a"),
        ("BEARING", "ANG1", "ang1 is no keyword"),
        ("structure sy", "structure HK", "another structure is called hk"),
    ],
)
def test_a_faulty_structure_is_refused(case, old, new, message):
    assert message in case.refusal(*pilot_points(case, "hk", STRUCTURES.replace(old, new)))
