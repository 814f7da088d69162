"""Numbers as solvers print them."""

import contextlib
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fes_mpi.formats.numbers import parse_number, parse_numbers, parse_token
from fes_mpi.solvers.parameter_values import as_text

seeded = settings(derandomize=True, deadline=None, database=None)
finite = st.floats(allow_nan=False, allow_infinity=False)
NAN, INF = math.nan, math.inf


def fortran(value, letter="E"):
    """As the ES edit descriptor prints: a three-digit exponent takes the letter's place."""
    mantissa, exponent = f"{value:.16e}".split("e")
    return mantissa + (exponent if len(exponent) > 3 else letter + exponent)


@pytest.mark.parametrize(
    ("token", "expected"),
    [
        ("3.0D-6", [3e-6]),
        ("3.0d-06", [3e-6]),
        ("1.5Q+2", [150]),
        ("0.14-270", [0.14e-270]),
        ("1.0+100", [1e100]),
        ("1.234567+5", [123456.7]),
        ("2.5-03", [2.5e-3]),
        ("1D0", [1]),
        ("1.", [1]),
        ("+.5", [0.5]),
        ("3*0.5", [0.5, 0.5, 0.5]),
        ("1.0E+00-2.0E+00", [1, -2]),
        ("1.5-100.25", [1.5, -100.25]),
        ("0.1-100-0.2+101", [1e-101, -2e100]),
        ("NaN", [NAN]),
        ("-nan(ind)", [NAN]),
        ("-1.#IND00", [NAN]),
        ("1.#INF", [INF]),
        ("-Infinity", [-INF]),
        ("*******", [NAN]),
        ("1.25*****-3.5", [1.25, NAN, -3.5]),
    ],
)
def test_spellings(token, expected):
    np.testing.assert_array_equal(parse_token(token), expected)


@pytest.mark.parametrize(
    "token",
    [
        "1_000",
        "١٢",
        "2020-01-02",
        "1.5-2",
        "1.2.3",
        "1.0E+002.0E+00",
        "1e",
        "0x10",
        "1,5",
        "-",
        ".",
        "0*1.0",
        "99999999999*1.0",
        "information",
    ],
)
def test_what_is_no_number_is_refused(token):
    with pytest.raises(ValueError, match=r"not a number|repeat count"):
        parse_numbers(f"1.0 {token}")


@pytest.mark.parametrize("token", ["", "****", "2*1.0", "1.0-2.0"])
def test_one_number_means_one(token):
    with pytest.raises(ValueError, match="not a number"):
        parse_number(token)


def test_what_may_be_a_range_is_a_number_only_where_fortran_reads_it():
    assert parse_number("1.5-10", fortran=True) == 1.5e-10
    assert parse_number("0.1234E 03") == 123.4
    with pytest.raises(ValueError, match="not a number"):
        parse_number("1.5-10")


def test_repeat_counts_cannot_fill_memory():
    with pytest.raises(ValueError, match="more than"):
        parse_numbers("9000000*0 " * 1000)


@seeded
@given(st.lists(finite, min_size=1), st.sampled_from("EeDd"))
def test_fortran_fields_read_back_even_where_they_touch(values, letter):
    fields = [fortran(value, letter) for value in values]
    text = "".join(field if field[0] == "-" else " " + field for field in fields)
    assert parse_numbers(text).tolist() == values


@seeded
@given(st.lists(st.floats(allow_nan=False)))
def test_written_values_keep_every_bit(values):
    array = np.array(values, dtype=float)
    text = as_text(array, b"\n").decode()
    assert np.array([float(line) for line in text.splitlines()]).tobytes() == array.tobytes()


@seeded
@given(st.text("0123456789+-.eEdD_ naif", max_size=12))
def test_the_fast_path_agrees_with_the_general_one(text):
    slow = fast = "refused"
    with contextlib.suppress(ValueError):
        slow = [value for token in text.split() for value in parse_token(token)]
    with contextlib.suppress(ValueError):
        fast = parse_numbers(text).tolist()
    np.testing.assert_equal(fast, slow)
