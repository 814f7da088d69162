from functools import cache

import numpy as np
import pytest
from scipy import stats

from fes_mpi.core.errors import InputError
from fes_mpi.priors.domain import make_grid, make_scattered
from fes_mpi.priors.families import make_family, nodes, restore_family
from fes_mpi.priors.kernel_options import Kernel, KernelOptions
from fes_mpi.priors.prior import LEVELS
from support.fields import assert_rows_keep_their_bits, kernel_matrix

PRIORS = {
    "uniform": stats.uniform(0.02, 0.48),
    "loguniform": stats.loguniform(0.01, 1),
    "lognorm": stats.lognorm(0.5, scale=0.2),
    "gamma": stats.gamma(2, scale=0.1),
    "invgamma": stats.invgamma(3, scale=0.5),
    "narrow": stats.uniform(0.1, 0.2),
}
KERNELS = ["exponential", "matern", "squared_exponential", "spherical"]
slow = pytest.mark.slow


def quantiles_of(*priors):
    return np.array([PRIORS[prior].ppf(stats.norm.cdf(LEVELS)) for prior in priors])


def scattered(count, dimension):
    return make_scattered(np.random.default_rng(dimension).random((count, dimension)), None)


def grid(*shape):
    return make_grid(shape, 0, 1)


def with_length(name, domain, ratios=1, **options):
    dimension = domain.points.shape[1]
    return lambda values: KernelOptions(
        name, np.resize(values * ratios, dimension), 1.0, None, **options
    ).make(dimension)


def exact(name, x, y, length):
    r = np.linalg.norm((x[:, None] - y) / length, axis=-1)
    if name == "spherical":
        return np.where(r < 1, 1 - 1.5 * r + 0.5 * r**3, 0)
    if name == "matern":  # The Bessel function would take most of these tests' time.
        return (1 + np.sqrt(3) * r) * np.exp(-np.sqrt(3) * r)
    return kernel_matrix(name, x, y, length)


