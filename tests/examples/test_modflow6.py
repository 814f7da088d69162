"""The MODFLOW 6 example, with the real program."""

import csv
import re

import numpy as np
import pytest

import fes_mpi as fes
from fes_mpi.config import load_config
from fes_mpi.model.evaluation import Evaluator
from support.launch import need, run_python
from support.project import invoke

FORECASTS = ("later_flow", "planned_head")
CELL = 100


@pytest.fixture
def config(tmp_path):
    need("mf6")
    assert invoke("example", "modflow6", tmp_path / "with a space").exit_code == 0
    return tmp_path / "with a space" / "run.toml"


def stated(config, name):
    """A true value, as the config's first lines give it."""
    return float(re.search(rf"{name} = (-?[\d.]*\d)", config.read_text())[1])


def truth(config):
    return np.loadtxt(config.with_name("model") / "k.txt").T, stated(config, "recharge")


def solve(config, k, recharge):
    """The predictions and the forecasts of one call."""
    problem = load_config(config).problem
    z = problem.space.to_coordinates({"k": k[np.newaxis], "recharge": np.array([recharge])})
    with Evaluator(problem) as evaluator:
        batch = evaluator(z)
    return batch.predictions[0], batch.forecasts[0]


def table(path):
    with path.open(newline="") as file:
        rows = list(csv.DictReader(file))
    return {name: np.array([row[name] for row in rows]) for name in rows[0]}


def residuals(config, predictions):
    """In units of the noise; and which data are fitted."""
    data = table(config.with_name("data.csv"))
    values, sd, weights = (data[name].astype(float) for name in ("value", "sd", "weight"))
    return (predictions - values) / sd, weights > 0


def test_the_truth_gives_the_data_and_the_stated_forecasts(config):
    predictions, forecasts = solve(config, *truth(config))
    misses, fitted = residuals(config, predictions)
    # The root mean square of 37 standard normals has a standard error of 0.12.
    assert np.sqrt(np.mean(misses[fitted] ** 2)) == pytest.approx(1, abs=3 * 0.12)
    assert misses[~fitted] == pytest.approx([-20], abs=3)
    assert forecasts == pytest.approx([stated(config, name) for name in FORECASTS], rel=1e-3)
    # The river gets the recharge that the well leaves.
    assert -predictions[-2:].sum() == pytest.approx(stated(config, "recharge") * 3000**2 - 600)


def test_the_field_and_the_wells_have_the_same_axes(config):
    places = re.findall(r"h\d+ HEAD 1 (\d+) (\d+)", (config.parent / "model/heads.obs").read_text())
    data = table(config.with_name("data.csv"))
    listed = np.c_[data["y"], data["x"]].astype(float)[data["kind"] == "head"]
    np.testing.assert_array_equal(listed, CELL * (np.array(places, float) - 0.5))

    # A wall at one x stands across the flow to the river, and dams it.
    k = np.full((30, 30), 10.0)
    k[15] = 0.5
    (across, _), (along, _) = (solve(config, each, 3e-4) for each in (k, k.T))
    assert across[0] > along[0] + 1


def test_a_call_that_does_not_converge_is_a_failure(config):
    closure = config.parent / "model/valley.ims"
    closure.write_text(closure.read_text().replace("OUTER_MAXIMUM 50", "OUTER_MAXIMUM 2"))
    k, recharge = truth(config)
    with pytest.raises(fes.SolverError, match="convergence failure"):
        load_config(config).problem.solver({"k": k, "recharge": recharge})


@pytest.mark.slow
def test_300_calls_give_realisations_that_fit(config):
    run_python(2, "-m", "fes_mpi", "run", config, timeout=280)
    run = fes.open_run(config.with_name("out"))
    assert run.calls_made <= 300
    assert run.approximation.source == "realisations"
    k, recharge = run.draws("k").reshape(-1, 30, 30), run.draws("recharge").ravel()
    predictions = run.predictions().reshape(len(k), -1)
    forecasts = np.column_stack([run.forecast(name).ravel() for name in FORECASTS])
    outputs = np.hstack([predictions, forecasts])
    assert len(np.unique(recharge)) >= 50
    assert np.isfinite(outputs).all()
    for at in (0, len(k) // 2, -1):
        again = np.concatenate(solve(config, k[at], recharge[at]))
        np.testing.assert_allclose(outputs[at], again, rtol=1e-6)
    misses, fitted = residuals(config, predictions)
    assert np.median(np.sqrt(np.mean(misses[:, fitted] ** 2, axis=1))) < 1.5

    paths = [config.with_name(f"post.{kind}.csv") for kind in ("par", "obs")]
    for path in paths:
        assert invoke("export", run.path, path).exit_code == 0
    parameters, exported = map(table, paths)
    assert len(parameters["recharge"]) >= 50
    # Each row of outputs is that of the draw in the same row of parameters.
    rows = np.abs(parameters["recharge"].astype(float)[:, None] - recharge).argmin(axis=1)
    found = np.column_stack([exported[name] for name in (*run.observations.names, *FORECASTS)])
    np.testing.assert_allclose(found.astype(float), outputs[rows], rtol=1e-6)
