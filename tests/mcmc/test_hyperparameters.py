"""Sampling unknown hyperparameters: each kernel by itself, and every method as a whole."""

import numpy as np
import pytest
from scipy import special, stats

import fes_mpi as fes
from fes_mpi.mcmc.informed.surrogate import dragging
from fes_mpi.mcmc.methods import interweaving
from fes_mpi.mcmc.moves.interweave import STEPS, interweave
from fes_mpi.model.centring import Centred, Centring
from fes_mpi.model.space import Space
from fes_mpi.priors.conditioning import Pinned
from support import hierarchical, toy


def woven(wells, modes, count=600):
    """Exact draws of the prior given any wells, before and after two moves."""
    space, rng = hierarchical.problem(wells=wells).space, np.random.default_rng(0)
    z = rng.standard_normal((count, space.size))
    if wells:
        many = rng.standard_normal((8 * count, 3))
        z[:, :3] = rng.choice(many, count, p=special.softmax(space.log_weight(many)))
    centring, after = Centring(space, space.block(modes), trends=True), z.copy()
    for row in after:
        for _ in range(2):
            numbers = rng.standard_normal((STEPS, 3)), rng.random((STEPS, 3))
            row[centring.indices] = interweave(row[centring.indices], centring, *numbers)[0]
    return space, z, after


def drift(before, after):
    """The largest change in a mean or a mean square, in standard errors."""
    changes = [after[:, :3] - before[:, :3], after[:, :3] ** 2 - before[:, :3] ** 2]
    changes = np.column_stack([*changes, np.vecdot(after, after) - np.vecdot(before, before)])
    return np.abs(changes.mean(axis=0) / changes.std(axis=0)).max() * np.sqrt(len(changes))


@pytest.mark.parametrize("modes", [16, 24])
@pytest.mark.parametrize("wells", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_interweaving_keeps_the_prior_and_the_field(wells, modes):
    space, before, after = woven(wells, modes)
    assert drift(before, after) < toy.LIMIT
    assert (after[:, :3] != before[:, :3]).mean(axis=0).min() > 0.6
    if modes == hierarchical.CELLS:
        np.testing.assert_allclose(*(space.values_of("u", z) for z in (before, after)), atol=1e-7)


def test_interweaving_without_its_determinant_fails(monkeypatch):
    monkeypatch.setattr(Centred, "log_det", 0.0)
    assert drift(*woven(False, 24, 200)[1:]) > toy.LIMIT


def error_of(folder, noise, wells=False, offset=0.0, least_ess=200, **options):
    def solver(p):
        return hierarchical.forward(p) + offset * p["length"][:, None]

    problem = hierarchical.problem(noise, wells=wells, solver=solver)
    run = fes.sample(problem, folder, seed=1, progress=False, **options)
    exact = hierarchical.exact(noise, wells=wells, offset=offset)
    return toy.worst_error(hierarchical.joined(run), exact.mean, exact.variance, least_ess)


PLAIN = {"walkers": 20, "modes": 3, "warmup": 200, "iterations": 2400, "thin": 4}
INFORMED = {"method": "informed", "walkers": 32, "iterations": 80, "least_ess": 1000}


@pytest.mark.slow
@pytest.mark.parametrize("method", ["fes", "fes-joint", "pcn", "hybrid"])
def test_the_posterior_is_exact_even_if_the_solver_reads_the_length(tmp_path, method):
    assert error_of(tmp_path, 0.7, offset=5.0, method=method, **PLAIN) < toy.LIMIT


@pytest.mark.slow
def test_wells_inform_the_hyperparameters_under_fes(tmp_path):
    assert error_of(tmp_path, 0.7, wells=True, **PLAIN) < toy.LIMIT


@pytest.mark.slow
@pytest.mark.parametrize("wells", [False, True])
def test_informed_is_exact_where_the_data_pin_the_field(tmp_path, wells):
    assert error_of(tmp_path, 0.01, wells, **INFORMED) < toy.LIMIT


@pytest.mark.slow
def test_dragging_without_the_proposals_ratio_fails(tmp_path, monkeypatch):
    monkeypatch.setattr(dragging.Dragging, "_log_law", lambda *_: 0.0)
    assert error_of(tmp_path, 0.01, **INFORMED | {"iterations": 40}) > toy.LIMIT


@pytest.mark.slow
def test_wells_that_do_not_weigh_the_hyperparameters_fail(tmp_path, monkeypatch):
    monkeypatch.setattr(Pinned, "log_density", 0.0)
    assert error_of(tmp_path, 0.01, True, **INFORMED | {"iterations": 40}) > toy.LIMIT


@pytest.mark.parametrize("share", [0.25, 0.0])
def test_hyperparameters_move_under_a_pinned_field_only_by_interweaving(
    tmp_path, monkeypatch, share
):
    monkeypatch.setattr(interweaving, "_SHARE_EACH_WAY", share)
    priors = hierarchical.problem().space.priors
    truth = Space(priors).to_physical(np.random.default_rng(0).normal(size=(1, 27)))
    noise = fes.GaussianNoise(truth["u"][0], sd=1e-4)
    problem = fes.Problem(priors, lambda p: p["u"], noise, vectorized=True)
    start = {name: np.repeat(truth[name], 4, axis=0) for name in priors}
    options = {"walkers": 4, "warmup": 0, "iterations": 150, "seed": 1, "progress": False}
    options |= {"omega": 1e-5, "walk_covariance": 1e-10 * np.eye(3)}
    run = fes.sample(problem, tmp_path, method="pcn", start=start, **options)
    assert run.solver_calls <= 4 * 151 + 16
    spreads = hierarchical.joined(run)[..., :3].std(axis=0)
    assert (spreads > 0.005).all() if share else (spreads < 0.005).all()


@pytest.mark.slow
@pytest.mark.parametrize(("observe", "peaks"), [(np.exp, 1), (np.square, 2)])
def test_the_search_for_peaks_is_neither_misled_nor_blinded_by_hyperparameters(
    tmp_path, observe, peaks
):
    field = fes.GaussianField.on_grid([6], "matern", length=0.3, sd="sd", mean=1.0)
    noise = fes.GaussianNoise([1.2], sd=0.02)
    priors = {"u": field, "sd": stats.lognorm(0.15, scale=0.6)}
    problem = fes.Problem(priors, lambda p: observe(p["u"][:, :1]), noise, vectorized=True)
    run = fes.sample(problem, tmp_path, method="informed", walkers=32, iterations=2, seed=1)
    assert ("jump" in run.acceptance) == (peaks > 1)
    assert not any("valleys" in warning for warning in run.summary().verdict.warnings)
