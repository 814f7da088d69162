"""Each kind of basis, through the sampler and its storage, against the exact posterior."""

import numpy as np
import pytest

import fes_mpi as fes
from fes_mpi.analysis.autocorrelation import standard_error
from support.fields import kernel_matrix

SHAPE, CELLS = (33, 34), [0, 570, 1121]
DATA, NOISE = np.array([2.0, np.nan, -1.0]), 0.7


def forward(parameters):
    return parameters["u"].reshape(-1, np.prod(SHAPE))[:, CELLS]


@pytest.mark.parametrize("kernel", ["matern", "squared_exponential"])
@pytest.mark.slow
def test_a_grid_prior_gives_the_exact_posterior_at_its_corners(tmp_path, kernel):
    field = fes.GaussianField.on_grid(SHAPE, kernel, length=0.4, mean=0.5)
    problem = fes.Problem({"u": field}, forward, fes.GaussianNoise(DATA, NOISE), vectorized=True)
    options = {"walkers": 16, "modes": 3, "warmup": 100, "iterations": 800, "field_thin": 400}
    run = fes.sample(problem, tmp_path / "run", seed=1, progress=False, **options)
    draws = run.predictions()

    def largest_error(sd):
        prior = sd**2 * kernel_matrix(kernel, field.points[CELLS], field.points[CELLS], 0.4)
        covariance = np.linalg.inv(np.linalg.inv(prior) + np.diag([1, 0, 1]) / NOISE**2)
        mean = 0.5 + covariance @ np.nan_to_num(DATA - 0.5) / NOISE**2
        errors = np.dstack([draws - mean, (draws - mean) ** 2 - covariance.diagonal()])
        return max(abs(e.mean()) / standard_error(e) for e in np.moveaxis(errors, -1, 0))

    assert largest_error(sd=1) < 4.5
    # Negative control: a cosine transform with no padding doubles the variance at an edge.
    assert largest_error(sd=np.sqrt(2)) > 4.5
    np.testing.assert_array_equal(forward({"u": run.draws("u")[0]}), draws[0])
