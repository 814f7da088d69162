"""Numbers as solvers print them: Fortran and C spellings as well as Python's."""

import contextlib
import re

import numpy as np

from fes_mpi.core.arrays import Floats

#: A repeat count such as ``3*0.0`` may not exceed this, so that a few bytes cannot fill memory.
MAX_REPEAT = 10_000_000

_NUMBER = re.compile(
    r"""
    (?P<sign>[+-]?)
    (?:
        (?P<infinite>inf(?:inity)?|1\.\#inf0*)
      | (?P<undefined>nan[qs]?(?:\(\w*\))?|1\.\#(?:ind|[qs]nan)0*)
      # Fortran needs no letter before a signed exponent, and writes none in 0.14-270.
      | (?P<short>\d+\.\d*|\.\d+)(?P<bare_exponent>[+-]\d{1,3})(?![\d.edq])
      # Old compilers write a blank for the plus: 0.1234E 03.
      | (?P<digits>\d+(?:\.\d*)?|\.\d+)(?:[edq](?P<exponent>[+-]?\d+|[ ]\d\d))?
    )
    """,
    re.VERBOSE | re.IGNORECASE | re.ASCII,
)
_TOKEN = re.compile(r"(?:\.\d+[ED] (?=\d\d(?![\d.]))|\S)+")
_RANGE_END = re.compile(r"-[1-9]\d?")
_REPEAT = re.compile(r"(\d{1,18})\*([^*]+)", re.ASCII)
_OVERFLOW = re.compile(r"\*+")


def parse_number(token: str, *, fortran: bool = False) -> float:
    """Return the one number that a token spells, or raise `ValueError`.

    Beyond the usual forms it reads ``3.0D-6``, ``0.14-270``, ``-nan(ind)`` and ``1.#INF``. Unlike
    `float` it refuses ``1_000`` and digits outside ASCII.

    Parameters
    ----------
    fortran
        A Fortran program would read the token, as PEST does, so ``1.5-10`` is 1.5e-10. Elsewhere
        that may be a range, and is refused.
    """
    match = _NUMBER.fullmatch(token.strip())
    if match is None:
        raise _not_a_number(token)
    return _value(match, fortran)


def parse_token(token: str) -> list[float]:
    """Return all numbers in one of `split_tokens`, or raise `ValueError`.

    There are several in a repeat count (``3*0.0``) and in fixed-width fields that touch
    (``1.0E+00-2.0E+00``). The stars of a field that overflowed count as one NaN.
    """
    if match := _NUMBER.fullmatch(token):
        return [_value(match)]
    if match := _REPEAT.fullmatch(token):
        count = int(match[1])
        if not 0 < count <= MAX_REPEAT:
            raise ValueError(f"the repeat count of {token!r} is not between 1 and {MAX_REPEAT:,}")
        return [parse_number(match[2])] * count
    return _touching_fields(token)


def parse_numbers(text: str) -> Floats:
    """Return all numbers, shape (n,), in text that holds only `parse_token` tokens and blanks."""
    if (plain := plain_numbers(text.split(), text)) is not None:
        return plain
    tokens = split_tokens(text)
    values: list[float] = []
    for token in tokens:
        values += parse_token(token)
        if len(values) > len(tokens) + MAX_REPEAT:
            raise ValueError(f"repeat counts give more than {MAX_REPEAT:,} numbers")
    return np.array(values, dtype=float)


def split_tokens(text: str) -> list[str]:
    """Split text at its blanks, but for the one in ``0.1234E 03``."""
    return _TOKEN.findall(text)


def plain_numbers(tokens: list[str], text: str) -> Floats | None:
    """Return the tokens of `text`, shape (n,), if `float` reads them all rightly: the fast way."""
    if text.isascii() and "_" not in text:
        with contextlib.suppress(ValueError):
            return np.array(list(map(float, tokens)), dtype=float)
    return None


def _touching_fields(token: str) -> list[float]:
    """Split at signs and stars. Each field needs a point, or the date 2020-01-02 would pass."""
    values: list[float] = []
    position, after_stars = 0, False
    while position < len(token):
        if stars := _OVERFLOW.match(token, position):
            values.append(np.nan)
            position, after_stars = stars.end(), True
            continue
        match = _NUMBER.match(token, position)
        if match is None or "." not in (match["digits"] or "."):
            raise _not_a_number(token)
        if position and not (match["sign"] or after_stars):
            raise _not_a_number(token)
        values.append(_value(match))
        position, after_stars = match.end(), False
    if not values:
        raise _not_a_number(token)
    return values


def _value(match: re.Match[str], fortran: bool = False) -> float:
    if match["undefined"]:
        return np.nan
    if match["infinite"]:
        return float(f"{match['sign']}inf")
    if not fortran and _RANGE_END.fullmatch(match["bare_exponent"] or ""):
        raise _not_a_number(match.string)
    exponent = (match["exponent"] or match["bare_exponent"] or "0").strip()
    return float(f"{match['sign']}{match['digits'] or match['short']}e{exponent}")


def _not_a_number(token: str) -> ValueError:
    shown = token if len(token) <= 40 else token[:40] + "..."
    return ValueError(f"{shown!r} is not a number")
