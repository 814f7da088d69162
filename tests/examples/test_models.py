"""The forward models against independent solutions, and the shipped data against their recipes."""

import numpy as np
import pytest
from threadpoolctl import threadpool_limits

import fes_mpi as fes
from fes_mpi.examples import advection, darcy, langevin, pumping, tomography

VECTORIZED = [(advection, advection.model.flows), (langevin, langevin.model.positions)]


def euler_path(alpha, sigma, motion):
    dt = 10 / (len(motion) - 1)
    path, momentum = [0.0], 0.0
    for kick in np.diff(motion):
        path.append(path[-1] + momentum * dt)
        momentum += sigma * kick - alpha * path[-1] * dt
    return np.array(path)


@pytest.mark.parametrize("points", [200, 400])
@pytest.mark.parametrize("speed", [0.01, 0.47, 1.39])
def test_advection_reads_the_nearest_grid_point(points, speed):
    grid = np.linspace(0, 10, points)
    density = np.random.default_rng(0).normal(100, 10, points)
    nearest = [np.abs(grid - (x - speed * t)).argmin() for x in (2, 6, 10) for t in (1, 1.5, 2)]
    flows = advection.model.flows({"c": np.array([speed]), "rho0": density[None]})
    np.testing.assert_array_equal(flows[0], speed * density[nearest])


@pytest.mark.parametrize("alpha", [1e-30, 1e-6, 1.0, 16.0, 1500.0])
def test_langevin_equals_the_euler_loop(alpha):
    motion = np.r_[0, np.random.default_rng(0).normal(0, 0.2, 199).cumsum()]
    batch = {"log_alpha": np.log([alpha]), "log_sigma": np.log([1.7]), "W": motion[None]}
    expected = euler_path(alpha, 1.7, motion)
    np.testing.assert_allclose(langevin.paths(batch)[0], expected, atol=1e-9)
    observed = expected[[18, 58, 98, 138, 178]]
    np.testing.assert_allclose(langevin.model.positions(batch)[0], observed, atol=1e-9)


@pytest.mark.parametrize(("example", "forward"), VECTORIZED)
def test_a_row_has_the_same_bits_in_any_batch(example, forward):
    batch = example.exact_posterior().draws(37, seed=0)
    whole = forward(batch)
    for rows in (slice(0, 1), slice(36, 37), slice(3, 8), slice(1, None, 2)):
        part = forward({name: values[rows] for name, values in batch.items()})
        np.testing.assert_array_equal(part, whole[rows])
    by_column = {name: np.asfortranarray(values) for name, values in batch.items()}
    np.testing.assert_array_equal(forward(by_column), whole)


@pytest.mark.parametrize("cells", [24, 96])
def test_darcy_has_the_same_bits_on_any_number_of_threads(cells):
    parameters = {"log_permeability": np.random.default_rng(0).normal(size=cells**2)}
    with threadpool_limits(1):
        alone = darcy.model.heads(parameters)
    with threadpool_limits(2):
        np.testing.assert_array_equal(darcy.model.heads(parameters), alone)


@pytest.mark.parametrize("cells", [4, 10, 24])
def test_darcy_layers_along_the_flow_give_a_linear_head(cells):
    y = darcy.model.cell_centres(cells)[:, 1]
    heads = darcy.model.heads({"log_permeability": np.sin(9 * y)})
    np.testing.assert_allclose(heads, 1 - darcy.model.WELLS[:, 0], atol=1e-12)


def test_darcy_converges_at_second_order_to_a_two_dimensional_solution():
    # For log k = e cos(pi x) cos(pi y), the head to first order in e is
    # 1 - x + e sin(pi x) cos(pi y) / (2 pi).
    def error(cells, amplitude=1e-5):
        x, y = np.pi * darcy.model.cell_centres(cells).T
        heads = darcy.model.heads({"log_permeability": amplitude * np.cos(x) * np.cos(y)})
        x, y = darcy.model.WELLS.T
        response = np.sin(np.pi * x) * np.cos(np.pi * y) / (2 * np.pi)
        return np.abs((heads - (1 - x)) / amplitude - response).max()

    assert error(48) < 3e-4
    assert error(24) / error(48) == pytest.approx(4, rel=0.05)


@pytest.mark.parametrize("example", [advection, langevin, darcy, pumping, tomography])
def test_default_data_are_the_seeded_simulation(example):
    np.testing.assert_allclose(example.problem().likelihood.data, example.simulate(), atol=1e-9)
    assert not np.allclose(example.simulate(seed=2), example.simulate())


def test_refining_darcy_keeps_data_and_prior():
    coarse, fine = darcy.problem(cells=12), darcy.problem(cells=24)
    np.testing.assert_array_equal(coarse.likelihood.data, fine.likelihood.data)
    leading = [p.space.fields["log_permeability"].eigenvalues[:6] for p in (coarse, fine)]
    np.testing.assert_allclose(*leading, rtol=0.03)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: advection.problem([1.0, 2.0]), "9 numbers"),
        (lambda: langevin.problem("data.csv"), "5 numbers"),
        (lambda: langevin.problem(points=20), "at least 100"),
        (lambda: darcy.problem(cells=24.5), "whole number"),
        (lambda: pumping.problem(cells=3), "at least 4"),
        (lambda: tomography.problem(rays=50), "square number"),
        (lambda: tomography.problem(np.ones(100), rays=400), "400 numbers"),
        (lambda: langevin.exact_posterior([0, 0, np.nan, 0, 0]), "every observation"),
        (lambda: advection.exact_posterior().mean("C"), "no scalar 'C'"),
        (lambda: advection.exact_posterior().fields_given({}, 1), "value for each"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(fes.InputError, match=message):
        call()
