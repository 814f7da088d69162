"""Fields whose mean, sd and kernel name other parameters."""

import numpy as np
import pytest
from scipy import stats

import fes_mpi as fes
from fes_mpi.model.space import Space
from support import hierarchical
from support.hierarchical import CENTRES, matern

LENGTH, SD = stats.loguniform(0.05, 1), stats.lognorm(0.5, scale=3)
MAKERS = {
    "grid": lambda **options: fes.GaussianField.on_grid([24], "matern", **options),
    "points": lambda **options: fes.GaussianField.from_kernel(CENTRES, "matern", **options),
}


def moments(space, name="u", **scalars):
    """The mean and the covariance of a field, given the scalars."""
    z = np.repeat(
        space.placed({n: np.array([x]) for n, x in scalars.items()}, 1), space.size + 1, 0
    )
    own = space.slices[name]
    z[1 + own.start : 1 + own.stop, own] = np.eye(own.stop - own.start)
    fields = space.values_of(name, z).reshape(len(z), -1)
    return fields[0], (fields - fields[0]).T @ (fields - fields[0])


@pytest.mark.parametrize("kind", MAKERS)
def test_the_field_has_the_kernel_and_the_trend_of_its_hyperparameters(kind):
    field = MAKERS[kind](length="ell", sd="s", mean={"level": 1.0, "slope": CENTRES})
    space = Space({"u": field, "ell": LENGTH, "s": SD, "level": 2.0, "slope": stats.norm()})
    error = space.priors["u"].covariance_error
    assert 0 < error <= 1e-3
    for length, sd in zip(np.geomspace(0.0501, 0.999, 9), np.linspace(1, 9, 9), strict=True):
        mean, covariance = moments(space, ell=length, s=sd, slope=-1.5)
        np.testing.assert_allclose(mean, 2 - 1.5 * CENTRES)
        assert np.abs(covariance / sd**2 - matern(length)).max() <= 1.5 * error


def test_a_mesh_takes_an_unknown_length(tmp_path):
    meshio = pytest.importorskip("meshio")
    nodes = np.random.default_rng(0).random((30, 2))
    from scipy.spatial import Delaunay, distance

    meshio.write(
        path := tmp_path / "m.vtu",
        meshio.Mesh(np.pad(nodes, [(0, 0), (0, 1)]), [("triangle", Delaunay(nodes).simplices)]),
    )
    space = Space(
        {"u": fes.GaussianField.from_mesh(path, "exponential", length="ell"), "ell": LENGTH}
    )
    expected = np.exp(-distance.cdist(nodes, nodes) / 0.3)
    np.testing.assert_allclose(moments(space, ell=0.3)[1], expected, atol=1e-3)


def test_the_field_is_continuous_in_its_length():
    space = Space({"u": MAKERS["grid"](length="ell"), "ell": LENGTH})
    z = np.tile(np.random.default_rng(0).standard_normal(space.size), (2001, 1))
    z[:, 0] = np.linspace(-6, 6, len(z))
    assert np.abs(np.diff(space.values_of("u", z), axis=0)).max() < 0.03


def test_constants_and_ties_may_be_named():
    field = MAKERS["points"](length="ell", sd="twice")
    space = Space({"u": field, "ell": 0.2, "twice": fes.Tied("s", factor=2), "s": SD})
    assert space.priors["u"].covariance_error is None
    np.testing.assert_allclose(moments(space, s=1.5)[1], 9 * matern(0.2), atol=1e-9)


def test_a_tie_follows_a_hierarchical_field():
    space = Space({"v": fes.Tied("u[3]"), "u": MAKERS["grid"](sd="s", length=0.2), "s": SD})
    values = space.to_physical(np.random.default_rng(0).standard_normal((3, space.size)))
    np.testing.assert_array_equal(values["v"], values["u"][:, 3])


def test_brownian_motion_and_a_matrix_take_names_too():
    times = np.linspace(0.1, 1, 5)
    path = fes.GaussianField.brownian_motion(times, sd="s", mean="m")
    other = fes.GaussianField.from_covariance(np.eye(2), mean="m")
    space = Space({"u": path, "v": other, "s": SD, "m": stats.norm()})
    mean, covariance = moments(space, s=2.0, m=0.5)
    np.testing.assert_allclose(covariance, 4 * np.minimum.outer(times, times))
    np.testing.assert_allclose(np.r_[mean, moments(space, "v", m=0.5)[0]], 0.5)


@pytest.mark.parametrize("wells", [False, True])
def test_values_map_back_to_their_coordinates_whatever_the_batch(wells):
    space = hierarchical.problem(wells=wells).space
    z = np.random.default_rng(0).standard_normal((5, space.size))
    values = space.to_physical(z)
    np.testing.assert_array_equal(space.values_of("u", z[2:3]), values["u"][2:3])
    np.testing.assert_allclose(space.values_of("u", space.to_coordinates(values)), values["u"])
    stored = space.with_arrays({"u": space.fields["u"].stored_arrays()})
    np.testing.assert_array_equal(stored.values_of("u", z), values["u"])


def test_standardized_values_forget_the_mean_and_the_sd():
    field = MAKERS["grid"](length="ell", sd="s", mean="m")
    space = Space({"u": field, "ell": LENGTH, "s": SD, "m": stats.norm()})
    z = np.random.default_rng(0).standard_normal((4, space.size))
    values = space.to_physical(z)
    expected = (values["u"] - values["m"][:, None]) / values["s"][:, None]
    np.testing.assert_allclose(space.priors["u"].standardized(space.inputs_of("u", z)), expected)


@pytest.mark.parametrize(
    ("options", "others", "message"),
    [
        ({"length": "el"}, {"ell": LENGTH}, "no parameter.*Did you mean 'ell'"),
        ({"length": "ell"}, {"ell": stats.norm(0.2, 0.05)}, "must be positive"),
        ({"length": 0.2, "sd": "s"}, {"s": 0.0}, "must be positive"),
        ({"length": "ell"}, {"ell": stats.expon(np.ones(2))}, "no scalar parameter"),
        ({"length": 0.2, "mean": "u"}, {}, "cannot depend on itself"),
        ({"length": 0.2, "mean": {"b": [1, 2]}}, {"b": SD}, "covariate of b has shape"),
        ({"length": 0.2, "mean": {}}, {}, "A trend maps"),
        ({"length": 0.2, "tolerance": 0.01}, {}, "tolerance applies"),
    ],
)
def test_mistakes_are_named(options, others, message):
    with pytest.raises(fes.InputError, match=message):
        Space({"u": MAKERS["points"](**options), **others})


def test_a_field_with_names_has_no_values_by_itself():
    with pytest.raises(fes.InputError, match="only as a parameter of a Problem"):
        MAKERS["grid"](length="ell").to_physical(np.zeros((1, 24)))


def test_a_resume_refuses_hyperparameters_in_other_roles(tmp_path):
    def sample(**options):
        priors = {"u": MAKERS["grid"](**options), "a": LENGTH, "b": LENGTH}
        problem = fes.Problem(priors, log_likelihood=lambda p: -(p["u"][0] ** 2))
        fes.sample(problem, tmp_path, method="pcn", walkers=2, warmup=2, iterations=2, seed=1)

    sample(length="a", sd="b")
    with pytest.raises(fes.InputError, match="prior of u"):
        sample(length="b", sd="a")
