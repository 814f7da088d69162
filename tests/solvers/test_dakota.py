"""Dakota's parameters and results files."""

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from fes_mpi import InputError, SolverError
from fes_mpi.solvers import DakotaSolver
from fes_mpi.solvers.dakota import read_results
from support.programs import ready, shell_script

POINT = {"k": np.array([1.5, -2.0]), "c": 0.25}


@pytest.fixture
def parameters_file(tmp_path):
    """The lines that a driver is given on its second call, with single blanks."""

    def lines(**options):
        shell_script(tmp_path / "driver", f'cp "$1" "{tmp_path}/seen"; echo 1 2 > "$2"')
        solver = DakotaSolver(["driver"], base=tmp_path, analysis_components=["m.exo"], **options)
        with ready(solver, output_size=2, worker=1, workers=3):
            assert solver(POINT).tolist() == solver(POINT).tolist() == [1, 2]
        return [" ".join(line.split()) for line in (tmp_path / "seen").read_text().splitlines()]

    return lines


@pytest.fixture
def results(tmp_path):
    def read(text):
        (tmp_path / "results").write_text(text)
        return read_results(tmp_path / "results").tolist()

    return read


def test_standard_format(parameters_file):
    assert parameters_file() == [
        "3 variables",
        "1.5000000000000000e+00 k_1",
        "-2.0000000000000000e+00 k_2",
        "2.5000000000000000e-01 c",
        "2 functions",
        "1 ASV_1:response_fn_1",
        "1 ASV_2:response_fn_2",
        "3 derivative_variables",
        "1 DVV_1:k_1",
        "2 DVV_2:k_2",
        "3 DVV_3:c",
        "1 analysis_components",
        "m.exo AC_1:driver",
        "5 eval_id",
        "0 metadata",
    ]


def test_aprepro_format(parameters_file):
    options = {"names": {"c": ["speed"]}, "fixed": {"cells": 40}, "responses": ["lift", "drag"]}
    assert parameters_file(aprepro=True, parameters=["c"], **options) == [
        "{ DAKOTA_VARS = 2 }",
        "{ speed = 2.5000000000000000e-01 }",
        "{ cells = 40 }",
        "{ DAKOTA_FNS = 2 }",
        "{ ASV_1:lift = 1 }",
        "{ ASV_2:drag = 1 }",
        "{ DAKOTA_DER_VARS = 1 }",
        "{ DVV_1:speed = 1 }",
        "{ DAKOTA_AN_COMPS = 1 }",
        '{ AC_1:driver = "m.exo" }',
        "{ DAKOTA_EVAL_ID = 5 }",
        "{ DAKOTA_METADATA = 0 }",
    ]


@pytest.mark.parametrize("command", [["driver", "{RESULTS}"], "driver {RESULTS}"])
def test_a_driver_finds_what_dakota_gives_it(tmp_path, command):
    shell_script(tmp_path / "helper", 'test -f "$DAKOTA_PARAMETERS_FILE" && echo 7')
    shell_script(tmp_path / "driver", 'test "$1" = "$3" && helper > "$1"')
    shell = isinstance(command, str)
    solver = DakotaSolver(command, shell=shell, base=tmp_path, responses=1, results_file="a b")
    assert solver(POINT).tolist() == [7]


def test_labels_and_unasked_gradients_are_passed_over(results):
    assert results("1.5 f[1]\n-2D0\n3 g\n[ 9 9 ]\n[[9]]") == [1.5, -2, 3]


def test_fortran_numbers_are_no_labels(results):
    assert results("1.0+100 0.1234E 03 1.0-100 2Q0 1.5+3") == [1e100, 123.4, 1e-100, 2, 1500]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("FAIL", "reported"),
        ("\n failed to converge\n1.0", "reported"),
        ("f 1.0", "unreadable output"),
        ("1.0 response 1 of 2 done twice", "unreadable output"),
    ],
)
def test_failures(results, text, cause):
    with pytest.raises(SolverError) as failure:
        results(text)
    assert failure.value.cause == cause


@settings(derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck))
@given(st.lists(st.tuples(st.floats(allow_nan=False), st.sampled_from(["", " f1", "\te", "\nd"]))))
def test_any_results_read_back(results, entries):
    text = "\n".join(f"{value!r}{label}" for value, label in entries)
    assert results(text) == [value for value, _ in entries]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "Set `responses`"),
        ({"responses": ["a b"]}, "one word"),
        ({"responses": 1, "fixed": {"k_1": 0}}, "unique"),
    ],
)
def test_mistakes(options, message):
    with pytest.raises(InputError, match=message):
        DakotaSolver(["true"], **options)(POINT)


@pytest.mark.parametrize(
    ("aprepro", "line"), [(False, "coarse grid"), (True, '{ grid = "coarse" }')]
)
def test_a_string_variable(parameters_file, aprepro, line):
    assert line in parameters_file(aprepro=aprepro, fixed={"grid": "coarse"})
    with pytest.raises(InputError, match="one line"):
        parameters_file(aprepro=aprepro, fixed={"grid": "a\n1 b"})


@pytest.mark.parametrize("command", [["driver", "{RESULTS}", "7"], "driver {RESULTS} 7"])
def test_a_verbatim_command_gets_no_more_arguments(tmp_path, command):
    shell_script(tmp_path / "driver", 'echo $# "$2" > "$1"')
    shell = isinstance(command, str)
    solver = DakotaSolver(command, shell=shell, base=tmp_path, responses=2, verbatim=True)
    assert solver(POINT).tolist() == [2, 7]


@pytest.mark.parametrize("text", ["4 lift 5 drag 60 seconds", "4 5 [ 1 1 ] [ 2 2 ] 60"])
def test_metadata_are_announced_and_left_out(tmp_path, text):
    shell_script(tmp_path / "driver", f'grep -q " seconds MD_1" "$1" && echo "{text}" > "$2"')
    solver = DakotaSolver(["driver"], base=tmp_path, responses=2, metadata=["seconds"])
    assert solver(POINT).tolist() == [4, 5]


@pytest.mark.parametrize(
    ("script", "options", "counts"),
    [
        ('echo 4 5 > "$2"; exit 1', {}, True),
        ('echo 4 5 > "$2"; exit 1', {"check_status": True}, False),
        ('echo 4 5 > "$2"; exit 139', {}, False),
        ('echo 4 > "$2"; exit 1', {}, False),
        ("exit 1", {}, False),
    ],
)
def test_whole_results_count_whatever_the_exit_status(tmp_path, script, options, counts):
    command = shell_script(tmp_path / "driver", script)
    with ready(DakotaSolver(command, **options), output_size=2) as solver:
        if counts:
            assert solver(POINT).tolist() == [4, 5]
        else:
            with pytest.raises(SolverError, match="status"):
                solver(POINT)
