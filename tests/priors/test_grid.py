import numpy as np
import pytest
from scipy.sparse.linalg import eigsh
from scipy.spatial.distance import cdist

from fes_mpi.core.errors import InputError
from fes_mpi.priors import GaussianField, embedding, restore_field
from support.fields import covariance_of, kernel_matrix


@pytest.fixture(autouse=True)
def coarse_spectrum(monkeypatch):
    """A smaller table for the long waves' spectrum halves these tests' time."""
    monkeypatch.setattr(embedding, "_TABLE_ENTRIES", 1e6)


def covariance_rows(field, cells):
    """Rows of A A', where A is the synthesis; its transpose is checked below."""
    units = np.eye(1, np.prod(field.shape))[0]
    z = [field._basis.transposed(np.roll(units, cell)) for cell in cells]
    return field.deviation(np.array(z)).reshape(len(cells), -1)


def corners_and_others(shape):
    cells = np.arange(np.prod(shape))
    corners = cells.reshape(shape)[np.ix_(*[[0, -1]] * len(shape))].ravel()
    return np.append(corners, np.random.default_rng(0).choice(cells, 4))


@pytest.mark.parametrize(
    ("shape", "name", "length"),
    [((1100,), "exponential", 0.05), ((31, 36), "matern", 0.3), ((9, 11, 12), "matern", 0.1)],
)
def test_every_pair_of_cells_has_the_kernels_covariance(shape, name, length):
    field = GaussianField.on_grid(shape, name, length=length, sd=2)
    assert field.size > np.prod(shape)
    columns = field.deviation(np.eye(field.size)).reshape(field.size, -1)
    expected = 4 * kernel_matrix(name, field.points, field.points, length)
    np.testing.assert_allclose(columns.T @ columns, expected, atol=4e-3, rtol=0)
    np.testing.assert_allclose(columns**2 @ field.weights, field.eigenvalues, atol=1e-12)
    values = np.random.default_rng(0).standard_normal(np.prod(shape))
    np.testing.assert_allclose(field._basis.transposed(values), columns @ values, atol=1e-10)


@pytest.mark.parametrize("length", [[0.2, 1, 0.5, 3], [100] * 4])
@pytest.mark.parametrize("axes", [[0, 2], [0, 1, 2], [0, 3, 2]])
def test_a_squared_exponential_has_exact_modes_at_any_long_length(axes, length):
    shape, length = np.take([36, 2, 30, 1], axes), np.take(length, axes)
    field = GaussianField.on_grid(shape, "squared_exponential", length=length, sd=2)
    modes = field.deviation(np.eye(field.size)).reshape(field.size, -1)
    expected = 4 * kernel_matrix("squared_exponential", field.points, field.points, length)
    assert field.size < np.prod(shape) / 4
    np.testing.assert_allclose(modes.T @ modes, expected, atol=1e-10, rtol=0)
    gram = modes * field.weights @ modes.T
    np.testing.assert_allclose(gram, np.diag(field.eigenvalues), atol=1e-12)


@pytest.mark.parametrize("name", ["exponential", "matern"])
@pytest.mark.parametrize(
    ("shape", "length", "extent"),
    [
        ((5000,), 0.001, 1),
        ((5000,), 1, 1),
        ((150, 70), 1e-4, 1),
        ((90, 70), 0.25, 1),
        ((90, 70), [900, 5], [1000, 50]),
        ((1, 80, 70), 0.2, 1),
        ((20, 18, 16), [0.3, 0.2, 0.1], 1),
        ((60, 50, 3), [200, 200, 2], [1000, 1000, 3]),
    ],
)
def test_short_long_and_unequal_lengths_hold_at_the_boundary(shape, length, extent, name):
    field = GaussianField.on_grid(shape, name, length=length, extent=extent, origin=-7)
    cells = corners_and_others(shape)
    expected = kernel_matrix(name, field.points[cells], field.points, length)
    np.testing.assert_allclose(covariance_rows(field, cells), expected, atol=1e-3, rtol=0)


