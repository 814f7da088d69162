"""Runs with named data, noise levels by group and forecasts."""

import functools

import numpy as np
import pytest

import fes_mpi as fes
from support import toy, wells
from support.launch import run_python

exact_moments = functools.cache(wells.exact_moments)
METHODS = {
    "fes": {"warmup": 200, "iterations": 1600},
    "fes-joint": {"warmup": 200, "iterations": 1600},
    "hybrid": {"warmup": 300, "iterations": 1600},
    "pcn": {"warmup": 300, "iterations": 3200},
    "informed": {"warmup": 40, "iterations": 240},
}


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_the_posterior_and_the_forecasts_are_exact(tmp_path, method):
    run = wells.sample(tmp_path, method=method, walkers=64, **METHODS[method])
    assert toy.worst_error(wells.joined(run), *exact_moments()) < toy.LIMIT
    if method == "informed":
        assert run.acceptance["surrogate"] > 0.8


@pytest.mark.slow
def test_a_level_on_the_wrong_group_is_noticed(tmp_path):
    swapped = wells.problem(sd=wells.SD | {"north": 0.4, "south": "sd_north"})
    run = wells.sample(tmp_path, swapped, walkers=64, **METHODS["fes"])
    assert toy.worst_error(wells.joined(run), *exact_moments()) > toy.LIMIT


@pytest.mark.parametrize("method", ["fes", "pcn", "hybrid", "fes-joint"])
def test_forecasts_belong_to_their_draws_and_change_nothing(tmp_path, method):
    run = wells.sample(tmp_path / "with", method=method, thin=2)
    plain = wells.sample(tmp_path / "without", wells.problem(forecasts=()), method=method, thin=2)
    assert np.array_equal(run.predictions(), plain.predictions())
    assert run.solver_calls == plain.solver_calls
    expected = wells.forward({name: run.draws(name) for name in "ab"})
    assert run.forecast_names == ["total", "later"]
    for name in run.forecast_names:
        np.testing.assert_array_equal(run.forecast(name), expected[name], strict=True)
    with pytest.raises(fes.InputError, match="Did you mean 'total'"):
        run.forecast("totl")


def sometimes(p):
    """It fails for most of the prior, so some first batches tell nothing of the forecasts."""
    if np.any(p["a"] < 0.5):
        raise fes.SolverError
    return wells.forward(p)


@pytest.mark.slow
def test_the_chain_is_the_same_when_resumed_on_other_ranks(tmp_path):
    whole = wells.sample(tmp_path / "whole", wells.problem(sometimes))
    code = (
        "import sys; sys.path[:0] = sys.argv[2:]; from test_forecasts import sometimes, wells; "
        "wells.sample(sys.argv[1], wells.problem(sometimes), iterations=11)"
    )
    run_python(3, "-c", code, tmp_path / "parts", __file__.rpartition("/")[0])
    assert toy.digest(wells.sample(tmp_path / "parts", wells.problem(sometimes))) == toy.digest(
        whole
    )


def test_a_resume_refuses_other_forecasts_and_other_groups(tmp_path):
    wells.sample(tmp_path)

    def doubled(p):
        return wells.forward(p) | {"total": 2 * wells.forward(p)["total"]}

    for changed, message in [
        (wells.problem(forecasts=["total"]), "forecasts was 'total, later', is now 'total'"),
        (wells.problem(doubled), "a forecast was"),
        (wells.problem(lambda p: wells.forward(p) | {"later": p["a"]}), "before had"),
        (wells.problem(sd=wells.SD | {"north": 0.4, "south": "sd_north"}), "level_of changed"),
    ]:
        with pytest.raises(fes.InputError, match=message):
            wells.sample(tmp_path, changed, iterations=40)


def test_check_knows_the_names():
    def solver(p):
        return {name: value for name, value in wells.forward(p).items() if name != "north_4"}

    result = fes.check(wells.problem(solver), walkers=12)
    assert not result.warnings
    assert "north_1" in str(result)
    assert result.prior_predictions.shape[1] == len(wells.NAMES)
