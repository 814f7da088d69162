"""The scripts that compare runs of the examples with exact answers and with the paper."""

import importlib
import sys

import numpy as np
import pytest
from scipy import signal

import fes_mpi as fes
from fes_mpi.analysis.autocorrelation import standard_error
from fes_mpi.examples import advection
from support.launch import TESTS, run_python, started

SCRIPTS = TESTS.parent / "scripts"


@pytest.fixture
def estimate(monkeypatch):
    monkeypatch.syspath_prepend(SCRIPTS)
    return importlib.import_module("benchmarks.autocorrelation_times").estimate


def stationary_ar1(tau, draws, walkers, seed):
    keep = (tau - 1) / (tau + 1)
    kicks = np.random.default_rng(seed).standard_normal((draws, walkers))
    kicks[1:] *= np.sqrt(1 - keep**2)
    return signal.lfilter([1], [1, -keep], kicks, axis=0)


def test_short_chains_give_the_iat_of_an_ar1_series(estimate):
    series = 3 + stationary_ar1(100, 1000, 400, seed=0)
    found = estimate(series, 3.0, spacing=2)
    assert found.resolved
    assert found.error < 0.1 * found.tau
    assert abs(found.tau - 200) < 4 * found.error
    wrong_mean = estimate(series, 3.5, spacing=2)
    assert abs(wrong_mean.tau - 200) > 4 * wrong_mean.error


def test_chains_shorter_than_the_iat_give_only_a_lower_bound(estimate):
    found = estimate(stationary_ar1(1000, 800, 64, seed=1), 0.0, spacing=1)
    assert not found.resolved
    assert 0 < found.lower_bound < 1000


@pytest.mark.slow
def test_the_reproduction_extends_its_runs_and_reports(tmp_path):
    def reproduce(*arguments, ranks=0, check=True):
        command = ["-m", "benchmarks", "paper", "--output", tmp_path, *arguments]
        return run_python(ranks, *command, check=check, cwd=SCRIPTS)

    reproduce("--only", "advection-m10", "--only", "*hybrid", "--effort", 0.004, "--no-report")
    reproduce("--only", "advection-m10", "--effort", 0.016, ranks=2)
    assert fes.open_run(tmp_path / "runs" / "advection-m10").iterations == 800
    report = (tmp_path / "report.md").read_text(encoding="utf-8")
    assert "| M = 10 | > " in report  # about one IAT resolves nothing
    assert "| Hybrid | > " in report
    assert {"advection-acf", "langevin-adaptation"} <= {p.stem for p in tmp_path.glob("*.png")}

    (tmp_path / "advection.csv").write_text("flow\n" + "50\n" * 9)
    (tmp_path / "langevin.csv").write_text("position\n" + "0\n" * 5)
    refused = reproduce("--no-run", "--data", tmp_path, check=False)
    assert refused.returncode != 0
    assert "other data" in refused.stderr


def test_a_run_is_printed_beside_its_exact_posterior(tmp_path):
    exact = advection.exact_posterior()
    start = exact.draws(40, seed=0)
    run = fes.sample(
        advection.problem(), tmp_path, walkers=40, warmup=0, iterations=20, start=start
    )
    lines = run_python(0, SCRIPTS / "compare_with_exact.py", "advection", tmp_path).stdout
    _, sampled, known = (line.split() for line in lines.splitlines()[:3])
    assert float(sampled[2]) == pytest.approx(run.draws("c").mean(), abs=1e-4)
    assert float(known[2]) == pytest.approx(exact.mean("c"), abs=1e-4)
    distance = abs(run.draws("c").mean() - exact.mean("c")) / standard_error(run.draws("c"))
    assert f"The mean of c is {distance:.1f} Monte Carlo errors from" in lines
    assert "That error is rough" in lines


@pytest.mark.parametrize(
    ("arguments", "code", "shown"),
    [
        (["--help"], 0, "overhead"),
        (["paper", "--help"], 0, "--effort"),
        (["informed", "--help"], 0, "--no-surrogate"),
        (["busy", "--help"], 0, "--seconds"),
        (["informed", "membrane"], 2, "--membrane"),
        (["overheat"], 2, "No such command"),
        (["growth", "overheat"], 2, "'overheat' is not one of"),
    ],
)
@pytest.mark.slow
def test_one_command_leads_to_every_benchmark(tmp_path, arguments, code, shown):
    with started([SCRIPTS / "benchmark", *arguments], tmp_path, VIRTUAL_ENV=sys.prefix) as process:
        printed = "".join(process.communicate(timeout=120))
    assert process.returncode == code, printed
    assert shown in printed
