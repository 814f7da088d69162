"""With more parameters than calls, the answer is points at which the solver ran, and which fit."""

import numpy as np
import pytest
from scipy import stats

import fes_mpi as fes
from fes_mpi.mcmc.informed.layout import MOST_MODES
from fes_mpi.mcmc.informed.smoother import linearisation, members
from support import toy, wide
from support.wide import DATA

ROWS = wide.matrix()
SEEN = ROWS[:DATA]
OBSERVED = wide.data_of(SEEN)
EXACT = wide.posterior(SEEN, SEEN, OBSERVED)


def plain(solver=None, **options):
    return wide.problem(SEEN, fes.GaussianNoise(OBSERVED, sd=1.0), solver, **options)


def assert_right(run, outputs, exact):
    """Independent draws would have a square offset of chi-square / (draws x outputs)."""
    count, columns = outputs.shape
    assert run.approximation.source == "realisations" and count >= 50
    limit = stats.chi2.isf(stats.norm.sf(toy.LIMIT), columns) / (count * columns)
    assert wide.offset(outputs, exact) ** 2 < limit
    assert abs(wide.width(outputs, exact) - 1) < toy.LIMIT * wide.width_error(outputs)


def test_they_fit_and_hold_all_the_solvers_own_outputs(tmp_path):
    called, future = set(), ROWS[DATA] + SEEN.sum(axis=0)

    def solver(p):
        called.add(p["k"].tobytes())
        return np.append(ROWS[: DATA + 1] @ p["k"], future @ p["k"])

    noise = fes.GaussianNoise(np.append(OBSERVED, 0), weights=np.arange(DATA + 1) < DATA)
    run = wide.sample(tmp_path, wide.problem(ROWS, noise, solver, forecasts=["future"]))
    k, facts = wide.points(run), run.approximation
    assert run.calls_made == 300 and all(row.tobytes() in called for row in k)
    np.testing.assert_allclose(run.predictions()[0], k @ ROWS[: DATA + 1].T)
    np.testing.assert_allclose(run.forecast("future")[0], k @ future)
    assert_right(run, k @ SEEN.T, EXACT)
    every = np.vstack([ROWS[: DATA + 1], future])
    assert wide.offset(k @ every.T, wide.posterior(every, SEEN, OBSERVED)) < 2 * facts.output_error
    true = wide.offset(k, wide.posterior(np.eye(wide.SIZE), SEEN, OBSERVED))
    assert true / 2 < facts.mean_error < 2 * true
    assert not run.summary().verdict.warnings


def test_with_the_regressions_own_shrunken_slopes_they_do_not_fit(tmp_path, monkeypatch):
    ones = property(lambda fit: np.ones(len(fit.design.centre)))
    monkeypatch.setattr(linearisation.Linearisation, "resolution", ones)
    rows = wide.matrix(20_000, DATA) / 4
    data = wide.data_of(rows)
    run = wide.sample(tmp_path, wide.problem(rows, fes.GaussianNoise(data, sd=1.0)))
    assert wide.width(wide.points(run) @ rows.T, wide.posterior(rows, rows, data)) > 1.5


@pytest.mark.parametrize("overlap", [0, 30])
@pytest.mark.parametrize("leaves_out", [True, False])
def test_members_that_moved_along_their_own_calls_would_collapse(
    tmp_path, monkeypatch, leaves_out, overlap
):
    if not leaves_out:
        landing = members.landing
        monkeypatch.setattr(
            members, "landing", lambda f, z, u, owners, c: landing(f, z, u, owners * 0 - 1, c)
        )
    rows = wide.matrix(3000, 60)
    data = wide.data_of(rows)
    run = wide.sample(
        tmp_path, wide.problem(rows, fes.GaussianNoise(data, sd=1.0)), overlap=overlap
    )
    exact = wide.posterior(np.eye(3000), rows, data)
    assert (wide.width(wide.points(run), exact) > 0.97) == leaves_out


@pytest.mark.parametrize("first", [0, MOST_MODES + 995])
def test_five_parameters_that_matter_are_found_wherever_they_stand(tmp_path, first):
    size, own, data = MOST_MODES + 1000, slice(first, first + 5), np.array([1.5, -1, 2, -1.5, 1])
    priors = {"k": stats.norm(np.zeros(size), 1)}
    problem = fes.Problem(priors, lambda p: p["k"][own], fes.GaussianNoise(data, sd=0.1))
    run = wide.sample(tmp_path, problem, walkers=100)
    k, exact = wide.points(run), (data * 100 / 101, np.full(5, 101**-0.5))
    assert wide.offset(k[:, own], exact) < toy.LIMIT / np.sqrt(len(k))
    assert abs(wide.width(k[:, own], exact) - 1) < toy.LIMIT * wide.width_error(k[:, own])
    assert wide.offset(np.delete(k, own, axis=1), (0, 1)) < 1.1 / np.sqrt(len(k))
    # The surrogate reads them too, so it is the better answer in either order.
    assert run.approximation.source == "surrogate"
    assert sum(path.stat().st_size for path in (tmp_path / "approximate").iterdir()) < 80e6


