"""Small files in each encoding that the manual names."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fes_mpi.core.errors import InputError
from fes_mpi.formats.text import UNDECODED, decoded, read_text

UNICODE = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]


@pytest.mark.parametrize("encoding", UNICODE)
def test_names_in_any_script_survive(encoding):
    for name in ("flow", "Höhe", "T/°C", "Δh", "Łódź", "расход", "流量"):
        for text in (f"{name}\n1.5\n2.5\n", f"{name},x\r\n\N{MINUS SIGN}1.5,1\r\n"):
            assert decoded(text.encode(encoding)) == text


def test_a_letter_far_down_a_file_survives():
    text = "w,1.5\n" * 50_000 + "Brücke,2\n"
    assert decoded(text.encode()) == decoded(text.encode("cp1252"), "cp1252") == text


def test_a_stray_byte_spoils_only_itself():
    assert decoded(b"# \xb5\n" + "Höhe\n1\n".encode()) == f"# {UNDECODED}\nHöhe\n1\n"


@settings(derandomize=True, deadline=None, database=None)
@given(st.text("aäé°µ€ \t", max_size=12), st.text("0123456789.,;-e \r\n", max_size=40))
def test_a_code_page_never_changes_the_numbers(name, numbers):
    assert decoded(f"{name}\n{numbers}".encode("cp1252")).endswith(f"\n{numbers}")


def test_utf_16_too_short_to_be_known_is_refused(tmp_path):
    (tmp_path / "a.txt").write_bytes("1\n2".encode("utf-16-le"))
    with pytest.raises(InputError, match="in UTF-8"):
        read_text(tmp_path / "a.txt", 100, "")
