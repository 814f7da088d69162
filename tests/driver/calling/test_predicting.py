"""`predict` keeps each call, and shares a slow solver's out. Run as a script, this is its job."""

import json
import sys
from pathlib import Path

import numpy as np
import pytest

import fes_mpi as fes
from support import toy
from support.launch import run_python
from support.paid import SHARED, Paid

DRAWS = 30


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return toy.sample(tmp_path_factory.mktemp("run"))


def predict(run, home, **troubles):
    solver = Paid(home, **troubles)
    return fes.predict(run, solver, Path(home, "out"), draws=DRAWS, accept_changes=True)


def assert_complete(run, home):
    found = fes.open_prediction(home / "out")
    drawn = {name: run.draws(name)[found.draw, found.walker] for name in "auv"}
    np.testing.assert_array_equal(found.forecast("output"), toy.forward(drawn))
    assert {path.suffix for path in (home / "out" / "calls").iterdir()} == {".h5"}


@pytest.mark.slow
def test_kill_9_and_a_torn_end_cost_one_call_each(run, tmp_path):
    troubles = json.dumps({"stop": "SIGKILL", "stop_at": 11})
    assert run_python(0, __file__, run.path, tmp_path, troubles, check=False).returncode
    assert len(fes.open_prediction(tmp_path / "out").answers) == 10
    (page,) = (tmp_path / "out" / "calls").iterdir()
    page.write_bytes(page.read_bytes()[:-5])
    predict(run, tmp_path)
    assert Paid(tmp_path).calls == DRAWS + 1
    assert_complete(run, tmp_path)


@pytest.mark.slow
@pytest.mark.each_mpi
def test_idle_ranks_take_a_slow_ranks_calls(run, tmp_path):
    run_python(3, __file__, run.path, tmp_path, json.dumps({"nap": 2 * SHARED, "slow": 1}))
    solver = Paid(tmp_path)
    assert solver.calls == DRAWS and solver.by_worker()[1] < DRAWS / 3
    assert_complete(run, tmp_path)


if __name__ == "__main__":
    predict(*sys.argv[1:3], **json.loads(sys.argv[3]))
