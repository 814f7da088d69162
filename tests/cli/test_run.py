"""`fes-mpi run`, `example` and the command itself, alone and under mpiexec."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import stats

import fes_mpi as fes
from fes_mpi import examples
from fes_mpi.config import load_config
from support.launch import run_python
from support.project import invoke, write_project


def fes_mpi(ranks, *arguments, **options):
    return run_python(ranks, "-m", "fes_mpi", *arguments, check=False, **options)


def test_a_config_gives_the_chain_of_the_same_python(tmp_path):
    config = write_project(tmp_path)
    result = fes_mpi(2, "run", "my project/run.toml", cwd=tmp_path)
    assert result.returncode == 0, result.stderr
    problem = fes.Problem(
        {"u": fes.GaussianField.brownian_motion([0.25, 0.5, 0.75, 1]), "c": stats.norm()},
        lambda p: [p["c"], p["c"], p["u"][-1]],
        fes.GaussianNoise([1.5, np.nan, 0.5], sd=1),
    )
    options = {"walkers": 12, "modes": 1, "warmup": 20, "iterations": 30, "seed": 1}
    expected = fes.sample(problem, tmp_path / "python", **options).draws("c")
    assert_array_equal(fes.open_run(config.parent / "out").draws("c"), expected)
    assert result.stdout.count("Finished 30 iterations") == 1
    assert f"c  mean {expected.mean():.5g}" in result.stdout
    assert "fes-mpi summary 'my project/out'" in result.stdout
    assert result.stderr.count("1 of 3 observations are empty or NaN") == 1


def test_options_override_the_config(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    config = write_project(tmp_path)
    for iterations in (0, 5, 8):
        result = invoke(
            "run", config, "--output", "here", "--warmup", 7, "--iterations", iterations
        )
        assert result.exit_code == 0, result.output
        run = fes.open_run(tmp_path / "here")
        assert (run.iterations, run.settings["warmup"]) == (iterations, 7)
    assert not (config.parent / "out").exists()


@pytest.mark.slow
def test_target_ess_finishes_early(tmp_path):
    config = write_project(tmp_path)
    result = invoke("run", config.parent, "--iterations", 100_000, "--target-ess", 100)
    assert result.exit_code == 0, result.output
    assert "(ESS " in result.stdout
    assert fes.open_run(config.parent / "out").iterations < 100_000


@pytest.mark.slow
def test_wall_time_stops_with_75_and_the_run_resumes(tmp_path):
    config = write_project(tmp_path)
    result = fes_mpi(2, "run", config, "--iterations", 10**6, "--wall-time", "0:01")
    assert result.returncode == 75, result.stderr
    assert "Finished" not in result.stdout
    assert invoke("run", config).exit_code == 0
    assert fes.open_run(config.parent / "out").finished


def test_a_warning_is_one_plain_line(tmp_path):
    config = write_project(tmp_path)
    config.write_text(config.read_text().replace("walkers = 12", "walkers = 4"))
    lines = invoke("run", config).stderr.splitlines()
    assert sum(line.startswith("Warning: 4 walkers are few") for line in lines) == 1
    assert not any("UserWarning" in line for line in lines)


@pytest.mark.parametrize(
    ("arguments", "sample", "message"),
    [
        ([], "thinn = 2", "sample: there is no key 'thinn'. Did you mean 'thin'?"),
        ([], "ranks_per_solver = 2", "does not divide the job's 3 ranks"),
        (["--iteration", "5"], "", "Did you mean"),
    ],
)
@pytest.mark.slow
def test_a_mistake_is_one_message_on_any_rank_count(tmp_path, arguments, sample, message):
    config = write_project(tmp_path, sample=sample)
    result = fes_mpi(3, "run", config, *arguments)
    assert result.returncode == 2
    assert result.stderr.count("Error:") == result.stderr.count(message) == 1
    assert "Traceback" not in result.stderr
    assert not (config.parent / "out").exists()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["run", "run.tml"], "no such file. Did you mean 'run.toml'?"),
        (["run", "run.toml", "--wall-time", "2h"], "'--wall-time': '2h' is no time limit"),
        (["run", "run.toml", "--iterations", "-1"], "'--iterations'"),
        (["run", "run.toml", "--target-ess", "nan"], "target_ess"),
        (["run", "run.toml", "--output", "model.py"], "is a file"),
        (["example", "advektion", "a"], "Did you mean 'advection'?"),
        (["example", "advection", "."], "nothing was written"),
        (["sumary"], "Did you mean 'summary'?"),
    ],
)
def test_bad_arguments_exit_with_2(tmp_path, monkeypatch, arguments, message):
    monkeypatch.chdir(write_project(tmp_path).parent)
    result = invoke(*arguments)
    assert (result.exit_code, result.stdout) == (2, "")
    assert message in result.stderr


def test_a_solver_that_always_fails_exits_with_1(tmp_path):
    config = write_project(tmp_path, "def solve(p): raise fes.SolverError('no licence')")
    result = invoke("run", config)
    assert result.exit_code == 1
    assert "no licence" in result.stderr


@pytest.mark.parametrize("code", ["crash()", "def solve(p): crash(); return [0, 0, 0]"])
@pytest.mark.slow
def test_a_bug_on_one_rank_shows_its_traceback_and_ends_all(tmp_path, code):
    crash = "def crash():\n    from mpi4py import MPI\n    1 / (1 - MPI.COMM_WORLD.rank)\n"
    result = fes_mpi(2, "run", write_project(tmp_path, crash + code), timeout=60)
    assert result.returncode == 1
    assert 'model.py", line' in result.stderr
    assert result.stderr.count("ZeroDivisionError") == 1


@pytest.mark.parametrize("name", examples.NAMES)
def test_each_example_is_written_with_a_batch_script(tmp_path, name):
    assert name in invoke("example").stdout.split()
    result = invoke("example", name, tmp_path / "a b")
    assert f"fes-mpi run '{tmp_path}/a b/run.toml'" in result.stdout
    assert (tmp_path / "a b" / "job.sbatch").is_file()
    assert load_config(tmp_path / "a b" / "run.toml").output == tmp_path / "a b" / "out"


WITHOUT_MPI = """
import sys
from fes_mpi.cli import main

config, run, example = sys.argv[1:]
for arguments in ["--version"], ["example", "darcy", example], ["summary", run], ["check", config]:
    assert not main(arguments, standalone_mode=False)
    assert "mpi4py.MPI" not in sys.modules, arguments
"""


@pytest.mark.slow
def test_only_run_and_doctor_start_mpi(tmp_path):
    config = write_project(tmp_path)
    invoke("run", config)
    result = run_python(0, "-c", WITHOUT_MPI, config, config.parent / "out", tmp_path / "example")
    assert result.stdout.startswith(f"fes-mpi, version {fes.__version__}\n")


def test_a_missing_mpi_library_says_what_to_install(tmp_path):
    result = fes_mpi(0, "run", write_project(tmp_path), MPI4PY_LIBMPI=str(tmp_path / "none.so"))
    assert result.returncode == 2
    assert "pip install mpich" in result.stderr
    assert "Traceback" not in result.stderr
