import inspect
import os
import pty
import subprocess

import numpy as np
import pytest
from scipy import stats

import fes_mpi as fes
from fes_mpi.mcmc.settings import Settings
from support import toy
from support.launch import environment, python_on, run_python


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "fes_joint"}, "Did you mean 'fes-joint'"),
        ({"walkers": 5}, "need 6 .* at least 12 walkers"),
        ({"walkers": 0}, "walkers = 0"),
        ({"walkers": True}, "walkers = True"),
        ({"thin": 1.5}, "thin = 1.5"),
        ({"modes": "all"}, "or 'auto'"),
        ({"modes": "auto", "warmup": 5}, "warmup to 100"),
        ({"omega": 1.5}, "omega = 1.5"),
        ({"seed": -1}, "seed = -1"),
        ({"wall_time": "soon"}, "wall_time"),
        ({"warmup_calls": 10}, "applies to method 'informed'"),
        ({"method": "pcn", "walk_covariance": np.eye(2)}, "1 x 1"),
        ({"method": "pcn", "walk_covariance": -1.0}, "positive definite"),
        ({"ranks_per_solver": 2}, "does not divide"),
        ({"iterations": 10**15}, "output needs about .* thin"),
        ({"walkers": 10**12}, "of memory"),
        ({"start": [1, 2]}, "start must be"),
        ({"comm": 3}, "communicator"),
    ],
)
def test_a_bad_option_is_named_and_leaves_nothing_behind(tmp_path, options, message):
    with pytest.raises(fes.InputError, match=message):
        toy.sample(tmp_path / "run", **options)
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"parameters": {}}, "at least one"),
        ({"parameters": {"../x": stats.norm()}}, "cannot name a file"),
        ({"likelihood": None}, "it got forward"),
        ({"log_likelihood": abs}, "log_likelihood alone"),
        ({"forward": "solver.exe"}, "must be callable"),
        ({"likelihood": fes.GaussianNoise([1.0], sd="sigma")}, "'sigma', which is no scalar"),
        ({"forward": fes.CommandSolver(["true"]), "vectorized": True}, "Leave out vectorized"),
    ],
)
def test_a_bad_problem_is_named(arguments, message):
    good = {
        "parameters": {"x": stats.norm()},
        "forward": abs,
        "likelihood": toy.problem().likelihood,
    }
    with pytest.raises(fes.InputError, match=message):
        fes.Problem(**good | arguments)


def test_few_walkers_get_a_warning_that_stays_with_the_run(tmp_path):
    with pytest.warns(UserWarning, match="at least 12 walkers"):
        run = toy.sample(tmp_path, walkers=11)
    assert "at least 12 walkers" in run.stored.progress.notes[0]


def test_sample_and_configs_share_their_defaults():
    defaults = {name: field.default for name, field in Settings.model_fields.items()}
    parameters = list(inspect.signature(fes.sample).parameters.values())[2:]
    assert all(f"\n{name}\n" in fes.sample.__doc__ for name in defaults)
    assert {each.name: each.default for each in parameters} == defaults | {
        "start": None,
        "comm": None,
    }


def test_thinning_picks_from_the_same_chain(tmp_path):
    full = toy.sample(tmp_path / "full")
    thinned = toy.sample(tmp_path / "thinned", thin=4, field_thin=3, checkpoint_every=0)
    np.testing.assert_array_equal(thinned.draws("a"), full.draws("a")[3::4])
    np.testing.assert_array_equal(thinned.coefficients("u"), full.coefficients("u")[3::4])
    np.testing.assert_array_equal(thinned.draws("u"), full.draws("u")[3::12])
    np.testing.assert_array_equal(thinned.draws("a", start=2, stop=-1), thinned.draws("a")[2:-1])


def test_seeds_differ_and_a_missing_one_is_stored(tmp_path):
    first, second = (toy.sample(tmp_path / name, seed=None) for name in "ab")
    assert toy.digest(first) != toy.digest(second)
    longer = toy.sample(tmp_path / "a", seed=None, iterations=40)
    again = toy.sample(tmp_path / "c", seed=first.settings["seed"], iterations=40)
    assert toy.digest(longer) == toy.digest(again)


@pytest.mark.slow
def test_a_target_ess_ends_the_run_and_a_higher_one_extends_it(tmp_path):
    options = {"walkers": 32, "warmup": 200, "iterations": 10**6, "thin": 5}
    run = toy.sample(tmp_path, target_ess=300, **options)
    assert run.finished
    assert run.stored.progress.ess >= 300
    assert toy.sample(tmp_path, target_ess=300, **options).iterations == run.iterations < 10**5
    toy.sample(tmp_path / "cut", target_ess=300, **options | {"iterations": run.iterations})
    assert toy.digest(toy.sample(tmp_path / "cut", target_ess=300, **options)) == toy.digest(run)
    higher = 1.3 * run.stored.progress.ess
    assert toy.sample(tmp_path, target_ess=higher, **options).iterations > run.iterations


SHOWN = "import sys; from support import toy; toy.sample(sys.argv[1], progress=True)"


@pytest.mark.slow
def test_a_log_gets_plain_lines_from_rank_0_alone(tmp_path):
    log = run_python(2, "-c", SHOWN, tmp_path).stderr
    assert log.count("sampling 30/30, accepted: stretch") == 1
    assert "%|" not in log
    assert "at most" not in log


def test_the_time_left_is_a_bound_where_a_target_may_end_the_run(tmp_path):
    script = SHOWN.replace("progress=True", "progress=True, target_ess=1e6")
    assert "at most 00:00 left" in run_python(0, "-c", script, tmp_path).stderr


@pytest.mark.parametrize("ranks", [0, 2])
@pytest.mark.slow
def test_a_terminal_gets_a_bar(tmp_path, ranks):
    screen, terminal = pty.openpty()
    os.set_blocking(screen, False)
    command = python_on(ranks, "-c", SHOWN, tmp_path)
    streams = {"stdin": subprocess.DEVNULL, "stdout": terminal, "stderr": terminal}
    subprocess.run(command, env=environment(), timeout=120, check=True, **streams)
    shown = os.read(screen, 1 << 16).decode()
    os.close(terminal)
    os.close(screen)
    assert "sampling: 100%|" in shown
    assert "left, accepted: stretch" in shown


def test_a_missing_mpi_library_says_what_to_install(tmp_path):
    result = run_python(0, "-c", SHOWN, tmp_path, check=False, MPI4PY_LIBMPI="/no/such/libmpi.so")
    assert "pip install mpich" in result.stderr


def test_a_run_that_is_older_than_a_fixed_option_resumes_with_its_default(tmp_path, monkeypatch):
    with monkeypatch.context() as earlier:
        declared = Settings.options()
        del declared["order"]
        earlier.setattr(Settings, "options", lambda: declared)
        assert "order" not in toy.sample(tmp_path, iterations=5).settings
    assert toy.sample(tmp_path, iterations=9).iterations == 9
    with pytest.raises(fes.InputError, match="order was 'groups'"):
        toy.sample(tmp_path, order="sequential")
