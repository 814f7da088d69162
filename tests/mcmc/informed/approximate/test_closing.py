"""Where a small budget's calls go."""

from dataclasses import replace

import numpy as np
import pytest

import fes_mpi as fes
from fes_mpi.mcmc.informed.approximate import error_model, model_draws
from fes_mpi.mcmc.informed.learned import Validated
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
@pytest.mark.parametrize(("bending", "rounds"), [(0.0, 2), (1e-3, 4)])
def test_a_straight_solvers_realisations_take_two_calls_and_others_four(tmp_path, bending, rounds):
    problem, misfits = watched(bending)
    run = fes.sample(problem, tmp_path, method="informed", max_calls=500, seed=1, progress=False)
    assert len(informed.tuning_of(run).archive.members.owners) == rounds * 50
    assert np.median(misfits[-50:]) < 1.3**2


@pytest.mark.parametrize("dropped", [True, False])
def test_a_walker_that_was_thrown_far_out_does_not_reach_the_answer(tmp_path, monkeypatch, dropped):
    farthest = []

    def with_one_lost(validated, *others):
        x = validated.x.copy()
        x[0] = 1e10
        particles = error_model.widened_particles(replace(validated, x=x), *others)
        farthest.append(np.abs(particles.a).max())
        return particles

    monkeypatch.setattr(Validated, "is_adequate", True)
    monkeypatch.setattr(Validated, "predicts_outputs", True)
    monkeypatch.setattr(model_draws, "widened_particles", with_one_lost)
    if not dropped:
        monkeypatch.setattr(error_model, "_without_lost", lambda _, x: x)
    problem = informed.observing(np.exp, fes.GaussianNoise([1.5, 0.5, 1.2], sd=0.05))
    run = fes.sample(problem, tmp_path, method="informed", max_calls=500, seed=1, progress=False)
    assert (max(farthest) < 6) == dropped
    assert np.abs(run.draws("u")).max() < 6 or not dropped


@pytest.mark.slow
def test_the_smoothers_calls_go_on_to_the_exact_chain(tmp_path):
    rng, size = np.random.default_rng(0), 250
    variances, matrix = 1 / np.arange(1, size + 1) ** 2, 30 * rng.standard_normal((60, size))
    data = matrix @ (np.sqrt(variances) * rng.standard_normal(size)) + rng.standard_normal(60)
    field = fes.GaussianField.from_eigenpairs(variances, np.eye(size))
    problem = fes.Problem({"u": field}, lambda p: matrix @ p["u"], fes.GaussianNoise(data, sd=1.0))
    covariance = np.linalg.inv(np.diag(1 / variances) + matrix.T @ matrix)
    exact = (covariance @ matrix.T @ data)[:10], covariance.diagonal()[:10]

    options = {"method": "informed", "seed": 1, "progress": False}
    rough = fes.sample(problem, tmp_path, max_calls=380, **options)
    assert informed.phase_of(rough) == "KalmanStart"
    run = fes.sample(problem, tmp_path, iterations=40, **options)
    assert toy.worst_error(run.draws("u")[..., :10], *exact) < toy.LIMIT


def test_a_budget_does_not_close_within_a_round_whose_first_calls_fail(tmp_path):
    def solver(p):
        """It fails only near the posterior, which raises the calls to keep back for closing."""
        seen = p["u"][informed.SEEN]
        return seen * np.nan if abs(seen[0] - 0.9) < 0.1 and np.sin(1e3 * seen[1]) > 0.5 else seen

    noise = fes.GaussianNoise([0.9, 0.5, 1.2], sd=0.1)
    problem = fes.Problem({"u": informed.field()}, solver, noise)
    options = {"method": "informed", "walkers": 8, "modes": 2, "seed": 1, "progress": False}
    for max_calls in (170, 220, 270, 320):
        run = fes.sample(problem, tmp_path / str(max_calls), max_calls=max_calls, **options)
        assert not informed.tuning_of(run).phase.is_mid_round
        assert run.solver_calls <= max_calls and run.approximation
