"""`fes_mpi.examples`, as the first release documents it."""

import numpy as np
import pytest

import fes_mpi as fes
from fes_mpi.config import load_config
from fes_mpi.examples import NAMES, advection, darcy, langevin, write_example

TINY = {"walkers": 8, "modes": 1, "warmup": 0, "iterations": 1, "seed": 1, "progress": False}


@pytest.mark.parametrize("example", [advection, langevin, darcy])
def test_the_written_data_are_those_of_seed_1(tmp_path, example):
    config = write_example(example.__name__.split(".")[-1], tmp_path)
    assert config == tmp_path / "run.toml"
    assert isinstance(load_config(config).problem, fes.Problem)
    data = np.loadtxt(tmp_path / "data.csv", delimiter=",", skiprows=1)[:, -1]
    np.testing.assert_allclose(example.simulate(), data, atol=1e-4)
    assert not np.allclose(example.simulate(seed=2), data, atol=1e-4)


def test_the_names(tmp_path):
    assert {"advection", "langevin", "darcy", "darcy-freefem", "fortran-pest"} <= set(NAMES)
    assert write_example(name="fortran-pest", folder=tmp_path).is_file()


@pytest.mark.parametrize(
    ("example", "size", "field", "shape"),
    [
        (advection, {"points": 101}, "rho0", (101,)),
        (langevin, {"points": 100}, "W", (100,)),
        (darcy, {"cells": 8}, "log_permeability", (8, 8)),
    ],
)
def test_a_problem_takes_data_and_a_size(tmp_path, example, size, field, shape):
    data = example.simulate(2)
    runs = [
        fes.sample(problem, tmp_path / str(number), **TINY)
        for number, problem in enumerate(
            [
                example.problem(data, **size),
                example.problem(data=data, **size),
                example.problem(**size),
            ]
        )
    ]
    assert runs[0].draws(field).shape == (1, 8, *shape)
    np.testing.assert_array_equal(runs[0].log_likelihood(), runs[1].log_likelihood())
    assert not np.allclose(runs[0].log_likelihood(), runs[2].log_likelihood())


def test_the_exact_posterior_of_advection(tmp_path):
    exact = advection.exact_posterior()
    assert (exact.mean("c"), exact.sd("c")) == pytest.approx((0.4661, 0.0262), abs=1e-4)
    cuts = exact.quantiles("c", levels=[0.1, 0.6])
    np.testing.assert_allclose(exact.masses("c", cuts=cuts), [0.1, 0.5, 0.4])
    grid, density = exact.density(name="c")
    assert np.trapezoid(density, grid) == pytest.approx(1, abs=1e-3)
    assert exact.fields_given({"c": 0.5}, 3, seed=1).shape == (3, 200)
    other = advection.exact_posterior(advection.simulate(2), points=101)
    assert other.fields_given(scalars={"c": 0.5}, count=3).shape == (3, 101)
    assert np.isfinite(exact.log_evidence)
    assert other.log_evidence != exact.log_evidence
    run = fes.sample(advection.problem(), tmp_path, start=exact.draws(8, seed=1), **TINY)
    assert abs(run.draws("c").mean() - exact.mean("c")) < 4 * exact.sd("c") / np.sqrt(8)


def test_the_exact_posterior_of_langevin():
    exact = langevin.exact_posterior(data=None, points=200)
    means = exact.mean("log_alpha"), exact.mean("log_sigma")
    assert means == pytest.approx((2.296, 0.190), abs=1e-3)
    np.testing.assert_allclose(np.exp(langevin.BAND_CUTS), [2.5, 10, 22, 42])
    assert exact.masses("log_alpha", langevin.BAND_CUTS).sum() == pytest.approx(1)
    paths = langevin.paths(exact.draws(count=3, seed=1))
    assert paths.shape == (3, 200)
    np.testing.assert_array_equal(paths[:, 0], 0)


def test_the_true_field_of_darcy():
    assert darcy.true_field().shape == (48, 48)
    np.testing.assert_array_equal(darcy.true_field(), darcy.true_field(seed=1))
    assert not np.allclose(darcy.true_field(), darcy.true_field(2))
