"""The benchmark's problems of known evidence, for the tests."""

import sys

import fes_mpi as fes
from support.launch import TESTS

sys.path.append(str(TESTS.parent / "scripts"))

from benchmarks.evidence import models

__all__ = ["models", "sample"]


def sample(model, folder, **options):
    """A quiet run of the informed method."""
    defaults = {"method": "informed", "seed": 1, "progress": False}
    return fes.sample(model.problem, folder, **defaults | model.options | options)
