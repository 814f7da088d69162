"""Describing a coarse solver, and calling it: in Python, in a config and in a check."""

import numpy as np
import pytest
from scipy import stats

import fes_mpi as fes
from fes_mpi.config import load_config
from fes_mpi.examples import pumping
from fes_mpi.model.coarse_evaluation import CoarseEvaluator
from fes_mpi.model.evaluation import Evaluator
from fes_mpi.solvers.base import SolverContext
from support import coarse, project, toy
from support.programs import shell_script
from support.umbridge_server import serving

SHORT = {"warmup": 2, "iterations": 2}


def restricted(field, grid, values):
    problem = fes.Problem({"k": field}, log_likelihood=len, coarse=len, coarse_grids={"k": grid})
    return problem.coarse.restricted({"k": np.array([values], dtype=float)})["k"][0]


def test_a_shape_averages_over_cells_that_need_not_nest():
    field = fes.GaussianField.on_grid((3, 4), "matern", length=0.3)
    values = np.add.outer([0, 30, 90], np.arange(4))
    np.testing.assert_allclose(restricted(field, (2, 2), values), [[10.5, 12.5], [70.5, 72.5]])
    np.testing.assert_array_equal(restricted(field, [3, 4], values), values)


def test_points_take_the_weighted_mean_of_their_values_or_else_the_nearest():
    field = fes.GaussianField.from_kernel([0, 1, 2, 10], "matern", length=1, weights=[1, 3, 0, 1])
    found = restricted(field, [0.4, 2.1, 6.5, 9.0], [4, 8, 100, 7])
    np.testing.assert_allclose(found, [7, 100, 7, 7])


def test_a_function_gets_one_field():
    field = fes.GaussianField.on_grid(4, "matern", length=0.3)
    assert restricted(field, lambda values: values[::2], [1, 2, 3, 4]).tolist() == [1, 3]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"coarse": "model.py"}, "must be callable"),
        ({"coarse": None}, "coarse_cost describes a coarse solver"),
        ({"coarse_cost": 20}, "between 0 and 1"),
        ({"coarse_cost": float("nan")}, "between 0 and 1"),
        ({"coarse_grids": (3,)}, "must be a dict"),
        ({"coarse_grids": {"uu": 3}}, "no parameter"),
        ({"coarse_grids": {"a": 3}}, "one number"),
        ({"coarse_grids": {"u": (3, 3)}}, "as many axes"),
        ({"coarse_grids": {"u": 0}}, "coarse grid of u"),
        ({"coarse_grids": {"u": [0.1, 0.2]}}, "its prior has none"),
    ],
)
def test_bad_input_is_refused(options, message):
    with pytest.raises(fes.InputError, match=message):
        coarse.problem(**options)


def answers(problem):
    with CoarseEvaluator(problem, SolverContext()) as evaluator:
        return evaluator(np.ones((2, problem.space.size)))


@pytest.mark.parametrize(
    "answer", [[1, 2], [1, 2, 3], {"y": 2, "x": 1}, {"flow": 0, "y": 2, "x": 1}]
)
def test_it_may_return_the_forecasts_or_not(answer):
    noise = fes.GaussianNoise({"x": 0.0, "y": 0.0}, sd=1)
    problem = fes.Problem(
        {"a": stats.norm()}, len, noise, forecasts=["flow"], coarse=lambda _: answer
    )
    found = answers(problem)
    assert (found.predictions.tolist(), found.widths) == ([[1, 2]] * 2, (2, 0))


def test_other_predictions_are_blamed_on_it(tmp_path):
    with pytest.raises(fes.InputError, match="coarse solver"):
        answers(coarse.problem(lambda p: p["v"]))
    own = fes.Problem(toy.priors(), toy.forward, lambda y, _: -y @ y, coarse=lambda p: p["v"])
    with pytest.raises(fes.InputError, match="coarse solver returned 3 predictions"):
        toy.sample(tmp_path, own)


