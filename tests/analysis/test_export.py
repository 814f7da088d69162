import sys

import arviz
import meshio
import numpy as np
import pytest
import xarray
from click.testing import CliRunner
from scipy import stats

import fes_mpi as fes
from fes_mpi.analysis import streaming
from fes_mpi.analysis.export import export_netcdf
from fes_mpi.cli import main
from fes_mpi.core import memory
from support.small_runs import (
    DATA,
    ODD_RUNS,
    X,
    line_field,
    observed_line,
    odd_run,
    sample,
    without_data,
)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return sample(observed_line(), tmp_path_factory.mktemp("export") / "run")


def export(run, path, *options):
    arguments = ["export", *map(str, [run.path, path, *options])]
    return CliRunner().invoke(main, arguments, catch_exceptions=False)


def refusal(run, path, *options):
    result = export(run, path, *options)
    assert result.exit_code == 2
    return result.output


@pytest.mark.parametrize("chunk_values", [50, 500, 10**6])
def test_the_file_holds_the_run(run, tmp_path, monkeypatch, chunk_values):
    monkeypatch.setattr(streaming, "CHUNK_VALUES", chunk_values)
    with xarray.open_datatree(export_netcdf(run.stored, tmp_path / "run.nc")) as tree:
        for variable, expected in [
            (tree["posterior/a"], run.draws("a")),
            (tree["posterior/u"], run.draws("u")),
            (tree["posterior/u_coefficients"], run.coefficients("u")),
            (tree["predictions/data"], run.predictions()),
            (tree["sample_stats/total_log_likelihood"], run.log_likelihood()),
        ]:
            assert variable.dims[:2] == ("chain", "draw")
            np.testing.assert_array_equal(variable, expected.swapaxes(0, 1))
        np.testing.assert_array_equal(tree["observed_data/data"], DATA[~np.isnan(DATA)])
        np.testing.assert_array_equal(tree["constant_data/u_points"], X[:, None])
        rate = tree["sample_stats/acceptance_rate_stretch"].mean()
        assert float(rate) == pytest.approx(run.acceptance["stretch"])
        assert tree.attrs["solver_calls"] == run.solver_calls


def test_arviz_sees_the_same_in_memory_and_in_the_file(tmp_path):
    run = sample(observed_line(), tmp_path / "run")
    in_memory = run.to_arviz()
    assert export(run, tmp_path / "run.nc").exit_code == 0
    run.path.rename(tmp_path / "gone")
    from_file = arviz.from_netcdf(tmp_path / "run.nc")
    for group in ("posterior", "sample_stats", "observed_data", "posterior_predictive"):
        for name, variable in in_memory[group].data_vars.items():
            xarray.testing.assert_equal(variable, from_file[group][name])
    table = arviz.summary(from_file, round_to="none")
    assert table.loc["a", "mean"] == pytest.approx(float(in_memory["posterior"]["a"].mean()))


@pytest.mark.parametrize("kind", ODD_RUNS)
def test_odd_runs(tmp_path, kind):
    run = odd_run(kind, tmp_path / "run")
    opened = arviz.from_netcdf(export_netcdf(run.stored, tmp_path / "run.nc"))
    for data in (opened, run.to_arviz()):
        for name in run.names:
            thinned = kind == "thinned" and name == "u"
            variable = data["posterior_fields" if thinned else "posterior"][name]
            np.testing.assert_array_equal(variable, run.draws(name).swapaxes(0, 1))
            assert variable["draw"].values.tolist()[:2] in ([0], [0, 4 if thinned else 1])


COVARIANCE = 0.2 * np.eye(4) + 0.3
NOISES = {
    "sd": (fes.GaussianNoise(DATA, sd=[0.3, 9, 0.5, 2]), stats.norm),
    "covariance": (fes.GaussianNoise(DATA, covariance=COVARIANCE), stats.norm),
    "parameter": (fes.GaussianNoise(DATA, sd="s"), stats.norm),
    "student": (fes.StudentTNoise(DATA, 0.4, dof=2), stats.t(2)),
}


@pytest.mark.parametrize("kind", NOISES)
def test_the_posterior_predictive_has_the_noise_of_the_likelihood(tmp_path, kind):
    likelihood, expected = NOISES[kind]
    problem = observed_line(likelihood, s=stats.lognorm(1))
    data = sample(problem, tmp_path / "run", iterations=300).to_arviz()
    added = data["posterior_predictive"]["data"] - data["predictions"]["data"]
    noise = added.reindex(observation=range(4)).values
    assert np.isnan(noise[..., 1]).all()
    scale = {"s": data["posterior"]["s"].values.ravel()}
    white = likelihood.whiten(noise.reshape(-1, 4), scale)
    if kind == "student":
        white = noise[..., likelihood.observed] / 0.4
    assert stats.kstest(white.ravel(), expected.cdf).pvalue > 1e-4
    assert stats.kstest(noise[..., likelihood.observed].ravel(), expected.cdf).pvalue < 1e-4


