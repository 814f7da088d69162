"""The surrogate reads facies as the solver gets them, however their prior is made."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import fes_mpi as fes
from fes_mpi.mcmc.informed.layout import Layout
from fes_mpi.mcmc.informed.surrogates.base import Focus
from fes_mpi.mcmc.informed.surrogates.likelihood import SurrogateLikelihood, spanning_axes
from fes_mpi.mcmc.informed.surrogates.neural_trainer import NeuralTrainer
from fes_mpi.mcmc.informed.surrogates.noise import SmoothNoise
from fes_mpi.mcmc.informed.surrogates.reading import Reading
from fes_mpi.mcmc.informed.surrogates.sites import MOST_SITES, reading_of
from fes_mpi.mcmc.informed.surrogates.training_set import TrainingSet
from fes_mpi.mcmc.stored import from_arrays, to_arrays

SHAPE = 7, 6
TWO, THREE = {"clay": 0.3, "sand": 0.7}, {"clay": 0.3, "silt": 0.3, "sand": 0.4}
ACTIVE = np.arange(42).reshape(SHAPE) % 5 > 0
SHARE = np.linspace(0, 1, 42).reshape(SHAPE)
WELLS = [[0.1, 0.1], [0.8, 0.6]], [1.0, -1.0]


def field(shape=SHAPE, length=0.3, **options):
    return fes.GaussianField.on_grid(shape, "matern", length=length, **options)


def rock(proportions=TWO, latent="u", **values):
    return fes.Facies(latent, proportions=proportions, values={"clay": 1, "sand": 20} | values)


PRIORS = {
    "two": {"u": field(mean=2, sd=3, transform="exp"), "k": rock()},
    "three": {"u": field(), "k": rock(THREE, silt=4)},
    "numbered": {"u": field(), "k": fes.Facies("u", proportions=THREE)},
    "by cell": {"u": field(), "k": rock({"clay": SHARE, "sand": 1 - SHARE}, sand=10 + SHARE)},
    "inactive": {
        "u": field(active=ACTIVE),
        "k": rock(sand="sand"),
        "sand": field(active=ACTIVE, mean=3, transform="exp"),
    },
    "conditioned": {"u": field().conditioned(*WELLS), "k": rock()},
    "sampled values": {
        "other": field(),
        "u": field(),
        "k": rock(THREE, clay="clay", silt="fine[1]", sand="sand"),
        "clay": stats.lognorm(0.5),
        "fine": fes.Vector(stats.lognorm([0.2, 0.3], scale=4)),
        "sand": field(mean=3, sd=0.5, transform="exp"),
    },
    "nested": {
        "u": field(),
        "v": field(length=0.1),
        "k": rock(clay="fine"),
        "fine": rock(latent="v", sand=4),
    },
    "hyperparameters": {
        "u": field(length="length", sd="sd", mean="mean").conditioned(*WELLS, sd=0.1),
        "k": rock(sand="sand"),
        "sand": field(mean=3, sd="sd", transform="exp"),
        "length": stats.lognorm(0.2, scale=0.3),
        "sd": stats.lognorm(0.3),
        "mean": stats.norm(0, 0.3),
    },
}


def problem_of(priors, sd=0.5):
    """The solver is linear in the cells' values, or in their logarithms."""
    active = priors["u"].active
    cells = np.ones(priors["u"].shape, bool) if active is None else active
    weights = np.random.default_rng(1).standard_normal((cells.sum(), 5))

    def values(p):
        return np.log(p["k"][:, cells]) if np.nanmin(p["k"]) > 0 else p["k"][:, cells]

    noise = fes.GaussianNoise(np.zeros(5), sd=sd)
    return fes.Problem(priors, lambda p: values(p) @ weights, noise, vectorized=True), values


