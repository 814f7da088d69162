"""Priors, meshes and noise models, as the first release documents them."""

import meshio
import numpy as np
import pytest
from scipy import stats

import fes_mpi as fes
from fes_mpi.priors.mesh import read_mesh, write_mesh

Field = fes.GaussianField
X = np.linspace(0, 1, 6)
GAPS = np.abs(np.subtract.outer(X, X))
CORNERS = np.array([[0.0, 0, 0], [2, 0, 0], [2, 1, 0], [0, 1, 0]])


def mean(field):
    return field.to_physical(np.zeros((1, field.size)))[0]


def covariance(field):
    modes = (field.to_physical(np.eye(field.size)) - mean(field)).reshape(field.size, -1)
    return modes.T @ modes


def assert_close(actual, expected):
    np.testing.assert_allclose(actual, expected, atol=1e-9)


@pytest.fixture
def mesh(tmp_path):
    meshio.write(tmp_path / "mesh.vtu", meshio.Mesh(CORNERS, {"triangle": [[0, 1, 2], [0, 2, 3]]}))
    return tmp_path / "mesh.vtu"


def test_from_covariance():
    assert_close(covariance(Field.from_covariance(np.exp(-GAPS))), np.exp(-GAPS))
    field = Field.from_covariance(
        covariance=np.diag([4.0, 3, 1]),
        points=X[:3],
        weights=[1, 1, 1],
        modes=2,
        mean=[0, 1, 2],
        transform="exp10",
    )
    assert (field.size, field.variance_kept) == (2, pytest.approx(7 / 8))
    assert field.eigenvalues[0] / field.eigenvalues[1] == pytest.approx(4 / 3)
    assert_close(mean(field), [1, 10, 100])


@pytest.mark.parametrize(
    ("kernel", "options", "correlation"),
    [
        ("exponential", {"length": 0.5}, np.exp(-2 * GAPS)),
        ("squared_exponential", {"length": 0.5}, np.exp(-2 * GAPS**2)),
        ("matern", {"length": 3**0.5}, (1 + GAPS) * np.exp(-GAPS)),
        ("matern", {"length": 1, "nu": 0.5}, np.exp(-GAPS)),
        (lambda x, y: np.exp(-np.abs(x - y.T)), {}, np.exp(-GAPS)),
    ],
)
def test_the_kernels(kernel, options, correlation):
    assert_close(covariance(Field.from_kernel(X, kernel, sd=2, **options)), 4 * correlation)


@pytest.mark.parametrize(
    ("transform", "value"),
    [
        ("exp", np.e**2),
        ("exp10", 100),
        ("logistic", 1 / (1 + np.e**-2)),
        (np.sinh, np.sinh(2)),
        ((np.sinh, np.arcsinh), np.sinh(2)),
    ],
)
def test_the_transforms(transform, value):
    field = Field.from_kernel(
        points=X, kernel="matern", length=1, weights=X + 1, modes=3, mean=2, transform=transform
    )
    assert field.size == 3
    assert_close(mean(field), np.full(6, value))


def test_points_give_a_field_its_shape():
    points = np.stack(np.meshgrid(X, X[:2], indexing="ij"), axis=-1)
    assert mean(Field.from_kernel(points, "matern", length=[1, 2])).shape == (6, 2)


def test_from_eigenpairs():
    vectors = np.array([[1.0, 0], [0, 2], [0, 0]])
    assert_close(covariance(Field.from_eigenpairs([9, 1], vectors)), np.diag([9, 4, 0]))
    field = Field.from_eigenpairs(
        eigenvalues=[9, 1],
        eigenvectors=vectors,
        points=X[:3],
        weights=[1, 2, 1],
        mean=1,
        transform="exp10",
    )
    assert_close(mean(field), [10, 10, 10])


