"""Where a small budget's calls go."""

import math
from dataclasses import replace

import numpy as np
import pytest

import fes_mpi as fes
from fes_mpi.mcmc.informed.thrift import closing, straightness, widening
from fes_mpi.mcmc.informed.thrift.answer import answer_of
from support import informed, toy

SIZE, DATA = 400, 120


def watched(bending):
    """A problem with many informed directions, and the misfit of each of its calls."""
    rng, misfits = np.random.default_rng(0), []
    variances = 1 / np.arange(1, SIZE + 1) ** 2
    matrix = 100 * rng.standard_normal((DATA, SIZE))

    def solve(p):
        linear = matrix @ p["u"]
        return linear + bending * linear**2

    def counted(p):
        misfits.append(np.mean(np.square((predictions := solve(p)) - data)))
        return predictions

    data = solve({"u": np.sqrt(variances) * rng.standard_normal(SIZE)}) + rng.standard_normal(DATA)
    field = fes.GaussianField.from_eigenpairs(variances, np.eye(SIZE))
    return fes.Problem({"u": field}, counted, fes.GaussianNoise(data, sd=1.0)), misfits


@pytest.mark.slow
@pytest.mark.parametrize(("bending", "stays"), [(0.0, True), (1e-3, False)])
def test_calls_stay_at_the_prior_only_while_the_solver_is_straight(tmp_path, bending, stays):
    problem, misfits = watched(bending)
    fes.sample(problem, tmp_path, method="informed", max_calls=400, seed=1, progress=False)
    prior, third_round, last = (np.median(misfits[n : n + 50]) for n in (0, 220, 350))
    assert (third_round > prior / 4) == stays and last < prior / 10


def test_the_bend_is_a_midpoints_square_miss_and_unknown_without_one():
    x = np.random.default_rng(0).standard_normal((10, 4))
    x = np.vstack([x, straightness.midpoints(x)])
    calls = np.column_stack([x, x @ np.arange(4), x[:, 0] ** 2])
    misses = (x[0:6:2, 0] - x[1:6:2, 0]) ** 2 / 4
    assert straightness.bend(calls, 4) == pytest.approx(misses.max() ** 2)
    assert straightness.bend(calls[:, :5], 4) < 1e-20
    assert straightness.bend(calls[:-1], 4) == straightness.bend(calls[:1], 4) == math.inf


@pytest.mark.parametrize("dropped", [True, False])
def test_a_walker_that_was_thrown_far_out_does_not_reach_the_answer(tmp_path, monkeypatch, dropped):
    def with_one_lost(gauged, *others):
        x = gauged.x.copy()
        x[0] = 1e10  # too far to come back by itself
        return answer_of(replace(gauged, x=x), *others)

    monkeypatch.setattr(closing, "answer_of", with_one_lost)
    if not dropped:
        monkeypatch.setattr(widening, "_without_lost", lambda _, x: x)
    problem = informed.observing(np.exp, fes.GaussianNoise([1.5, 0.5, 1.2], sd=0.05))
    run = fes.sample(problem, tmp_path, method="informed", max_calls=860, seed=1, progress=False)
    assert (np.abs(run.draws("u")).max() < 6) == dropped


@pytest.mark.slow
def test_calls_at_the_prior_go_on_to_the_exact_chain(tmp_path):
    rng, size = np.random.default_rng(0), 250
    variances, matrix = 1 / np.arange(1, size + 1) ** 2, 30 * rng.standard_normal((60, size))
    data = matrix @ (np.sqrt(variances) * rng.standard_normal(size)) + rng.standard_normal(60)
    field = fes.GaussianField.from_eigenpairs(variances, np.eye(size))
    problem = fes.Problem({"u": field}, lambda p: matrix @ p["u"], fes.GaussianNoise(data, sd=1.0))
    covariance = np.linalg.inv(np.diag(1 / variances) + matrix.T @ matrix)
    exact = (covariance @ matrix.T @ data)[:10], covariance.diagonal()[:10]

    options = {"method": "informed", "seed": 1, "progress": False}
    rough = fes.sample(problem, tmp_path, max_calls=380, **options)
    assert rough.stored.tuning()["thrift_is_at_prior"]
    run = fes.sample(problem, tmp_path, iterations=40, **options)
    assert toy.worst_error(run.draws("u")[..., :10], *exact) < toy.LIMIT
