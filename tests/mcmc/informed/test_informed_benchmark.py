"""The benchmark script runs, reports and resumes."""

import json

import pytest

from support.launch import TESTS, run_python

SCRIPTS = TESTS.parent / "scripts"
BENCHMARK = ["-m", "benchmarks", "informed"]


@pytest.mark.slow
def test_one_seed_of_advection(tmp_path):
    command = [*BENCHMARK, "advection", "--seeds", 1, "--no-peers", "--output", tmp_path]
    first = run_python(0, *command, timeout=280, cwd=SCRIPTS)
    result = json.loads((tmp_path / "advection" / "informed-301.json").read_text())
    assert result["iat"] < 10
    assert result["warmup_calls"] + 1000 * result["iat"] < 40_000
    assert max(map(abs, result["errors"].values())) < 4.5
    assert "| advection | 1 |" in first.stdout

    again = run_python(0, *command, cwd=SCRIPTS)
    assert again.stdout == first.stdout
    assert "informed-301" not in again.stderr