def test_brownian_motion():
    assert_close(covariance(Field.brownian_motion(X, sd=2)), 4 * np.minimum.outer(X, X))
    field = Field.brownian_motion(times=X, modes=2, mean=1, transform="exp10")
    assert field.size == 2
    assert_close(field.to_physical(np.ones((1, 2)))[0, 0], 10)


def test_on_grid():
    field = Field.on_grid([6], "exponential", length=1, extent=1.2, origin=-3, sd=2)
    assert_close(covariance(field), 4 * np.exp(-GAPS))
    field = Field.on_grid(
        shape=(3, 2),
        kernel="matern",
        length=[1, 2],
        nu=2.5,
        extent=[6, 4],
        tolerance=0.01,
        mean=1,
        transform="exp10",
    )
    assert_close(mean(field), np.full((3, 2), 10))


def test_from_mesh(mesh):
    assert_close(np.diag(covariance(Field.from_mesh(mesh, "matern", length=1, sd=2))), [4] * 4)
    field = Field.from_mesh(
        path=mesh, kernel="matern", length=1, nu=2.5, at="cells", modes=1, mean=1, transform="exp10"
    )
    assert 0.5 < field.variance_kept < 1
    assert_close(mean(field), [10, 10])


def test_reading_and_writing_meshes(mesh, tmp_path):
    assert_close(read_mesh(mesh)[0], CORNERS[:, :2])
    centres, volumes = read_mesh(mesh, at="cells")
    assert_close(centres, np.array([[4, 1], [2, 2]]) / 3)
    assert_close(volumes, [1, 1])
    write_mesh(tmp_path / "cells.vtu", mesh, {"volume": volumes})
    assert_close(meshio.read(tmp_path / "cells.vtu").cell_data["volume"][0], [1, 1])
    write_mesh(tmp_path / "nodes.vtk", Field.from_mesh(mesh, "matern", length=1), {"x": X[:4]})
    assert_close(meshio.read(tmp_path / "nodes.vtk").point_data["x"].ravel(), X[:4])
    with pytest.raises(fes.InputError):
        write_mesh(tmp_path / "cells.vtu", mesh, {"volume": volumes})


DATA, MATRIX = np.array([1.0, 2.0]), [[1.0, 0.5], [0.5, 2.0]]
NOISES = {
    "sd": (fes.GaussianNoise(DATA, 0.5), lambda r, s: stats.norm(0, 0.5).logpdf(r).sum()),
    "missing": (
        fes.GaussianNoise(data=[1.0, np.nan], sd=[0.5, 2]),
        lambda r, s: stats.norm(0, 0.5).logpdf(r[0]),
    ),
    "sampled sd": (fes.GaussianNoise(DATA, sd="s"), lambda r, s: stats.norm(0, s).logpdf(r).sum()),
    "correlated": (
        fes.GaussianNoise(DATA, covariance=MATRIX),
        lambda r, s: stats.multivariate_normal(cov=MATRIX).logpdf(r),
    ),
    "student": (fes.StudentTNoise(DATA, 2, dof=4), lambda r, s: stats.t(4, 0, 2).logpdf(r).sum()),
    "sampled scale": (
        fes.StudentTNoise(data=DATA, scale="s", dof=3),
        lambda r, s: stats.t(3, 0, s).logpdf(r).sum(),
    ),
}


@pytest.mark.parametrize("name", NOISES)
def test_the_noise_models(tmp_path, name):
    noise, exact = NOISES[name]
    priors = {"a": stats.Normal(mu=0, sigma=1), "s": stats.lognorm(0.5)}
    problem = fes.Problem(priors, lambda p: [p["a"], 2 * p["a"]], noise)
    run = fes.sample(problem, tmp_path, walkers=6, warmup=10, iterations=1, seed=1, progress=False)
    pairs = zip(run.predictions()[0] - DATA, run.draws("s")[0], strict=True)
    assert_close(run.log_likelihood()[0], [exact(*pair) for pair in pairs])
