"""What a program is given, and what is made of its answer, when a config describes it."""

import subprocess

import numpy as np
import pytest

import fes_mpi as fes
from fes_mpi.config import load_config
from fes_mpi.model.evaluation import Evaluator
from fes_mpi.solvers.base import SolverContext

CONFIG = """
[parameters.x]
distribution = "norm"

[forward]
command = ["./solver.sh"]
{forward}

[likelihood]
data = {data}
sd = 1
"""


def call(folder, script, forward="", data="[0.0]"):
    folder.mkdir(exist_ok=True)
    (folder / "solver.sh").write_text(f"#!/bin/sh\n{script}\n")
    (folder / "solver.sh").chmod(0o755)
    (folder / "run.toml").write_text(CONFIG.format(forward=forward, data=data))
    context = SolverContext(failure_folder=folder / "out" / "failures")
    with Evaluator(load_config(folder / "run.toml").problem, context) as evaluator:
        return evaluator(np.zeros((1, 1)))


def test_dakota_gets_whole_numbers_as_they_were_written(tmp_path):
    script = f'cp "$1" {tmp_path}/seen; echo 0 > "$2"'
    call(tmp_path, script, 'type = "dakota"\nfixed = { cells = 12, depth = 3.0 }')
    lines = [line.split() for line in (tmp_path / "seen").read_text().splitlines()]
    assert lines[2:4] == [["12", "cells"], ["3.0", "depth"]]


def test_a_pest_template_is_filled_as_from_python(tmp_path):
    (tmp_path / "deck.tpl").write_text("ptf ~\n~cells ~\n")
    inputs = 'inputs = { template = "deck.tpl", path = "deck", fixed = { cells = 12 } }'
    call(tmp_path, f"cat deck >> {tmp_path}/seen; echo 0 > output.txt", f'{inputs}\nunused = ["x"]')
    template = fes.PestTemplate("deck.tpl", "deck", fixed={"cells": 12})
    solver = fes.CommandSolver(["./solver.sh"], inputs=template, base=tmp_path)
    solver({"x": 0.0})
    solver.close()
    assert (tmp_path / "seen").read_text().split() == ["12.0", "12.0"]


@pytest.mark.parametrize(("data", "answered"), [("[0.0, nan]", True), ("[nan, 0.0]", False)])
def test_a_program_may_print_nan_only_for_a_missing_observation(tmp_path, data, answered):
    batch = call(tmp_path, "echo 1 NaN > output.txt", data=data)
    assert np.isfinite(batch.log_likelihood[0]) == answered


@pytest.mark.parametrize("forward", ["", 'env = { MODE = "a b=c" }'])
def test_a_call_can_be_repeated_from_a_path_with_an_equals_sign(tmp_path, forward):
    folder = tmp_path / "Pe=2 'fine'"
    call(folder, 'echo "failed in mode $MODE"; exit 7', forward)
    script = folder / "out" / "failures" / "call-1" / "repeat.sh"
    again = subprocess.run([script], capture_output=True, text=True, timeout=60)
    assert (again.returncode, again.stdout) == (7, f"failed in mode {'a b=c' * bool(forward)}\n")
