"""Runs that were stored in format 1 must open and resume in every later version.

Never write format-1/ again: a change that fails here needs a migration.
"""

import hashlib
import json
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
from scipy import stats

import fes_mpi as fes
from fes_mpi.driver.repeats import REPEATED_CALLS

STORED = Path(__file__).with_name("format-1")
EXPECTED = json.loads((STORED / "expected.json").read_text())
# The last draw, as the first release made it, of each run when extended by a few iterations.
EXTENDED = json.loads((STORED / "extended.json").read_text())
# A later release may fit anew, so the draws of these are not pinned.
IN_INFORMED_WARMUP = ["informed-tempering", "informed-climbing"]


def solve(name, c, u):
    """The square has several modes, which is what makes the scouts climb."""
    return c * u[..., ::2] ** (2 if name == "informed-climbing" else 1)


def problem(name, calls=None):
    def forward(p):
        if calls is not None:
            calls.append(p["c"])
        return solve(name, p["c"], p["u"])

    priors = {
        "u": fes.GaussianField.from_kernel(np.linspace(0, 1, 5), "matern", length=0.5, mean=1.0),
        "c": stats.uniform(0.5, 1),
    }
    noise = fes.GaussianNoise([1.5, np.nan, 0.5], sd=0.3)
    return fes.Problem(priors, forward, noise)


def resume(name, folder, iterations, calls=None):
    options = EXPECTED[name]["options"]
    return fes.sample(
        problem(name, calls), folder, iterations=iterations, progress=False, **options
    )


def contents(run):
    arrays = {name: run.draws(name) for name in ("u", "c")}
    others = {"log_likelihood": run.log_likelihood(), "predictions": run.predictions()}
    return arrays | others | {"coefficients": run.coefficients("u")}


def hashes(run):
    return {name: hashlib.sha256(a.tobytes()).hexdigest() for name, a in contents(run).items()}


@pytest.mark.parametrize("name", EXPECTED)
def test_it_opens_whole(name):
    run = fes.open_run(STORED / name)
    assert hashes(run) == EXPECTED[name]["sha256"]
    assert run.solver_calls == EXPECTED[name]["solver_calls"]
    assert run.summary().to_dict()
    with h5py.File(STORED / name / "chain.h5", locking=False) as chain:
        np.testing.assert_array_equal(chain["parameters/u"][...], run.draws("u"))


@pytest.mark.parametrize("name", EXPECTED)
def test_it_resumes(name, tmp_path):
    folder = shutil.copytree(STORED / name, tmp_path / name)
    before = contents(fes.open_run(folder))
    run = resume(name, folder, 40)
    after = contents(run)
    assert run.finished
    assert run.iterations == 40
    for key, rows in before.items():
        np.testing.assert_array_equal(after[key][: len(rows)], rows)
    # The stored basis and state still give the fields that the predictions came from.
    speeds = after["c"][:: run.settings["field_thin"], :, None]
    predicted = after["predictions"][:: run.settings["field_thin"]]
    np.testing.assert_allclose(predicted, solve(name, speeds, after["u"]))
    assert min(run.acceptance.values()) > 0


@pytest.mark.parametrize("name", EXTENDED)
def test_it_goes_on_with_the_chain_of_the_first_release(name, tmp_path):
    expected = EXTENDED[name]
    folder = shutil.copytree(STORED / name, tmp_path / name)
    assert fes.open_run(folder).iterations < expected["iterations"]
    run = resume(name, folder, expected["iterations"])
    assert run.solver_calls == expected["solver_calls"]
    arrays = contents(run)
    for key, row in expected["last_draw"].items():
        # The last bits depend on the CPU.
        np.testing.assert_allclose(arrays[key][-1], row, rtol=1e-8, atol=1e-10, err_msg=key)


@pytest.mark.parametrize("name", IN_INFORMED_WARMUP)
def test_an_informed_warm_up_finishes_and_keeps_its_counts(name, tmp_path):
    folder = shutil.copytree(STORED / name, tmp_path / name)
    stopped = fes.open_run(folder)
    assert (stopped.finished, stopped.iterations) == (False, 0)
    warmup_iterations = stopped.summary().run.warmup_iterations
    calls = []
    run = resume(name, folder, 5, calls)
    assert run.finished
    assert run.draws("c").shape == (5, 12)
    assert run.solver_calls == EXPECTED[name]["solver_calls"] + len(calls) - REPEATED_CALLS
    assert EXPECTED[name]["solver_calls"] < run.warmup_calls < run.solver_calls
    assert run.summary().run.warmup_iterations > warmup_iterations > 0
