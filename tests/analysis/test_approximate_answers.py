"""Answers of each source: what is stored, exported and said of them."""

import csv
import json
import math
from pathlib import Path

import numpy as np
import pytest
import xarray
from scipy import stats

import fes_mpi as fes
from fes_mpi.mcmc.approximation import Answer
from fes_mpi.model.batch import Batch
from support import toy
from support.approximating import WALKERS, run_with, sample, solved_at
from support.project import invoke

RELEASED = Path(__file__).parents[1] / "storage" / "format-2-optional" / "approximate"
NAMES = ["h1", "h2", "h3", "h4"]


def outputs(p):
    return dict(zip(NAMES, toy.forward(p), strict=True)) | {"flow": 2 * p["a"]}


def problem():
    noise = fes.GaussianNoise(toy.DATA, names=NAMES, weights=[1, 1, 1, 0])
    field = fes.GaussianField.from_kernel(toy.POINTS, "exponential", length=0.5, mean=1.0)
    return fes.Problem(toy.priors() | {"u": field}, outputs, noise, forecasts=["flow"])


@pytest.fixture(
    scope="module", params=[("realisations", 2), ("realisations", 31), ("surrogate", 17)], ids=str
)
def case(request, tmp_path_factory):
    source, count = request.param
    z = np.random.default_rng(0).standard_normal((count, problem().space.size))
    run = run_with(problem(), tmp_path_factory.mktemp("run"), source, z, field_thin=2)
    return run, solved_at(problem(), z)


def table(path):
    with path.open(encoding="utf-8-sig") as file:
        return list(csv.DictReader(file))


def test_the_draws_have_their_own_columns_and_forecasts(case, tmp_path):
    run, points = case
    shape = (3, WALKERS) if run.approximation.source == "surrogate" else (1, len(points))
    assert run.draws("a").shape == run.forecast("flow").shape == shape
    assert np.isfinite(run.predictions()).all()
    for name in ("draws.csv", "run.nc"):
        assert invoke("export", run.path, tmp_path / name, "--no-fields").exit_code == 0
    assert len(table(tmp_path / "draws.csv")) == math.prod(shape)
    with xarray.open_datatree(tmp_path / "run.nc") as tree:
        assert tree["forecasts"]["flow"].shape == shape[::-1]
        assert tree.attrs["approximate_output_error"] == 0.05
    assert run.to_arviz()["posterior"]["a"].shape == shape[::-1]
    assert invoke("export", run.path, tmp_path / "u.vtu", "--field", "u").exit_code == 0
    fes.predict(run, lambda p: [p["a"]], tmp_path / "again", progress=False)


@pytest.mark.slow
def test_the_pictures(case):
    assert len(case[0].plot()) > 5


def test_the_fit_is_the_solvers_beside_the_priors(case):
    run, points = case
    found = json.loads(invoke("summary", run.path, "--json").stdout)
    from_prior = run.stored.state("logbook")["prior_predictions"]
    for key, predictions in (("misfit", points.predictions), ("prior_misfit", from_prior)):
        squares = np.square(predictions - toy.DATA)[:, :3].mean(axis=1)
        assert found["fit"][key] == pytest.approx(np.sqrt(np.median(squares)))
    assert (found["fit"]["points"], found["run"]["walkers"]) == (len(points), WALKERS)
    assert found["approximation"]["output_error"] == 0.05
    assert "At draws of the prior" in " ".join(str(run.summary()).split())


def test_the_best_draw_is_the_solvers(case):
    run, points = case
    with pytest.warns(
        UserWarning, match=rf"best of the {len(points)} \w+ that the solver computed"
    ):
        best = run.best_draw()
    assert best.log_likelihood == points.log_likelihood.max()
    np.testing.assert_allclose(best.predictions, toy.forward(best.parameters))
    assert best.forecasts == {"flow": 2 * best.parameters["a"]}


def test_the_ensembles_are_the_solvers(case, tmp_path):
    run, points = case
    for name in ("a.par.csv", "a.obs.csv"):
        assert f"all of the {len(points)} " in invoke("export", run.path, tmp_path / name).stderr
    parameters, observations = table(tmp_path / "a.par.csv"), table(tmp_path / "a.obs.csv")
    found = [[float(row[name]) for name in NAMES] for row in observations]
    np.testing.assert_array_equal(found, points.predictions)
    assert [2 * float(row["a"]) for row in parameters] == [float(r["flow"]) for r in observations]
    refusal = invoke("export", run.path, tmp_path / "b.par.csv", "--draws", len(points) + 1)
    assert refusal.exit_code == 2 and f"there are {len(points)}" in refusal.stderr


def test_a_released_answer_has_the_walkers_columns_and_no_output_error():
    run = fes.open_run(RELEASED)
    assert (run.draws("c").shape, run.approximation.output_error) == ((1, 12), math.inf)


def test_a_surrogates_answer_without_solved_points_gives_only_parameters(tmp_path):
    def answer(self, walkers):
        bare = Batch(walkers.z, walkers.log_likelihood, walkers.predictions)
        return Answer("surrogate", 0.05, 0.05, math.inf, 50, 1, 1000, [bare])

    run = sample(problem(), tmp_path / "out", {"answer": answer})
    assert run.summary().fit is None
    assert "the outputs' means by an unknown amount" in run.approximation.label
    assert "did not run" in invoke("export", run.path, tmp_path / "a.par.csv").stderr
    refusal = invoke("export", run.path, tmp_path / "a.obs.csv")
    assert refusal.exit_code == 2 and "use predict" in refusal.stderr
    assert "log-likelihood unknown" in invoke("best", run.path).stdout
    with pytest.raises(fes.InputError, match="stored without forecasts"):
        run.forecast("flow")
    with pytest.warns(UserWarning, match="did not run"):
        best = run.best_draw()
    assert best.predictions is None and math.isnan(best.log_likelihood)


@pytest.mark.parametrize(
    ("misfit", "errors", "expected"),
    [
        (1.0, (0.05, 0.05), []),
        (5.0, (0.05, 0.05), ["does not fit the data"]),
        (5.0, (0.2, 0.2), ["does not fit the data"]),
        (1.4, (0.05, 0.05), ["does not fit the data"]),
        (1.4, (0.2, 0.2), ["want of calls"]),
        (5.0, (0.05, 0.5), ["want of calls"]),
        (5.0, (0.5, 0.05), ["want of calls"]),
        (5.0, (0.05, 1.0), ["too rough", "want of calls"]),
        (1.0, (1.0, 0.05), ["too rough"]),
    ],
)
def test_the_model_is_blamed_only_for_what_the_errors_cannot_explain(
    tmp_path, misfit, errors, expected
):
    noise = fes.GaussianNoise(misfit * np.resize([1.0, -1.0], 200), sd=1)
    level = fes.Problem({"c": stats.norm()}, lambda p: np.full(200, p["c"]), noise)
    z = np.linspace(-0.1, 0.1, 50)[:, None]
    verdict = run_with(level, tmp_path, "realisations", z, errors).summary().verdict
    assert len(verdict.warnings) == len(expected)
    assert all(words in warning for words, warning in zip(expected, verdict.warnings, strict=True))
    assert bool(verdict.model_warnings) == (expected == ["does not fit the data"])
    assert "points at which the solver ran" in verdict.text
