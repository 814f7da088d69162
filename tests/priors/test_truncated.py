import tracemalloc

import numpy as np
import pytest
from scipy.sparse.linalg import eigsh

from fes_mpi.core.errors import InputError
from fes_mpi.priors import GaussianField, truncated
from support.fields import covariance_of, kernel_matrix


@pytest.fixture
def few_landmarks(monkeypatch):
    """Take the matrix-free path on a mesh that is small enough to check against the matrix."""
    monkeypatch.setattr(truncated, "landmark_count", lambda modes: 400)
    monkeypatch.setattr(truncated, "_ROWS", 500)


def graded_square(count):
    """Points that crowd into one corner, and their areas."""
    edges = np.linspace(0, 1, count + 1) ** 2
    x, widths = (edges[1:] + edges[:-1]) / 2, np.diff(edges)
    return np.stack(np.meshgrid(x, x), -1).reshape(-1, 2), np.outer(widths, widths).ravel()


@pytest.mark.usefixtures("few_landmarks")
@pytest.mark.parametrize(
    ("name", "shortfall"), [("exponential", 0.02), ("matern", 1e-3), ("squared_exponential", 1e-8)]
)
def test_modes_are_nearly_the_best_and_the_variance_kept_is_true(name, shortfall):
    points, weights = graded_square(35)
    field = GaussianField.from_kernel(points, name, length=[0.3, 0.5], weights=weights, modes=20)
    kernel = kernel_matrix(name, points, points, [0.3, 0.5])
    root = np.sqrt(weights)
    best = eigsh(root[:, None] * kernel * root, 20, v0=root, return_eigenvectors=False)[::-1]
    modes = field.deviation(np.eye(20))

    np.testing.assert_allclose(modes * weights @ modes.T, np.diag(field.eigenvalues), atol=1e-10)
    np.testing.assert_allclose(field.eigenvalues, best, atol=shortfall / 10)
    assert field.variance_kept == pytest.approx(weights @ covariance_of(field).diagonal())
    assert best.sum() - shortfall <= field.variance_kept <= best.sum() + 1e-12
    assert (covariance_of(field).diagonal() <= 1 + 1e-9).all()


def test_a_small_mesh_is_truncated_exactly():
    points, weights = graded_square(10)
    full, cut, generous = (
        GaussianField.from_kernel(points, "matern", length=0.3, weights=weights, modes=modes)
        for modes in (None, 7, 1000)
    )
    np.testing.assert_allclose(cut.eigenvalues, full.eigenvalues[:7])
    assert cut.variance_kept == pytest.approx(full.eigenvalues[:7].sum())
    assert (generous.size, generous.variance_kept) == (100, 1)


@pytest.mark.usefixtures("few_landmarks")
def test_a_long_path_has_the_known_spectrum_and_no_square_matrix():
    field = GaussianField.brownian_motion(np.linspace(0, 1, 20_000), modes=10)
    tracemalloc.start()
    eigenvalues = field.eigenvalues
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    exact = 1 / ((np.arange(10) + 0.5) * np.pi) ** 2
    np.testing.assert_allclose(eigenvalues, exact, rtol=2e-3)
    assert field.variance_kept == pytest.approx(exact.sum() / 0.5, abs=1e-4)
    assert peak < 8 * 20_000**2 / 100


@pytest.mark.usefixtures("few_landmarks")
def test_repeated_points_and_a_kernel_of_low_rank():
    points = np.repeat(np.linspace(0, 1, 50), 20)
    field = GaussianField.from_kernel(points, lambda x, y: 1 + x @ y.T, modes=30)
    assert field.size == 2
    np.testing.assert_allclose(covariance_of(field), 1 + np.outer(points, points))


@pytest.mark.usefixtures("few_landmarks")
def test_a_function_that_is_no_covariance_is_refused():
    points = np.linspace(0, 1, 900)
    field = GaussianField.from_kernel(points, lambda x, y: np.abs(x - y.T) < 0.3, modes=5)
    with pytest.raises(InputError, match="not positive semi-definite"):
        field.stored_arrays()


def test_a_draw_of_the_full_prior_can_start_a_truncated_one():
    points = np.linspace(0, 1, 200)
    full, cut = (
        GaussianField.from_kernel(points, "exponential", length=0.3, modes=modes)
        for modes in (None, 10)
    )
    z = np.random.default_rng(0).standard_normal((50, 200))
    np.testing.assert_allclose(cut.to_coordinates(full.to_physical(z)), z[:, :10], atol=1e-9)
