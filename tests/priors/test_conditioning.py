"""Fields that are conditioned on point values, against kriging."""

import numpy as np
import pytest
from scipy import special, stats
from scipy.spatial import distance

import fes_mpi as fes
from fes_mpi.model.normal_integral import log_mean_exp
from fes_mpi.model.space import Space
from support.hierarchical import log_normal

POINTS = np.array([[0.1, 0.2], [0.2, 0.22], [0.5, 0.9], [1.0, 0.0], [0.7, 0.4]])
VALUES, SDS = np.array([2.0, 2.4, 0.3, 1.0, 0.6]), np.array([0, 0, 0.2, 0, 0.5])
LENGTH, SD = stats.uniform(0.1, 0.2), stats.lognorm(0.5)


def grid(cells, **options):
    options = {"length": 0.2, "sd": 1.5, "mean": 0.3, "transform": "exp"} | options
    return fes.GaussianField.on_grid([cells, cells], "exponential", **options)


def nearest(field):
    return distance.cdist(POINTS, field.points).argmin(axis=1)


def kriged(field, watched, length, sd):
    """The mean and the covariance of the logarithm at some cells."""
    places = field.points[np.r_[watched, nearest(field)]]
    prior, count = sd**2 * np.exp(-distance.cdist(places, places) / length), len(watched)
    gain = np.linalg.solve(prior[count:, count:] + np.diag(SDS**2), prior[count:, :count]).T
    return 0.3 + gain @ (np.log(VALUES) - 0.3), prior[:count, :count] - gain @ prior[count:, :count]


def moments(space, watched, scalars):
    """The same of the prior, whose transposed map gives a row of its square root at a time."""
    field, z = space.priors["k"], space.placed({n: np.array([x]) for n, x in scalars.items()}, 1)
    own = field.shaping.hyperparameters
    shape = field.shaping.at(own.at(space.read_by("k", z)[0]))
    rows = np.array([own.usual_sd * shape.transposed(r) for r in field._basis.rows(watched)])
    mean = np.log(space.values_of("k", z)).ravel()[watched]
    # That transpose is the map's own.
    z[0, space.slices["k"]] = step = np.random.default_rng(0).standard_normal(field.size)
    moved = np.log(space.values_of("k", z)).ravel()[watched]
    np.testing.assert_allclose(moved - mean, rows @ step, atol=1e-5)
    return mean, rows @ rows.T


@pytest.mark.parametrize("cells", [11, 71], ids=["matrix", "transform"])
@pytest.mark.parametrize("known", [True, False])
def test_the_prior_is_the_kriging(cells, known):
    field = grid(cells) if known else grid(cells, length="ell", sd="s")
    space = Space({"k": field.conditioned(POINTS, VALUES, SDS), "ell": LENGTH, "s": SD})
    watched = np.r_[nearest(field), nearest(field)[:3] + 1, 7, cells**2 - 1]
    mean, covariance = moments(space, watched, {"ell": 0.13, "s": 0.8})
    expected = kriged(field, watched, *((0.2, 1.5) if known else (0.13, 0.8)))
    np.testing.assert_allclose(mean, expected[0], atol=3e-3)
    np.testing.assert_allclose(covariance, expected[1], atol=3e-3)


def test_every_field_has_the_exact_values_in_physical_units():
    field = grid(11).conditioned(POINTS[:2], VALUES[:2]).conditioned(POINTS[3], VALUES[3])
    z = np.random.default_rng(0).standard_normal((3, field.size))
    found = field.to_physical(z).reshape(3, -1)[:, nearest(field)[[0, 1, 3]]]
    np.testing.assert_allclose(found, np.tile(VALUES[[0, 1, 3]], (3, 1)), rtol=1e-14)


def test_leading_coefficients_depend_on_leading_coordinates_alone():
    shaping = grid(11).conditioned(POINTS, VALUES, SDS).shaping
    values, z = shaping.hyperparameters.at(np.empty(0)), np.random.default_rng(0).normal(size=121)
    whole, part = shaping.at(values), shaping.at(values, shaping.closed(20))
    np.testing.assert_allclose(part.apply(z[:32]), whole.apply(z)[:32])
    np.testing.assert_allclose(part.solve(part.apply(z[:32])), z[:32])
    jacobian = part.transposed(np.eye(32))
    assert part.log_det == pytest.approx(np.linalg.slogdet(jacobian)[1])


