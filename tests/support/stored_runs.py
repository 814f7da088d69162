"""The problem behind the runs in tests/storage/format-*/, and a program that stores a new set.

    PYTHONPATH=tests python -m support.stored_runs tests/storage/format-2

Once a format is released, its folder is never written again.
"""

import hashlib
import itertools
import json
import shutil
import signal
import sys
from pathlib import Path

import h5py
import numpy as np
from scipy import stats

import fes_mpi as fes

COMMON = {"walkers": 12, "modes": 2, "seed": 1, "warmup": 30}
INFORMED = COMMON | {"method": "informed", "warmup": None}
OPTIONS = {
    "fes": COMMON | {"thin": 2, "field_thin": 2},
    "hybrid": COMMON | {"method": "hybrid"},
    "informed-corrected": INFORMED,
    "informed-learning": INFORMED,
}
STOP_AT_CALL = {"informed-learning": 500}
DATA = np.array([1.5, np.nan, 0.5])
# Each is extended so that it has several volumes, of which the last is not full.
LENGTHS = (8, 16, 20, 22)


def solve(name, c, u):
    """The square has several peaks to climb, and the rippled ridge needs the corrected move."""
    if name == "informed-corrected":
        return np.nan_to_num(DATA) + 300 * (u[::2] - 1 + 0.003 * np.sin(500 * c))
    return c * u[..., ::2] ** (2 if name == "informed-climbing" else 1)


def problem(name, calls=None, stop_at=None):
    counter = itertools.count(1)

    def forward(p):
        if next(counter) == stop_at:
            signal.raise_signal(signal.SIGUSR1)
        if calls is not None:
            calls.append(p["c"])
        return solve(name, p["c"], p["u"])

    priors = {
        "u": fes.GaussianField.from_kernel(np.linspace(0, 1, 5), "matern", length=0.5, mean=1.0),
        "c": stats.uniform(0.5, 1),
    }
    noise = fes.GaussianNoise(DATA, sd=0.3)
    return fes.Problem(priors, forward, noise)


def contents(run):
    arrays = {name: run.draws(name) for name in ("u", "c")}
    others = {"log_likelihood": run.log_likelihood(), "predictions": run.predictions()}
    return arrays | others | {"coefficients": run.coefficients("u")}


def hashes(run):
    return {name: hashlib.sha256(a.tobytes()).hexdigest() for name, a in contents(run).items()}


def assert_opens_whole(folder, expected):
    """Our reader and plain HDF5 find what the run held when it was stored."""
    run = fes.open_run(folder)
    assert hashes(run) == expected["sha256"]
    assert run.solver_calls == expected["solver_calls"]
    assert run.summary().to_dict()
    with h5py.File(folder / "chain.h5", locking=False) as chain:
        np.testing.assert_array_equal(chain["parameters/u"][...], run.draws("u"))


def store(folder):
    """Write the runs, and what they hold, to a new folder."""
    folder.mkdir()
    expected = {}
    for name, options in OPTIONS.items():
        for length in LENGTHS:
            stopping = problem(name, stop_at=STOP_AT_CALL.get(name))
            run = fes.sample(stopping, folder / name, iterations=length, progress=False, **options)
            if not run.finished:
                break
        shutil.rmtree(run.path / ".claim")
        expected[name] = {
            "options": options,
            "solver_calls": run.solver_calls,
            "sha256": hashes(run),
        }
    (folder / "expected.json").write_text(json.dumps(expected, indent=2) + "\n")


if __name__ == "__main__":
    store(Path(sys.argv[1]))
