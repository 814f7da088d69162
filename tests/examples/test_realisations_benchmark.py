"""The solvers of the benchmark of small budgets are right, and so are its measures and tables."""

import json
import sys

import numpy as np
import pytest
from click.testing import CliRunner

import fes_mpi as fes
from fes_mpi.examples import pumping
from support.launch import TESTS

sys.path.append(str(TESTS.parent / "scripts"))

from benchmarks import judging, stated_errors
from benchmarks.judging import Draws
from benchmarks.realisations import cases, command, eddies, gravity, linear


@pytest.fixture(scope="module")
def small():
    """A linear case, with its matrix and its posterior by the textbook's formula."""
    case = linear.case([linear.Group(5, 8.0), linear.Group(95, 1.0)])
    matrix, data = case.problem.solver.left @ case.problem.solver.right, case.problem.data
    seen = matrix[: len(data)]
    covariance = np.linalg.inv(np.eye(100) + seen.T @ seen)
    return case, matrix, covariance @ seen.T @ data, covariance


def test_the_closed_form_is_the_textbooks(small):
    case, matrix, mean, covariance = small
    parameters, outputs = case.problem.solver.posterior(case.problem.data)
    np.testing.assert_allclose(parameters, [mean, np.sqrt(covariance.diagonal())], atol=1e-8)
    sds = np.sqrt((matrix @ covariance @ matrix.T).diagonal())
    np.testing.assert_allclose(outputs, [matrix @ mean, sds], atol=1e-8)


def test_exact_draws_are_judged_right_and_collapsed_ones_are_not(small):
    case, _, mean, covariance = small
    x = np.random.default_rng(0).multivariate_normal(mean, covariance, 2000)
    right = cases.judged(case, Draws.of_arrays({"x": x}))
    assert max(right[key] for key in ("mean", "informed_mean", "sd", "output")) < 0.12
    assert 0.85 < right["narrowest"] < right["widest"] < 1.15
    assert right["misfit"] == pytest.approx(1, abs=0.3)
    collapsed = cases.judged(case, Draws.of_arrays({"x": mean + (x - mean) / 4}))
    assert collapsed["z"] == pytest.approx(4 * right["z"], rel=0.05)
    assert collapsed["output_width"] == pytest.approx(right["output_width"] / 4)


def test_a_runs_draws_are_read_whole_though_its_field_is_thinned(tmp_path):
    problem = pumping.problem(cells=4)
    options = {"walkers": 8, "warmup": 2, "iterations": 6, "field_thin": 2, "progress": False}
    run = fes.sample(problem, tmp_path / "run", method="pcn", seed=1, **options)
    draws = Draws.of_run(run, predictions=True)
    stored = [each["predictions"] for each in draws.spread(10)]
    np.testing.assert_allclose(judging.solved(problem, draws, 10), stored, atol=1e-12)
    field = run.draws("log_conductivity").reshape(-1, 16)
    expected = field.mean(axis=0), field.std(axis=0, ddof=1)
    np.testing.assert_allclose(draws.moments(["log_conductivity"]), expected, atol=1e-12)


@pytest.mark.parametrize("name", ["gravity", "eddies", "dense-1e4", "sparse-1e4", "scales"])
def test_the_truth_fits_and_prior_draws_do_not(name):
    problem, truth = cases.CASES[name].make()
    assert problem.space.size >= 4000
    alone = Draws.of_arrays({key: each[None] for key, each in truth.items()})
    assert judging.misfit(problem, alone) == pytest.approx(1, abs=0.35)
    z = np.random.default_rng(0).standard_normal((9, problem.space.size))
    assert 4 < judging.misfit(problem, Draws.of_arrays(problem.space.to_physical(z))) < 45


def test_a_thin_flat_basin_attracts_as_a_rectangular_sheet():
    depth = 1e-3
    found = gravity.outputs({"log_depth": np.full((64, 64), np.log(depth))})
    half, height = gravity.SIDE / 2, gravity.HEIGHT
    solid_angle = 4 * np.arcsin(half**2 / (half**2 + height**2))
    sheet = 1e5 * 6.674e-11 * gravity.CONTRAST * 1e3 * depth * solid_angle
    np.testing.assert_allclose(found[-3:], [gravity.SIDE**2 * depth, depth, sheet], rtol=0.01)


def test_the_eddies_operators_are_the_equations():
    q = np.pad(np.random.default_rng(0).normal(size=(64, 64)), 1)
    psi, inner = eddies.stream_function(q), np.s_[1:-1, 1:-1]
    curvature = np.diff(psi, 2, axis=0)[:, 1:-1] + np.diff(psi, 2, axis=1)[1:-1]
    found = curvature / eddies.SPACING**2 - psi[inner] / eddies.RADIUS**2
    np.testing.assert_allclose(found, q[inner], atol=1e-9)
    for conserved in (psi, q):
        assert np.sum(conserved[inner] * eddies.jacobian(psi, q)) == pytest.approx(0, abs=1e-8)
    np.testing.assert_allclose(eddies.jacobian(*np.indices(q.shape) * eddies.SPACING), 1)


def keep(folder, name, **result):
    folder.mkdir(parents=True, exist_ok=True)
    (folder / f"{name}.json").write_text(json.dumps(result))


def test_the_tables_show_es_mda_at_its_best_size_and_freyberg_against_its_long_run(tmp_path):
    keep(tmp_path / "eddies/400", "esmda-50-1", misfit=1.1, z=2.5)
    keep(tmp_path / "eddies/400", "esmda-400-1", misfit=3.0, z=1.0)
    for calls, seed, sd in ((300, 1, 40), (300, 2, 60), (3000, 503, 50)):
        sds = {f"sd_{name}": sd for name in command.freyberg.FORECASTS}
        keep(tmp_path / f"freyberg/{calls}", f"informed-{seed}", phi=30, **sds)
    shown = CliRunner().invoke(command.main, ["--only", "table", "--output", str(tmp_path)]).output
    assert "| eddies | ES-MDA, 50 members | 1.1 | 2.5 |" in shown
    assert "| 300 | 30 | 1 [0.8, 1.2] of 50 |" in shown


def test_calibration_counts_the_answers_of_all_folders_that_have_both_errors(tmp_path):
    keep(tmp_path / "a/x/400", "informed-1", mean=0.2, stated_mean=0.05)
    keep(tmp_path / "a/x/400", "informed-2", mean=0.2, stated_mean=None)
    keep(tmp_path / "b/y/500", "informed-1", mean=0.2, stated_mean=0.35)
    keep(tmp_path / "b/z/500", "informed-1", stated_mean=0.3)
    shown = stated_errors.report([tmp_path / "a", tmp_path / "b"])
    assert shown.endswith("| `mean_error` | 2 | 50% | 1 |")


@pytest.mark.parametrize("arguments", [["freyberg"], ["--reference-only"]])
def test_freyberg_needs_its_folder(tmp_path, arguments):
    result = CliRunner().invoke(command.main, [*arguments, "--output", str(tmp_path)])
    assert result.exit_code == 2
    assert "--freyberg FOLDER" in result.output