def test_point_values_weigh_the_hyperparameters_by_their_normalised_density():
    field = grid(11, length="ell", sd="s").conditioned(POINTS, VALUES, SDS)
    space = Space({"k": field, "ell": LENGTH, "s": SD})
    space = space.with_arrays(space.stored_arrays())
    apart = distance.cdist(*[field.points[nearest(field)]] * 2)

    def log_density(z):
        length, sd = LENGTH.ppf(special.ndtr(z[0])), np.exp(0.5 * z[1])
        return log_normal(np.log(VALUES) - 0.3, sd**2 * np.exp(-apart / length) + np.diag(SDS**2))

    nodes, weights = np.polynomial.hermite_e.hermegauss(25)
    logs = [[log_density([a, b]) for a in nodes] for b in nodes]
    total = special.logsumexp(logs, b=np.outer(weights, weights) / (2 * np.pi))
    z = np.random.default_rng(0).standard_normal((6, space.size))
    np.testing.assert_allclose(space.log_weight(z), [log_density(x) - total for x in z], atol=0.02)


def test_the_normalising_integral_finds_a_narrow_ridge():
    covariance, peak = 0.04 * np.array([[1, 0.99, 0], [0.99, 1, 0], [0, 0, 0.1]]), np.r_[2, -1, 1.0]
    law = stats.multivariate_normal(peak, covariance)
    found, _ = log_mean_exp(lambda z: np.atleast_1d(law.logpdf(z[:, [0, 1, 3]])), [0, 1, 3], 4)
    assert found == pytest.approx(log_normal(peak, covariance + np.eye(3)), abs=0.02)


def test_a_users_transform_may_differ_from_cell_to_cell():
    factors = np.arange(1.0, 6)
    pair = (lambda g: factors * np.exp(g), lambda k: np.log(k / factors))
    field = fes.GaussianField.on_grid([5], "matern", length=0.3, transform=pair)
    field = field.conditioned([0.5, 0.9], [2.0, 7.0])
    np.testing.assert_allclose(field.to_physical(np.ones((1, 5)))[0, [2, 4]], [2, 7])


def test_an_exact_value_that_repeats_counts_once():
    field = grid(11).conditioned(POINTS[[0, 0]], [2.0, 2.0])
    assert len(field.definition()["conditioned cells"]) == 1


@pytest.mark.parametrize(
    ("field", "arguments", "message"),
    [
        (grid(11), ([[0.5, 1.2]], [1.0]), "Point 0.*outside"),
        (grid(11), (POINTS.T, VALUES), r"must be \(m, 2\)"),
        (grid(11), (POINTS, VALUES, [0.1, 0.2]), "one for each value"),
        (grid(11), (POINTS, VALUES, -1), "zero or positive"),
        (grid(11), (POINTS, -VALUES), "never gives -2"),
        (grid(11), (POINTS, VALUES * np.nan), "values"),
        (grid(3), (POINTS, VALUES), "0 and 1.*same value of the field"),
        (grid(11, transform=np.tanh), (POINTS, VALUES), "inverse"),
        (grid(11, transform=(np.flip, np.flip)), (POINTS, VALUES), "each value by itself"),
        (fes.GaussianField.from_covariance(np.eye(3)), ([0], [1]), "knows its points"),
        (fes.GaussianField.from_kernel(POINTS, "matern", length=1), ([[300, 0]], [1]), "outside"),
    ],
)
def test_mistakes_are_named(field, arguments, message):
    with pytest.raises(fes.InputError, match=message):
        field.conditioned(*arguments)


@pytest.mark.parametrize("sd", [1.0, "s"])
def test_values_that_no_field_has_are_refused_before_a_run(tmp_path, sd):
    line = np.linspace(0, 1, 20)
    field = fes.GaussianField.from_kernel(line, "matern", length=0.3, modes=2, sd=sd)
    priors = {"u": field.conditioned(line[[0, 5, 10, 15]], [1, -1, 1, -1]), "s": SD}
    problem = fes.Problem(priors, log_likelihood=lambda p: 0.0)
    with pytest.raises(fes.InputError, match="No field of this prior"):
        fes.sample(problem, tmp_path / "run", iterations=1)
    assert not (tmp_path / "run").exists()


def test_a_value_in_the_wrong_units_draws_a_warning():
    with pytest.warns(UserWarning, match="Point value 1.*Check its units"):
        grid(11).conditioned(POINTS[1:3], [1.0, 1e-7]).stored_arrays()