def drawn(problem, count, seed=2):
    """Return draws of the prior: the surrogate's coordinates, and the parameters."""
    z = np.random.default_rng(seed).standard_normal((count, problem.space.size))
    x = z[:, Layout.of(problem.space).leading]
    return x, SmoothNoise.of(problem).inputs(x), problem.space.to_physical(z)


def fitted(problem, count=400):
    space, noise, (_, u, parameters) = problem.space, SmoothNoise.of(problem), drawn(problem, count)
    rows = np.hstack([u, noise.residuals(problem.solver(parameters))], dtype=np.float32)
    calls, rng = TrainingSet({"all": rows}, u.shape[1]), np.random.default_rng(3)
    model = NeuralTrainer(space, Layout.of(space)).fit(calls, Focus(1.0, 20), None, rng)
    return SurrogateLikelihood(model, noise, spanning_axes(model, noise))


@pytest.mark.parametrize("case", PRIORS)
def test_it_reads_each_cells_value(case):
    problem, values = problem_of(PRIORS[case])
    reading = reading_of(problem.space, Layout.of(problem.space).leading)
    _, u, parameters = drawn(problem, 20)
    found, wanted = reading.inputs(u)[:, : reading.size], values(parameters)
    found *= np.median(np.abs(wanted).max(axis=1) / np.abs(found).max(axis=1))
    assert_allclose(found, wanted, atol=2e-3)
    assert_array_equal(from_arrays(Reading, to_arrays(reading)).inputs(u), reading.inputs(u))


@pytest.mark.parametrize("case", PRIORS)
def test_a_solver_that_is_linear_in_the_cells_is_learned(case):
    problem, _ = problem_of(PRIORS[case])
    likelihood, (x, _, parameters) = fitted(problem), drawn(problem, 50, seed=4)
    a = x[:, : len(likelihood.axes)] @ likelihood.axes
    wanted = likelihood.noise.residuals(problem.solver(parameters))
    errors = likelihood.outputs(a) @ likelihood.model.basis.T - wanted
    assert np.abs(errors).max() < 0.01 * wanted.std()


@pytest.mark.parametrize("case", ["three", "sampled values", "nested"])
def test_the_gradient_is_that_of_the_smoothed_likelihood(case):
    likelihood = fitted(problem_of(PRIORS[case], sd=5.0)[0])
    a, way = np.random.default_rng(5).standard_normal((2, 8, likelihood.axes.shape[1]))
    ahead, behind = (likelihood(a + step * way)[0] for step in (1e-3, -1e-3))
    assert_allclose(np.vecdot(likelihood(a)[1], way), (ahead - behind) / 2e-3, rtol=0.02, atol=0.1)


def test_a_value_between_the_types_does_not_pass_for_a_fit():
    """The datum lies halfway between what either type gives, so both are equally likely."""
    priors = {
        "u": fes.GaussianField.from_covariance([[1.0]]),
        "k": rock({"clay": 0.5, "sand": 0.5}, clay=-1, sand=1),
        "porosity": rock({"clay": 0.5, "sand": 0.5}, clay=0, sand=2),
    }
    noise = fes.GaussianNoise([1.0], sd=0.2)
    problem = fes.Problem(priors, lambda p: p["k"] + p["porosity"], noise, vectorized=True)
    likelihood, a = fitted(problem), np.linspace(-0.5, 0.5, 21)[:, np.newaxis]
    assert np.ptp(likelihood(a)[0]) < 0.5  # Without the penalty it would rise by 50.


@pytest.mark.slow
def test_a_large_grid_is_read_in_blocks():
    problem, values = problem_of({"u": field((100, 100), length=0.2), "k": rock()})
    reading = reading_of(problem.space, Layout.of(problem.space).leading)
    assert reading.size == MOST_SITES
    assert sum(each.nbytes for each in to_arrays(reading).values()) < 10e6
    _, u, parameters = drawn(problem, 30)
    found = reading.inputs(u)[:, : reading.size].mean(axis=1)
    assert np.corrcoef(found, values(parameters).mean(axis=1))[0, 1] > 0.999