def test_a_tighter_tolerance_is_met():
    field = GaussianField.on_grid((80, 80), "matern", length=0.2, nu=1, tolerance=1e-7)
    cells = corners_and_others(field.shape)
    expected = kernel_matrix("matern", field.points[cells], field.points, 0.2, nu=1)
    np.testing.assert_allclose(covariance_rows(field, cells), expected, atol=1e-7, rtol=0)


def test_a_callable_kernel_with_compact_support():
    def spherical(x, y):
        r = np.minimum(cdist(x, y) / 0.4, 1)
        return 1 - 1.5 * r + 0.5 * r**3

    field = GaussianField.on_grid((80, 70), spherical)
    cells = corners_and_others(field.shape)
    expected = spherical(field.points[cells], field.points)
    np.testing.assert_allclose(covariance_rows(field, cells), expected, atol=1e-3, rtol=0)


@pytest.mark.parametrize(("shape", "length"), [((20_000,), 0.3), ((150, 150), 0.01)])
def test_a_smooth_kernel_gains_no_noise_between_cells(shape, length):
    field = GaussianField.on_grid(shape, "squared_exponential", length=length)
    (row,) = covariance_rows(field, [0])
    (exact,) = kernel_matrix("squared_exponential", field.points[:1], field.points, length)
    np.testing.assert_allclose(row, exact, atol=1e-3, rtol=0)
    assert row[0] - row[1] == pytest.approx(exact[0] - exact[1], rel=0.01)


def test_leading_coordinates_are_the_grids_own_karhunen_loeve_modes():
    field = GaussianField.on_grid((36, 36), "matern", length=0.25)
    kernel = kernel_matrix("matern", field.points, field.points, 0.25) / 36**2
    exact = eigsh(kernel, 10, v0=field.points[:, 0] ** 2 + field.points[:, 1])[0][::-1]
    np.testing.assert_allclose(field.eigenvalues[:10], exact, rtol=0.05)
    modes = field.deviation(np.eye(10, field.size)).reshape(10, -1)
    gram = modes * field.weights @ modes.T
    np.testing.assert_allclose(gram, np.diag(field.eigenvalues[:10]), atol=1e-12)


def test_a_long_range_needs_few_extra_coordinates():
    assert GaussianField.on_grid((200, 200), "matern", length=1).size < 2.5 * 200**2


def test_a_small_grid_has_one_exact_mode_for_each_cell():
    field = GaussianField.on_grid((4, 5), "exponential", length=9, extent=[2, 10], origin=[1, 0])
    assert (field.size, field.shape) == (20, (4, 5))
    assert field.points[[0, 1, -1]].tolist() == [[1.25, 1], [1.25, 3], [2.75, 9]]
    assert field.weights.sum() == 20
    expected = kernel_matrix("exponential", field.points, field.points, 9)
    np.testing.assert_allclose(covariance_of(field), expected)


def test_a_very_long_range_is_dense_on_a_modest_grid_and_graded_on_a_large_one():
    modest = GaussianField.on_grid((33, 33), "exponential", length=100)
    assert modest.size == 33**2
    large = GaussianField.on_grid((100, 100), "exponential", length=100)
    assert large.size < 3 * 100**2
    cells = corners_and_others(large.shape)
    expected = kernel_matrix("exponential", large.points[cells], large.points, 100)
    np.testing.assert_allclose(covariance_rows(large, cells), expected, atol=1e-3, rtol=0)


def test_a_kernel_that_never_fades_is_refused():
    field = GaussianField.on_grid((70, 70), lambda x, y: 1 + np.exp(-cdist(x, y)))
    with pytest.raises(InputError, match=r"range is too long.*modes=500"):
        field.stored_arrays()


def test_a_function_that_is_no_covariance_is_refused():
    field = GaussianField.on_grid((70, 70), lambda x, y: cdist(x, y) < 0.2)
    with pytest.raises(InputError, match="not positive definite"):
        field.stored_arrays()


def test_a_kernel_that_is_not_stationary_is_refused():
    with pytest.raises(InputError, match=r"difference between two points.*from_kernel"):
        GaussianField.on_grid((50, 50), lambda x, y: 1 + x @ y.T)


