"""The command and the analysis of a run, as the first release documents them."""

import contextlib
import io
import json
import runpy
from unittest import mock

import meshio
import numpy as np
import pytest
import xarray

import fes_mpi as fes
from fes_mpi.analysis.autocorrelation import integrated_time
from support.launch import run_python

MODEL = """
import os

def solve(p):
    if "RELEASED_BUG" in os.environ:
        raise KeyError("a bug")
    return p["c"] * p["u"][::2]
"""
CONFIG = """
[parameters.u]
field = "on_grid"
shape = [5]
kernel = "matern"
length = 0.5
[parameters.v]
field = "brownian_motion"
times = [1, 2, 3]
[parameters.c]
distribution = "uniform"
loc = 0.5
[forward]
function = "commanded_model.py:solve"
[likelihood]
data = [1.5, nan, 0.5]
sd = 0.5
[sample]
method = "informed"
walkers = 10
modes = 1
warmup = 5000
field_thin = 2
seed = 1
"""
SHORT = ("--warmup", 40, "--iterations", 30)
ESTIMATE = {"mean", "sd", "quantiles", "mcse", "iat_draws", "iat_calls", "ess", "ess_per_call"}
ESTIMATE |= {"r_hat", "reliable", "drifting", "walkers_disagree"}
ESTIMATE |= {"iat_calls_at_least", "draws_needed"}


def command(*arguments, code=0):
    """Run `python -m fes_mpi` in this process, which saves its imports, and give its stdout."""
    with (
        mock.patch("sys.argv", ["fes-mpi", *map(str, arguments)]),
        contextlib.redirect_stdout(io.StringIO()) as stdout,
        pytest.raises(SystemExit) as ending,
    ):
        runpy.run_module("fes_mpi", run_name="__main__")
    assert (ending.value.code or 0) == code
    return stdout.getvalue()


@pytest.fixture(scope="module")
def case(tmp_path_factory):
    folder = tmp_path_factory.mktemp("case")
    (folder / "commanded_model.py").write_text(MODEL)
    (folder / "run.toml").write_text(CONFIG)
    return folder


@pytest.fixture(scope="module")
def out(case):
    assert "c" in command("run", case / "run.toml", *SHORT).split()
    return case / "out"


def test_the_version_and_help():
    assert fes.__version__ in command("--version")
    for name in ("example", "check", "run", "summary", "plot", "export", "doctor"):
        assert name in command("--help")
        assert name in command(name, "--help")