def some_cells(domain):
    count = len(domain.weights)
    return np.array([0, count - 1, domain.shape[-1] - 1, count // 3])


def covariance_rows(family, values, cells):
    """Rows of B T T' B', through the maps that the sampler uses."""
    root = family.at(values)
    return family.basis.synthesize(root.apply(root.transposed(family.basis.rows(cells))))


def over_the_range(quantiles, count=30):
    low, high = np.log(quantiles[:, [0, -1]]).T
    between = np.random.default_rng(701).uniform(low, high, (count, len(low)))
    return np.exp([low, high, *between])


def assert_holds(kernel_at, wanted, quantiles, domain, tolerance=1e-3):
    family, cells = make_family(kernel_at, quantiles, domain, None, tolerance), some_cells(domain)
    errors = [
        np.abs(covariance_rows(family, values, cells) - (rows := wanted(values, cells))).max()
        / rows.max()
        for values in over_the_range(quantiles)
    ]
    assert max(*errors, family.error) <= tolerance
    assert max(errors) <= 1.25 * family.error
    # A length that is off by 2% would have been noticed.
    usual = quantiles[:, len(LEVELS) // 2]
    assert np.abs(covariance_rows(family, 1.02 * usual, cells) - wanted(usual, cells)).max() > 2e-3
    return family


def assert_named_kernel_holds(name, priors, domain, tolerance=1e-3):
    def wanted(values, cells):
        return exact(name, domain.points[cells], domain.points, values)

    return assert_holds(with_length(name, domain), wanted, quantiles_of(*priors), domain, tolerance)


@pytest.mark.parametrize("name", KERNELS)
@pytest.mark.parametrize("prior", list(PRIORS)[:5])
@pytest.mark.parametrize("domain", [grid(64), scattered(80, 2), scattered(80, 3)], ids=list("123"))
def test_points_have_the_kernels_covariance_over_the_whole_range(domain, prior, name):
    assert_named_kernel_holds(name, [prior], domain)


@pytest.mark.parametrize(
    ("shape", "name", "prior"),
    [
        ((2000,), "exponential", "gamma"),
        ((2000,), "matern", "invgamma"),
        ((2000,), "squared_exponential", "lognorm"),
        ((2000,), "spherical", "loguniform"),
        ((40, 1, 33), "exponential", "invgamma"),
        ((160, 150), "matern", "lognorm"),
        ((40, 33), "squared_exponential", "uniform"),
        pytest.param((40, 33), "spherical", "lognorm", marks=slow),
        pytest.param((13, 11, 10), "matern", "loguniform", marks=slow),
    ],
)
def test_large_grids_have_the_kernels_covariance_over_the_whole_range(shape, name, prior):
    family = assert_named_kernel_holds(name, [prior], grid(*shape))
    assert "periods" in family.basis.arrays()


@pytest.mark.parametrize("domain", [scattered(60, 2), grid(40, 33)], ids=["points", "grid"])
def test_each_axis_may_have_a_length_of_its_own(domain):
    assert_named_kernel_holds("matern", ["uniform", "narrow"], domain)


@pytest.mark.parametrize("domain", [scattered(60, 1), grid(1500)], ids=["points", "grid"])
def test_a_tighter_tolerance_is_met(domain):
    assert_named_kernel_holds("matern", ["uniform"], domain, 1e-6)


@pytest.mark.parametrize("domain", [scattered(60, 1), grid(1500)], ids=["points", "grid"])
def test_a_variance_that_spans_many_orders_is_met_relatively(domain):
    def kernel_at(values):
        return KernelOptions(Kernel("matern", length=0.2, sd=values[0]), None, 1, None).make(1)

    def wanted(values, cells):
        return values**2 * exact("matern", domain.points[cells], domain.points, 0.2)

    quantiles = stats.halfnorm.ppf(stats.norm.cdf(LEVELS))[None]
    family, cells = make_family(kernel_at, quantiles, domain, None, 1e-3), some_cells(domain)
    for values in over_the_range(quantiles):
        achieved = covariance_rows(family, values, cells)
        np.testing.assert_allclose(achieved, wanted(values, cells), atol=1e-3 * values[0] ** 2)


@cache
def example(kind):
    """A family of each kind, with its kernel and its domain."""
    domain = {"points": scattered(90, 2), "line": grid(1500), "oblique": grid(150, 140)}[kind]
    if kind == "oblique":
        kernel_at = with_length("matern", domain, np.array([1, 0.3]), angles=0.5, nugget=0.1)
    else:
        kernel_at = with_length("squared_exponential", domain)
    return make_family(kernel_at, quantiles_of("lognorm"), domain, None, 1e-3), kernel_at, domain


each_kind = pytest.mark.parametrize("kind", ["points", "line", "oblique"])
SOME_LENGTHS = np.array([[0.017], [0.23], [2.3]])


def test_a_kernel_at_an_angle_with_a_nugget_holds_on_a_large_grid():
    family, kernel_at, domain = example("oblique")
    cells = some_cells(domain)
    for values in over_the_range(quantiles_of("lognorm"), 10):
        wanted = kernel_at(values)(domain.points[cells], domain.points)
        np.testing.assert_allclose(covariance_rows(family, values, cells), wanted, atol=1e-3)


@each_kind
@pytest.mark.parametrize("values", SOME_LENGTHS)
def test_the_maps_agree_with_one_another(kind, values):
    family, _, domain = example(kind)
    root, size = family.at(values), len(family.basis.eigenvalues)
    z, w = np.random.default_rng(0).standard_normal((2, size))
    np.testing.assert_allclose(root.solve(root.apply(z)), z, atol=1e-8)
    assert root.apply(z) @ w == pytest.approx(z @ root.transposed(w), rel=1e-10)
    cells = some_cells(domain)
    among = covariance_rows(family, values, cells)[:, cells]
    np.testing.assert_allclose(family.covariance(cells)(values), among, atol=1e-12, rtol=0)


@each_kind
@pytest.mark.parametrize("count", [20, 1024, None])
def test_some_cells_see_the_leading_coordinates_and_the_rest_exactly(kind, count):
    family, _, domain = example(kind)
    cells, values = some_cells(domain), SOME_LENGTHS[0]
    rows = family.basis.rows(cells)
    leading, rest = family.seen_at(cells, rows[:, :count])(values)
    columns, others = np.hsplit(family.at(values).transposed(rows), [leading.shape[1]])
    assert leading.shape == rows[:, :count].shape
    np.testing.assert_allclose(leading, columns, atol=1e-12, rtol=0)
    if others.size:
        np.testing.assert_allclose(rest, others @ others.T, atol=1e-12, rtol=0)
    else:
        assert rest is None


@each_kind
@pytest.mark.parametrize("count", [1, 7, 70, 900])
def test_leading_coordinates_are_closed(kind, count):
    family, values = example(kind)[0], SOME_LENGTHS[1]
    size = len(family.basis.eigenvalues)
    count, z = min(count, size), np.random.default_rng(0).standard_normal(size)
    leading = family.leading(count)
    assert leading.size == count
    matrix = leading.at(values).apply(np.eye(count)).T
    np.testing.assert_allclose(matrix @ z[:count], family.at(values).apply(z)[:count], atol=1e-11)
    assert not np.triu(matrix, 1).any()
    assert leading.at(values).log_det == pytest.approx(np.log(matrix.diagonal()).sum())


@each_kind
def test_rows_keep_their_bits_and_restoring_copies_nothing(kind):
    family, values = example(kind)[0], SOME_LENGTHS[1]
    z = np.random.default_rng(0).standard_normal((9, len(family.basis.eigenvalues)))
    root = family.at(values)
    assert_rows_keep_their_bits(root.apply, z)
    assert_rows_keep_their_bits(root.solve, z)
    assert np.array_equal(root.apply(z[0]), root.apply(z)[0])
    arrays = {name: array.copy() for name, array in family.arrays().items()}
    for array in arrays.values():
        array.setflags(write=False)
    restored = restore_family(arrays, family.basis)
    assert all(name.startswith("family_") for name in arrays)
    large = [name for name in arrays if arrays[name].size > 1]
    assert all(restored.arrays()[name] is arrays[name] for name in large)
    assert np.array_equal(restored.at(values).apply(z), root.apply(z))
    assert np.array_equal(restored.covariance([0, 5])(values), family.covariance([0, 5])(values))
    assert restored.error == family.error


@each_kind
def test_the_field_is_smooth_in_the_length_and_constant_beyond_its_range(kind):
    family = example(kind)[0]
    z = np.random.default_rng(0).standard_normal(len(family.basis.eigenvalues))

    def field(log_length):
        return family.basis.synthesize(family.at(np.exp([log_length])).apply(z)[None])[0]

    logs, step = family.arrays()["family_nodes_0"], 1e-5
    for node in logs[1:-1]:
        before, after = field(node) - field(node - step), field(node + step) - field(node)
        assert 0 < np.abs(after).max() < 50 * step
        assert np.abs(after - before).max() < 0.01 * np.abs(after).max()
    assert np.array_equal(field(logs[0] - 1), field(-np.inf))
    np.testing.assert_allclose(field(logs[0] - 1), field(logs[0]), atol=1e-9)
    np.testing.assert_allclose(field(logs[-1] + 9), field(logs[-1]), atol=1e-9)


def test_a_grids_leading_coordinates_hold_nearly_what_its_true_modes_do():
    domain, values = grid(36, 33), np.array([0.2])
    family = make_family(with_length("matern", domain), quantiles_of("lognorm"), domain, None, 1e-3)
    kernel = exact("matern", domain.points, domain.points, values)
    best = np.cumsum(np.linalg.eigvalsh(kernel)[::-1])[:50]
    modes = family.basis.synthesize(family.at(values).apply(np.eye(50, family.maps.size)))
    assert np.all(np.cumsum((modes**2).sum(axis=1)) > 0.95 * best)


@pytest.mark.parametrize("count", [300, pytest.param(2500, marks=slow)])
def test_modes_truncate_as_they_do_with_a_known_length(count):
    domain, quantiles = scattered(count, 2), quantiles_of("narrow")
    family = make_family(with_length("matern", domain), quantiles, domain, 60, 1e-3)
    assert len(family.basis.eigenvalues) == 60
    cells, errors = np.arange(0, count, count // 100), []
    projection = family.basis.modes[cells] @ np.linalg.pinv(family.basis.modes)
    for values in over_the_range(quantiles, 1):
        kernel = with_length("matern", domain)(values)(domain.points, domain.points)
        achieved = family.covariance(cells)(values)
        np.testing.assert_allclose(achieved, projection @ kernel @ projection.T, atol=0.01)
        errors.append(np.abs(achieved - kernel[np.ix_(cells, cells)]).max())
    assert 0.05 < max(errors) <= family.error < 2 * max(errors)


def test_truncation_beyond_a_given_tolerance_is_refused_with_a_range_that_holds():
    domain = scattered(200, 1)
    kernel_at, quantiles = with_length("matern", domain), quantiles_of("lognorm")
    with pytest.raises(InputError, match=r"With 30 modes .* 0.0164 to 2.44.*more modes") as refusal:
        make_family(kernel_at, quantiles, domain, 30, 0.02, bound_truncation=True)
    low, high = map(float, str(refusal.value).split("prior to ")[1].split(". ")[0].split(" to "))
    bounded = np.clip(quantiles, low, high)
    assert make_family(kernel_at, bounded, domain, 30, 0.02, bound_truncation=True).error <= 0.02


def test_more_modes_than_the_rank_drop_nothing():
    domain = scattered(200, 1)
    kernel_at = with_length("squared_exponential", domain)
    assert make_family(kernel_at, quantiles_of("lognorm"), domain, 190, 1e-3).error <= 1e-3


@pytest.mark.parametrize("name", ["exponential", "squared_exponential"])
def test_repeated_points_and_very_uneven_weights_change_nothing(name):
    points = np.repeat(scattered(40, 2).points, 2, axis=0)
    weights = np.append(np.zeros(6), np.geomspace(1e-12, 1, 74))
    assert_named_kernel_holds(name, ["lognorm"], make_scattered(points, weights))


def test_lengths_far_below_a_cell_give_white_noise():
    domain, quantiles = grid(40, 33), 1e-5 * quantiles_of("narrow")
    family = make_family(with_length("spherical", domain), quantiles, domain, None, 1e-3)
    values, cells = quantiles[:, 40], some_cells(domain)
    np.testing.assert_allclose(family.covariance(cells)(values), np.eye(4), atol=1e-6)
    root = family.leading(2).at(values)
    np.testing.assert_allclose(root.solve(root.apply(np.ones(2))), 1)


def test_too_little_memory_is_refused_with_a_range_that_fits(monkeypatch):
    domain = scattered(100, 2)
    monkeypatch.setattr(nodes, "available_bytes", lambda: 2e6)
    with pytest.raises(InputError, match=r"0.0244 to 41.6 takes .* 40.4 kB each.*Bound the prior"):
        make_family(with_length("matern", domain), quantiles_of("invgamma"), domain, None, 1e-3)


def test_a_range_too_long_for_a_grid_is_refused_with_one_that_is_not():
    domain, quantiles = grid(5000), np.exp(LEVELS[None] * 6)
    with pytest.raises(InputError, match=r"too long for the grid.*Bound the prior to 9.36e-14 to"):
        make_family(with_length("matern", domain), quantiles, domain, None, 1e-3)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda r, length: np.exp(-r / np.round(length, 1)), "continuous in what is unknown"),
        (lambda r, length: 1.0 * (r < length), "not positive semi-definite"),
    ],
)
def test_a_kernel_that_jumps_or_is_no_covariance_is_refused(function, message):
    def kernel_at(values):
        return KernelOptions(lambda x, y: function(abs(x - y.T), values[0]), None, 1, None).make(1)

    with pytest.raises(InputError, match=message):
        make_family(kernel_at, quantiles_of("narrow"), scattered(30, 1), None, 1e-3)


def test_a_length_that_may_be_negative_is_refused():
    with pytest.raises(InputError, match="must be positive, but its prior covers -5 to 5"):
        make_family(with_length("matern", grid(9)), LEVELS[None], grid(9), None, 1e-3)
