"""The example that infers a length from wells, against quadrature."""

import numpy as np
import pytest
from scipy import special
from scipy.spatial import distance

import fes_mpi as fes
from fes_mpi import examples
from fes_mpi.config import load_config
from fes_mpi.examples import wells
from fes_mpi.examples.files.wells import model
from support import toy
from support.hierarchical import log_normal


def exact_moments():
    """The means and variances of the length and the sd."""
    known, gravity = wells.simulate()
    centres = model.square_grid(16)
    rows = np.vstack([model.sensitivity(16), 1.0 * (distance.cdist(known[:, :2], centres) < 1)])
    misfit = np.r_[gravity, known[:, 2]] - 70 * rows.sum(axis=1)
    rest = 30**2 * np.outer(*[rows.sum(axis=1)] * 2) + np.diag(np.repeat([0.01**2, 0], [25, 30]))
    shares = (np.arange(80) + 0.5) / 80
    values, logs = [], []
    for length in 200 * 15**shares:
        r = np.sqrt(3) / length * distance.cdist(centres, centres)
        seen = rows @ ((1 + r) * np.exp(-r)) @ rows.T
        for sd in 3 * 20**shares:
            values.append([length, sd])
            logs.append(log_normal(misfit, sd**2 * seen + rest))
    mean = special.softmax(logs) @ values
    return mean, special.softmax(logs) @ (values - mean) ** 2


def test_the_config_is_the_python_problem_on_the_simulated_data(tmp_path):
    ours, theirs = wells.problem(), load_config(examples.write_example("wells", tmp_path)).problem
    np.testing.assert_equal(ours.definitions(), theirs.definitions())
    np.testing.assert_allclose(ours.data, wells.simulate().gravity)
    known = ours.definitions()["prior of thickness"]["conditioned values"]
    np.testing.assert_allclose(known, wells.simulate().wells[:, 2])


def test_the_config_quotes_the_exact_posterior(tmp_path):
    mean, variance = exact_moments()
    text = examples.write_example("wells", tmp_path).read_text()
    assert f"mean {mean[0]:.0f} m and sd {variance[0] ** 0.5:.0f} m" in text


@pytest.mark.slow
def test_the_length_has_its_exact_posterior(tmp_path):
    run = fes.sample(
        wells.problem(), tmp_path, method="informed", walkers=32, iterations=80, seed=1
    )
    draws = np.dstack([run.draws("length"), run.draws("sd")])
    assert toy.worst_error(draws, *exact_moments()) < toy.LIMIT