def test_the_counts_are_those_of_the_calls_and_an_object_is_set_up_once(tmp_path):
    class Counting:
        def __init__(self):
            self.events, self.calls = [], 0

        def setup(self, context):
            self.events.append(context.failure_folder.name)

        def __call__(self, p):
            self.calls += 1
            return toy.forward(p)

        def close(self):
            self.events.append("closed")

    fine, cheap = Counting(), Counting()
    run = toy.sample(tmp_path, coarse.problem(cheap, fine, vectorized=False))
    assert (run.solver_calls + 1, run.coarse_calls) == (fine.calls, cheap.calls)  # one is repeated
    assert (fine.events, cheap.events) == (["failures", "closed"], ["coarse", "closed"])
    assert f"{cheap.calls:,}" in str(run.summary())


def test_a_resume_needs_a_coarse_solver_if_the_run_had_one(tmp_path):
    toy.sample(tmp_path, coarse.problem(), **SHORT)
    with pytest.raises(fes.InputError, match=r"coarse_cost was 0\.05, is now None"):
        toy.sample(tmp_path, **SHORT)


def test_a_um_bridge_model_serves(tmp_path):
    def fine(p):
        (k1, k2, k3), c = p["k"], p["c"]
        return np.array([k1 + c, k2 * c, k3 - k1 * k2])

    priors = {"k": fes.GaussianField.from_covariance(np.eye(3)), "c": stats.norm()}
    with serving() as (url, _):
        solver = fes.UMBridgeSolver(url, model="toy")
        problem = fes.Problem(priors, fine, fes.GaussianNoise([0, 0, 0], sd=1), coarse=solver)
        run = toy.sample(tmp_path, problem, **SHORT)
    assert run.coarse_calls
    assert not run.stored.progress.coarse_failures


def configured(folder, table):
    config = project.write_project(folder, "def thin(u):\n    return u[-1:]\n")
    config.write_text(f"{config.read_text()}\n[coarse]\n{table}")
    return config


def test_a_program_in_a_config_gets_its_grid_and_predict_leaves_it_alone(tmp_path):
    log = tmp_path / "sizes.txt"
    (command,) = shell_script(
        tmp_path / "coarse.sh", f"wc -l < u.txt >> {log}; cat c.txt u.txt > output.txt"
    )
    config = configured(tmp_path, f'command = ["{command}"]\ncost = 0.2\ngrids = {{ u = [2] }}')
    assert "noise sds off" in " ".join(project.invoke("check", config).output.split())
    assert project.invoke("run", config, "--warmup", 1, "--iterations", 1).exit_code == 0
    sizes, folder = log.read_text().split(), config.parent / "out"
    assert sizes == ["2"] * (5 + fes.open_run(folder).coarse_calls)
    done = project.invoke("predict", folder, config, "--output", tmp_path / "predicted")
    assert (done.exit_code, log.read_text().split()) == (0, sizes)


@pytest.mark.parametrize(
    ("grid", "expected"), [("[0.25, 1.0]", None), ('{ function = "model.py:thin" }', [4])]
)
def test_a_config_has_every_kind_of_grid(tmp_path, grid, expected):
    table = f'function = "model.py:solve"\ncoarse_cost = 0.2\ngrids = {{ u = {grid} }}'
    problem = load_config(configured(tmp_path, table)).problem
    found = problem.coarse.restricted({"u": np.array([[1.0, 1, 4, 4]])})["u"][0]
    assert (problem.coarse.cost, found.tolist()) == (0.2, expected or [1, 4])


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("cots = 0.1", "Did you mean 'cost'"),
        ("cost = 3", "between 0 and 1"),
        ("vectorized = true", "for both"),
    ],
)
def test_a_config_names_its_mistakes(tmp_path, line, message):
    with pytest.raises(fes.InputError, match=message):
        load_config(configured(tmp_path, f'function = "model.py:solve"\n{line}'))


def test_a_check_tells_of_failures():
    (warning,) = fes.check(coarse.problem(coarse.failing), draws=6).warnings
    assert "The coarse solver failed in" in warning


@pytest.mark.parametrize("options", [{"coarse_cells": 12}, {"substeps": 4, "coarse_cost": 0.3}])
def test_the_pumping_example_has_coarse_solvers_that_are_near_its_own(options):
    problem = pumping.problem(np.zeros(360), **options)
    fine = Evaluator(problem)(np.zeros((1, problem.space.size))).predictions
    cheap = CoarseEvaluator(problem, SolverContext())(np.zeros((1, problem.space.size))).predictions
    assert 0 < np.linalg.norm(cheap - fine) < 0.1 * np.linalg.norm(fine)