def test_example(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert {"advection", "langevin", "darcy"} <= set(command("example").split())
    command("example", "advection", "case")
    command("example", "darcy")
    for folder in ("case", "darcy"):
        assert {"run.toml", "job.sbatch"} <= {path.name for path in (tmp_path / folder).iterdir()}


def test_check(case, tmp_path):
    assert command("check", case, "--draws", 2, "--output", tmp_path / "new", *SHORT)
    assert not (tmp_path / "new").exists()
    command("check", tmp_path / "absent.toml", code=2)


def test_run_stops_and_resumes_on_other_ranks(case, out, tmp_path):
    arguments = ("run", case, "--output", tmp_path, "--warmup", 40, "--target-ess", 10**6)
    command(*arguments, "--wall-time", "0:01", "--iterations", 10**6, code=75)
    more = max(30, fes.open_run(tmp_path).iterations + 1)
    run_python(2, "-m", "fes_mpi", *arguments, "--wall-time", "1:30:00", "--iterations", more)
    run = fes.open_run(tmp_path)
    assert (run.finished, run.iterations, run.settings["warmup"]) == (True, more, 40)
    np.testing.assert_array_equal(run.draws("c")[:30], fes.open_run(out).draws("c"))


def test_an_exception_in_the_solver_exits_with_1(case, tmp_path):
    arguments = ("-m", "fes_mpi", "run", case, "--output", tmp_path)
    failed = run_python(0, *arguments, check=False, RELEASED_BUG="1")
    assert failed.returncode == 1
    assert "KeyError" in failed.stderr


def test_doctor(tmp_path):
    assert "HDF5" in command("doctor", "--output", tmp_path)


def test_the_summary_in_python(out):
    run = fes.open_run(out)
    summary = run.summary()
    assert command("summary", out).strip() == str(summary).strip()
    assert summary.scalars["c"].mean == pytest.approx(run.draws("c").mean())
    assert summary.coefficients["u"][0].mean == pytest.approx(run.coefficients("u")[..., 0].mean())
    assert summary.log_likelihood.mean == pytest.approx(run.log_likelihood().mean())
    np.testing.assert_allclose(summary.fields["u"].mean, run.draws("u").mean(axis=(0, 1)))
    np.testing.assert_allclose(summary.fields["u"].sd, run.draws("u").std(axis=(0, 1)), rtol=0.01)
    assert summary.verdict.status in ("too short", "not converged")
    assert "the data inform" in str(summary.informed)


def test_the_summary_as_json(out):
    run = fes.open_run(out)
    summary, plain = run.summary(), json.loads(command("summary", out, "--json"))
    assert plain == summary.to_dict()
    facts = {"method": "informed", "walkers": 10, "draws": 30, "thin": 1, "iterations": 30}
    facts |= {"warmup_iterations": 40, "finished": True, "ranks": 1, "writer": run.writer}
    facts |= {"solver_calls": run.solver_calls, "warmup_calls": run.warmup_calls}
    assert (facts | {"modes": 1, "omega": run.omega}).items() <= plain["run"].items()
    assert (plain["observations"], plain["missing_observations"]) == (3, [1])
    assert (plain["acceptance"], plain["failures"]) == (run.acceptance, {})
    assert {"solver", "waiting", "output", "sampler"} <= set(plain["time_shares"])
    assert len(plain["scalars"]["c"]["quantiles"]) == 5
    assert plain["scalars"]["c"]["mcse"] is None
    assert np.isnan(summary.scalars["c"].mcse)

    others = {"run", "scalars", "coefficients", "log_likelihood", "fields", "acceptance"}
    others |= {"failures", "time_shares", "stuck_walkers", "missing_observations"}
    others |= {"observations", "notes", "informed", "verdict"}
    learned = {"directions", "components", "fes_share", "small_modes", "warnings"}
    for keys, table, attributes in [
        (others, plain, summary),
        (set(facts), plain["run"], summary.run),
        (ESTIMATE, plain["scalars"]["c"], summary.scalars["c"]),
        (ESTIMATE, plain["coefficients"]["u"][0], summary.coefficients["u"][0]),
        (ESTIMATE, plain["log_likelihood"], summary.log_likelihood),
        ({"mean", "sd"}, plain["fields"]["u"], summary.fields["u"]),
        ({"status", "text", "warnings", "advice"}, plain["verdict"], summary.verdict),
        (learned, plain["informed"], summary.informed),
    ]:
        assert keys <= set(table)
        assert all(hasattr(attributes, key) for key in keys)


@pytest.mark.parametrize("options", [{}, {"estimator": "walkers"}, {"estimator": "ensemble"}])
def test_independent_draws_have_an_integrated_time_of_one(options):
    draws = np.random.default_rng(0).standard_normal((2000, 10))
    time = integrated_time(draws, **options)
    assert time.reliable
    assert abs(time.tau - 1) < 4 * time.error
    repeated = integrated_time(np.repeat(draws, 5, axis=0), **options)
    assert repeated.tau - 1 > 4 * repeated.error


def test_plot(out, tmp_path):
    command("plot", out, "--output", tmp_path)
    names = ["traces", "autocorrelation", "corner", "field-u", "predictive", "directions-u"]
    for name in names:
        assert (tmp_path / f"{name}.png").read_bytes().startswith(b"\x89PNG")


def test_export_to_netcdf(out, tmp_path):
    run, path = fes.open_run(out), tmp_path / "run.nc"
    command("export", out, path)
    with xarray.open_datatree(path) as tree:
        for data in (tree, run.to_arviz()):
            np.testing.assert_array_equal(data["posterior"]["c"], run.draws("c").T)
            assert data["posterior"]["u_coefficients"].dims == ("chain", "draw", "u_mode")
            assert data["posterior_fields"]["u"].dims == ("chain", "draw", "u_dim_0")
            for group in ("predictions", "posterior_predictive"):
                assert data[group]["data"].dims == ("chain", "draw", "observation")
            np.testing.assert_array_equal(data["observed_data"]["data"], [1.5, 0.5])
            statistics = data["sample_stats"]
            np.testing.assert_array_equal(
                statistics["total_log_likelihood"], run.log_likelihood().T
            )
            assert statistics["acceptance_rate_jump"].dims == ("chain",)
            assert data["constant_data"]["u_points"].dims == ("u_dim_0", "u_axis")
    command("export", out, path, code=2)
    command("export", out, path, "--overwrite", "--no-fields")
    with xarray.open_datatree(path) as tree:
        assert "posterior_fields" not in tree
        assert "u_coefficients" in tree["posterior"]


def test_export_to_paraview(out, tmp_path):
    fields = fes.open_run(out).summary().fields
    command("export", out, tmp_path / "u.vtu", "--field", "u")
    np.testing.assert_allclose(meshio.read(tmp_path / "u.vtu").cell_data["u_sd"][0], fields["u"].sd)
    ring = meshio.Mesh(np.eye(3), {"line": [[0, 1], [1, 2], [2, 0]]})
    meshio.write(tmp_path / "ring.vtu", ring)
    for at, part in [("nodes", "point_data"), ("cells", "cell_data")]:
        path = tmp_path / f"{at}.vtu"
        command("export", out, path, "--field", "v", "--mesh", tmp_path / "ring.vtu", "--at", at)
        means = getattr(meshio.read(path), part)["v_mean"]
        np.testing.assert_allclose(np.ravel(means), fields["v"].mean)
