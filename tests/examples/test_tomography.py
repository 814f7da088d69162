"""The rays against line integrals, and the exact posterior against its definition."""

import numpy as np
import pytest

from fes_mpi.examples import tomography


@pytest.mark.parametrize(("rays", "cells"), [(1, 2), (100, 7), (100, 40), (400, 40)])
def test_a_travel_time_is_the_integral_along_the_ray(rays, cells):
    slowness = np.random.default_rng(0).uniform(0.5, 1.5, (cells, cells))
    source, receiver = tomography.model.ray_ends(rays).T
    steps = 20_000
    x = (np.arange(steps)[:, None] + 0.5) / steps
    y = source + (receiver - source) * x
    along = slowness[(x * cells).astype(int), (y * cells).astype(int)].mean(axis=0)
    found = tomography.model.travel_times({"slowness": slowness}, rays)
    # The midpoint rule is off by at most half a step at each of 2 x cells jumps.
    np.testing.assert_allclose(found, along * np.hypot(1, receiver - source), atol=cells / steps)


@pytest.mark.parametrize("rays", [100, 400])
def test_the_exact_posterior_is_prior_times_likelihood(rays):
    problem = tomography.problem(rays=rays, cells=12)
    exact = tomography.exact_posterior(rays=rays, cells=12)
    z = np.random.default_rng(0).multivariate_normal(*exact.coefficients, size=300)
    fields = problem.space.to_physical(z)["slowness"]
    predictions = np.array([problem.solver({"slowness": field}) for field in fields])
    log_posterior = problem.likelihood(predictions, {}) - np.vecdot(z, z) / 2
    for values, (mean, covariance) in zip((z, fields.reshape(len(z), -1)), exact, strict=True):
        offsets = values - mean
        log_density = -np.vecdot(offsets, np.linalg.solve(covariance, offsets.T).T) / 2
        assert np.ptp(log_posterior - log_density) < 1e-4


@pytest.mark.parametrize(("rays", "informed"), [(100, 100), (400, 366)])
@pytest.mark.slow
def test_nearly_every_ray_informs_a_direction(rays, informed):
    covariance = tomography.exact_posterior(rays=rays).coefficients.covariance
    assert (np.linalg.eigvalsh(covariance) < 0.5).sum() == informed