def test_names_that_clash_get_an_underscore(tmp_path):
    problem = without_data(draw=stats.norm(), u=line_field(), u_coefficients=stats.norm())
    run = sample(problem, tmp_path / "run")
    with xarray.open_dataset(
        export_netcdf(run.stored, tmp_path / "a.nc"), group="posterior"
    ) as data:
        assert set(data.data_vars) == {"draw_", "u", "u_coefficients", "u_coefficients_"}
        np.testing.assert_array_equal(data["u_coefficients"], run.draws("u_coefficients").T)


@pytest.mark.parametrize("name", ["a b.nc", "a b.vtu"])
def test_a_file_is_replaced_only_on_request(run, tmp_path, name):
    path = tmp_path / name
    path.write_text("mine")
    assert "--overwrite" in refusal(run, path)
    assert path.read_text() == "mine"
    assert export(run, path, "--overwrite").exit_code == 0
    assert path.stat().st_size > 100
    assert list(tmp_path.iterdir()) == [path]


def test_a_failed_export_changes_nothing(tmp_path):
    for iterations in (10, 20, 30, 40):
        run = sample(observed_line(), tmp_path / "run", iterations=iterations)
    volume = min((run.path / "draws").glob("*.h5"))
    volume.write_bytes(bytes(volume.stat().st_size))
    path = tmp_path / "run.nc"
    path.write_text("mine")
    result = export(run, path, "--overwrite")
    assert (result.exit_code, volume.name in result.output) == (1, True)
    assert path.read_text() == "mine"
    assert sorted(tmp_path.iterdir()) == [run.path, path]


def test_fields_can_be_left_out(run, tmp_path):
    assert export(run, tmp_path / "run.nc", "--no-fields").exit_code == 0
    with xarray.open_dataset(tmp_path / "run.nc", group="posterior") as posterior:
        assert set(posterior.data_vars) == {"a", "u_coefficients"}


def test_a_run_too_large_to_load_is_refused(run, monkeypatch):
    monkeypatch.setattr(memory, "available_bytes", lambda: 1000)
    with pytest.raises(fes.InputError, match="NetCDF"):
        run.to_arviz()


def test_mean_and_sd_land_on_the_cells_of_a_grid(tmp_path):
    mean = 100 * np.arange(12.0).reshape(4, 3)
    grid = fes.GaussianField.on_grid((4, 3), "exponential", length=1, extent=(4, 3), mean=mean)
    run = sample(without_data(k=grid, u=line_field()), tmp_path / "run")
    path = tmp_path / "k.vtu"
    assert "--field" in refusal(run, path)
    assert "Did you mean 'k'" in refusal(run, path, "--field", "kk")
    assert export(run, path, "--field", "k").exit_code == 0
    mesh = meshio.read(path)
    i, j, _ = mesh.points[mesh.cells[0].data].mean(axis=1).astype(int).T
    draws = run.draws("k")
    np.testing.assert_allclose(mesh.cell_data["k_mean"][0], draws.mean(axis=(0, 1))[i, j])
    np.testing.assert_allclose(mesh.cell_data["k_sd"][0], draws.std(axis=(0, 1), ddof=1)[i, j])


def test_a_field_without_points_takes_a_mesh_file(tmp_path):
    run = sample(without_data(k=fes.GaussianField.from_covariance(np.eye(4))), tmp_path / "run")
    corners = [[0.0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0]]
    meshio.write_points_cells(tmp_path / "in.vtu", corners, [("triangle", [[0, 1, 2], [0, 2, 3]])])
    path = tmp_path / "k.vtk"
    assert "--mesh" in refusal(run, path)
    assert export(run, path, "--mesh", tmp_path / "in.vtu").exit_code == 0
    found = meshio.read(path).point_data["k_mean"].ravel()
    np.testing.assert_allclose(found, run.draws("k").mean(axis=(0, 1)))


def test_mistakes_name_their_remedy(run, tmp_path, monkeypatch):
    assert ".nc" in refusal(run, tmp_path / "run.xlsx")
    assert ".vtu" in refusal(run, tmp_path / "run.nc", "--field", "u")
    (tmp_path / "file").touch()
    assert "another folder" in refusal(run, tmp_path / "file" / "run.nc")
    monkeypatch.setitem(sys.modules, "h5netcdf", None)
    assert "[arviz]" in refusal(run, tmp_path / "run.nc")
