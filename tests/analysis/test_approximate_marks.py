"""Whatever shows approximate draws says that they are."""

import csv

import meshio
import numpy as np
import pytest
import xarray

import fes_mpi as fes
from support import toy
from support.project import invoke


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    field = fes.GaussianField.from_kernel(toy.POINTS, "exponential", length=0.5, mean=1.0)
    options = {"method": "informed", "walkers": 20, "max_calls": 300, "seed": 1, "progress": False}
    return fes.sample(toy.problem(sd=0.15, u=field), tmp_path_factory.mktemp("run"), **options)


def export(run, path, *options):
    assert run.approximation.label in invoke("export", run.path, path, *options).stderr
    return path


def rows(path):
    with path.open(encoding="utf-8-sig") as file:
        return list(csv.DictReader(file))


def test_the_summary(run):
    summary = run.summary()
    assert summary.to_dict()["approximation"] == vars(run.approximation)
    assert "(approximate)" in str(summary)
    assert not any(word in str(summary) for word in ("ESS", "R-hat", "Acceptance"))
    assert "approximate" in repr(run)


@pytest.mark.slow
def test_every_picture(run):
    figures = run.plot(["a", "u"])
    assert len(figures) > 5
    assert "autocorrelation" not in figures
    for figure in figures.values():
        assert run.approximation.label in " ".join(figure.get_supxlabel().split())


def test_netcdf(run, tmp_path):
    with xarray.open_datatree(export(run, tmp_path / "run.nc")) as tree:
        assert tree.attrs["status"] == tree["posterior"].attrs["status"] == "approximate"
        assert tree.attrs["approximate_mean_error"] == run.approximation.mean_error
        assert tree.attrs["approximate_output_error"] == run.approximation.output_error
        assert "log_likelihood" not in tree.children


def test_tables(run, tmp_path):
    table = rows(export(run, tmp_path / "draws.csv"))
    assert {row["approximate"] for row in table} == {"1"}
    np.testing.assert_array_equal([float(row["a"]) for row in table], run.draws("a").ravel())
    ensemble = rows(export(run, tmp_path / "run.par.csv", "--draws", 2))
    assert [row["real_name"] for row in ensemble] == ["approximate_0", "approximate_1"]


def test_a_mesh(run, tmp_path):
    mesh = meshio.read(export(run, tmp_path / "u.vtu", "--field", "u"))
    assert {*mesh.point_data, *mesh.cell_data} == {"u_mean_approximate", "u_sd_approximate"}


def test_the_best_draw_warns_and_is_the_solvers(run):
    with pytest.warns(UserWarning, match="draws are approximate.*that the solver computed"):
        best = run.best_draw()
    np.testing.assert_allclose(best.predictions, toy.forward(best.parameters))


def test_there_is_no_evidence(run):
    with pytest.raises(fes.InputError, match=r"approximate.*--max-calls"):
        run.evidence()
