"""Options that are declared once reach the signature, the help and the checks of every solver."""

import inspect
import re

import pytest

from fes_mpi import CommandSolver, DakotaSolver, InputError, PersistentSolver, UMBridgeSolver

SHARED = {"timeout": None, "retries": 0}
PROGRAM = {
    **SHARED,
    **dict.fromkeys(["template", "scratch", "base", "env"]),
    "links": (),
    "shell": False,
    "keep_failures": 5,
}
KINDS = [CommandSolver, DakotaSolver, PersistentSolver, UMBridgeSolver]


@pytest.mark.parametrize("kind", KINDS)
def test_the_signature_has_one_positional_argument_and_the_shared_defaults(kind):
    first, *rest = inspect.signature(kind).parameters.values()
    name, shared = ("url", SHARED) if kind is UMBridgeSolver else ("command", PROGRAM)
    assert (first.name, first.kind) == (name, first.POSITIONAL_OR_KEYWORD)
    assert all(each.kind is each.KEYWORD_ONLY for each in rest)
    assert {each.name: each.default for each in rest if each.name in shared} == shared


@pytest.mark.parametrize("kind", KINDS)
def test_the_help_describes_each_option_once(kind):
    entries = inspect.getdoc(kind).split("----------\n")[1]
    described = ", ".join(re.findall(r"^\w.*", entries, re.MULTILINE)).split(", ")
    assert sorted(described) == sorted(inspect.signature(kind).parameters)


@pytest.mark.parametrize("kind", KINDS)
def test_shared_options_are_checked(kind):
    target = "http://localhost:4242" if kind is UMBridgeSolver else ["true"]
    with pytest.raises(InputError, match="`timeout` must be a positive number"):
        kind(target, timeout=0)
    with pytest.raises(TypeError, match="timeuot"):
        kind(target, timeuot=1)