@pytest.mark.slow
def test_late_parameters_go_on_to_an_exact_chain_on_the_surrogate(tmp_path):
    data, priors = np.array([1.5, -1.0]), {"k": stats.norm(np.zeros(MOST_MODES + 100), 1)}
    problem = fes.Problem(priors, lambda p: p["k"][-2:], fes.GaussianNoise(data, sd=0.1))
    run = wide.sample(tmp_path, problem, None, iterations=40)
    assert run.summary().informed.surrogate_share == 1
    assert toy.worst_error(run.draws("k")[..., -2:], data * 100 / 101, 1 / 101) < toy.LIMIT


@pytest.mark.parametrize("stem", ["idle", "pump"])
def test_a_group_that_does_not_matter_is_hardly_moved(tmp_path, stem):
    names = [f"{stem if n < 3000 else 'pump'}_{n}" for n in range(3400)]
    rows, prior = wide.matrix(400, DATA), fes.Vector(stats.norm(), names=names)
    data = wide.data_of(rows)
    problem = fes.Problem({"k": prior}, lambda p: rows @ p["k"][3000:], fes.GaussianNoise(data, 1))
    k = wide.points(run := wide.sample(tmp_path, problem))
    assert_right(run, k[:, 3000:] @ rows.T, wide.posterior(rows, rows, data))
    # As one group, all are off by about the root of the data over the calls, which is 0.2.
    assert (wide.offset(k[:, :3000], (0, 1)) < 0.1) == (stem == "idle")


def test_a_curved_solver_beside_an_exactly_linear_output(tmp_path):
    run = wide.sample(tmp_path, toy.problem(sd=0.15), 200)
    draws = toy.joined(run)
    assert np.median(np.abs(run.predictions() - toy.DATA)) < 0.15
    mean, variance = toy.exact_moments(sd=0.15)
    assert wide.offset(draws.reshape(-1, len(mean)), (mean, np.sqrt(variance))) < 0.5


def test_an_exponential_solver_is_fitted_from_far_out(tmp_path):
    truth = np.exp((OBSERVED + 15) / 15)
    noise = fes.GaussianNoise(truth, sd=0.05 * truth)
    run = wide.sample(
        tmp_path, wide.problem(SEEN, noise, lambda p: np.exp(SEEN @ p["k"] / 15)), 500
    )
    exact = wide.posterior(SEEN, SEEN, OBSERVED + 15, 0.05 * 15)  # to first order in the noise
    assert wide.offset(wide.points(run) @ SEEN.T, exact) < 2 * run.approximation.output_error
    assert run.summary().fit.misfit < run.summary().fit.prior_misfit / 5


def test_correlated_noise(tmp_path):
    root = np.linalg.cholesky(np.eye(DATA) + 3)
    run = wide.sample(
        tmp_path, wide.problem(SEEN, fes.GaussianNoise(OBSERVED, covariance=root @ root.T))
    )
    rows, data = np.linalg.solve(root, SEEN), np.linalg.solve(root, OBSERVED)
    assert_right(run, wide.points(run) @ rows.T, wide.posterior(rows, rows, data))


def repeated(times):
    """Each of four outputs is observed so many times, with noise of sd 1."""
    rows = np.repeat(ROWS[:4], times, axis=0)
    return rows, wide.data_of(rows)


@pytest.mark.parametrize("is_robust", [True, False])
def test_student_noise_forgives_outliers(tmp_path, is_robust):
    rows, data = repeated(20)
    exact = wide.posterior(ROWS[:4], rows[np.arange(80) % 20 > 0], data[np.arange(80) % 20 > 0])
    data[::20] += 100
    noise = fes.StudentTNoise(data, scale=1.0, dof=10) if is_robust else fes.GaussianNoise(data, 1)
    outputs = wide.points(wide.sample(tmp_path, wide.problem(rows, noise))) @ ROWS[:4].T
    assert (wide.offset(outputs, exact) < 1) == is_robust
    assert abs(wide.width(outputs, exact) - 1) < toy.LIMIT * wide.width_error(outputs)