def slanted(name, dimension, length, nugget=0.0):
    """A kernel that is about three times as long as it is wide, at an angle to every axis."""
    stretch = np.array([[2, -1, 0.5], [-1, 2, -1], [0.5, -1, 2]])[:dimension, :dimension]

    def kernel(x, y):
        smooth = kernel_matrix(name, (x - y[0]) @ stretch, (y - y[0]) @ stretch, length)
        return (1 - nugget) * smooth + nugget * (cdist(x, y) == 0)

    return kernel


@pytest.mark.parametrize(
    ("shape", "length"),
    [((36, 1, 31), 0.2), pytest.param((9, 11, 12), 0.15, marks=pytest.mark.slow)],
)
def test_every_pair_of_cells_has_the_covariance_of_a_kernel_at_an_angle(shape, length):
    kernel = slanted("exponential", len(shape), length)
    field = GaussianField.on_grid(shape, kernel)
    columns = field.deviation(np.eye(field.size)).reshape(field.size, -1)
    expected = kernel(field.points, field.points)
    np.testing.assert_allclose(columns.T @ columns, expected, atol=1e-3, rtol=0)
    mirrored = field.points * [-1, 1, 1][: len(shape)]
    assert np.abs(kernel(mirrored, mirrored) - expected).max() > 0.02
    np.testing.assert_allclose(columns**2 @ field.weights, field.eigenvalues, atol=1e-12)
    restored = restore_field(field.stored_arrays())
    assert np.array_equal(restored.deviation(np.eye(3, field.size)).reshape(3, -1), columns[:3])


@pytest.mark.parametrize(
    ("shape", "name", "length", "nugget"),
    [
        ((300, 200), "matern", 5, 0.2),
        ((70, 80), "squared_exponential", 0.2, 0),
        pytest.param((30, 25, 20), "exponential", 0.3, 0.1, marks=pytest.mark.slow),
        ((300, 400), "exponential", 0.002, 0),  # Only diagonal neighbours show its angle.
    ],
)
def test_an_angle_and_a_nugget_hold_on_a_large_grid(shape, name, length, nugget):
    kernel = slanted(name, len(shape), length, nugget)
    field = GaussianField.on_grid(shape, kernel)
    cells = corners_and_others(shape)
    expected = kernel(field.points[cells], field.points)
    np.testing.assert_allclose(covariance_rows(field, cells), expected, atol=1e-3, rtol=0)


@pytest.mark.parametrize(
    ("shape", "kernel", "length"),
    [
        ((6, 5), "matern", 0.3),
        ((36, 1, 31), "squared_exponential", 0.3),
        ((36, 31), "matern", 0.3),
        ((9, 11, 12), slanted("exponential", 3, 0.15), None),
        ((150, 140), slanted("exponential", 2, 0.3), None),
    ],
)
def test_every_basis_gives_its_rows_and_its_transpose(shape, kernel, length):
    basis = GaussianField.on_grid(shape, kernel, length=length)._basis
    rng, cells = np.random.default_rng(0), corners_and_others(shape)
    z, values = rng.standard_normal(len(basis.eigenvalues)), rng.standard_normal(np.prod(shape))
    (field,) = basis.synthesize(z[None])
    np.testing.assert_allclose(basis.rows(cells) @ z, field[cells], atol=1e-11)
    assert basis.transposed(values) @ z == pytest.approx(values @ field, abs=1e-9)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"shape": (10**4,) * 3}, "10000 x 10000 x 10000 cells needs about 80 TB.*coarser"),
        ({"shape": (2, 2, 2, 2)}, "1, 2 or 3 axes"),
        ({"shape": (10, 0)}, "whole number"),
        ({"shape": (10.5, 3)}, "whole number"),
        ({"extent": [1, 2, 3]}, "2-D"),
        ({"extent": 0}, "extent must be positive"),
        ({"tolerance": 0.5}, "between"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(InputError, match=message):
        GaussianField.on_grid(**{"shape": (9, 9), "kernel": "matern", "length": 1, **options})