@pytest.mark.parametrize("seed", [1, 1001])
def test_sampled_noise_levels_follow_their_posterior(tmp_path, seed):
    rows, data = repeated(30)
    data[60:] += 3 * np.random.default_rng(2).standard_normal(60)
    noise = fes.GaussianNoise(data, sd={"a": "s", "b": "t"}, groups=["a"] * 60 + ["b"] * 60)
    prior = stats.loguniform(0.01, 100)
    run = wide.sample(
        tmp_path, wide.problem(rows, noise, priors={"s": prior, "t": prior}), 400, seed=seed
    )
    grid, levels = np.geomspace(0.3, 10, 150), []
    for name, own in (
        ("s", slice(60)),
        ("t", slice(60, None)),
    ):  # The groups are all but independent.
        spread = rows[own] @ rows[own].T
        logs = [
            stats.multivariate_normal(cov=spread + s**2 * np.eye(60)).logpdf(data[own])
            for s in grid
        ]
        weights = np.exp(logs - np.max(logs))
        levels.append(mean := np.average(grid, weights=weights))
        sd, draws = np.average((grid - mean) ** 2, weights=weights) ** 0.5, wide.points(run, name)
        assert abs(draws.mean() - mean) < toy.LIMIT * sd / np.sqrt(len(draws))
        assert abs(draws.std() / sd - 1) < toy.LIMIT / np.sqrt(2 * len(draws))
    exact = wide.posterior(ROWS[:4], rows, data, np.repeat(levels, 60))
    assert_right(run, wide.points(run) @ ROWS[:4].T, exact)


def test_a_limit_binds_only_where_it_is_broken(tmp_path):
    data, limits = np.append(OBSERVED, [-25.0, 60.0]), ["none"] * DATA + ["upper"] * 2
    run = wide.sample(
        tmp_path, wide.problem(ROWS, fes.GaussianNoise(data, 1.0, limits=limits)), 400
    )
    outputs = wide.points(run) @ ROWS.T
    np.testing.assert_allclose(run.predictions()[0], outputs)
    assert outputs[:, DATA].max() < -25 + toy.LIMIT
    free = outputs[:, DATA + 1 :]
    exact = wide.posterior(ROWS[DATA + 1 :], ROWS[: DATA + 1], data[: DATA + 1])
    assert abs(wide.width(free, exact) - 1) < toy.LIMIT * wide.width_error(free)
    assert_right(run, outputs[:, :DATA], EXACT)


@pytest.mark.parametrize("overlap", [0, 30])
def test_failures_cut_the_posterior_off_and_cost_no_realisation(tmp_path, overlap):
    def solver(p):
        if p["k"][0] > 1:
            raise fes.SolverError("too large")
        return SEEN @ p["k"]

    run = wide.sample(tmp_path, plain(solver), 450, overlap=overlap)
    assert run.solver_calls < 450 and wide.points(run)[:, 0].max() <= 1
    assert_right(run, wide.points(run) @ SEEN.T, EXACT)


def test_a_coarse_solver_changes_nothing_of_them(tmp_path):
    alone = wide.sample(tmp_path / "alone", plain())
    helped = wide.sample(tmp_path / "helped", plain(coarse=lambda p: 1.1 * SEEN @ p["k"]))
    np.testing.assert_array_equal(helped.draws("k"), alone.draws("k"))


@pytest.mark.slow
def test_a_large_field_with_an_unknown_sd(tmp_path):
    rows = wide.matrix(4096, DATA)
    field = fes.GaussianField.on_grid([4096], "exponential", length=1e-3, sd="sd")
    priors = {"k": field, "sd": stats.lognorm(0.3)}
    problem = fes.Problem(priors, lambda p: rows @ p["k"], fes.GaussianNoise(wide.data_of(rows), 1))
    run = wide.sample(tmp_path, problem, 500)
    assert run.approximation.source == "realisations" and run.summary().fit.misfit < 1.3


def test_a_solver_that_ignores_its_parameters_leaves_the_prior(tmp_path):
    run = wide.sample(tmp_path, plain(lambda p: np.zeros(DATA)))
    k = wide.points(run)
    assert abs(wide.width(k, (0, 1)) - 1) < toy.LIMIT * wide.width_error(k)


@pytest.mark.parametrize("calls", [100, 131, 175])
def test_a_budget_too_small_to_fit_says_so(tmp_path, calls):
    rows = wide.matrix(3000, 100)
    data = wide.data_of(rows)
    run = wide.sample(tmp_path, wide.problem(rows, fes.GaussianNoise(data, sd=1.0)), calls)
    true = wide.offset(wide.points(run) @ rows.T, wide.posterior(rows, rows, data))
    assert run.calls_made <= calls and run.approximation.output_error > true / 2 and true > 1
    assert not run.summary().verdict.model_warnings


def test_a_larger_budget_carries_on_from_all_calls(tmp_path):
    exact = wide.posterior(np.eye(wide.SIZE), SEEN, OBSERVED)
    errors = [
        wide.offset(wide.points(wide.sample(tmp_path, plain(), n)), exact) for n in (200, 230, 700)
    ]
    assert errors[2] < 0.7 * errors[0] and errors[1] < 1.1 * errors[0]
