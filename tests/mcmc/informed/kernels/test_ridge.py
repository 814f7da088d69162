"""The move along the ridge between the sd and the length of correlated noise."""

import numpy as np
import pytest
from scipy import special, stats

import fes_mpi as fes
from fes_mpi.mcmc.informed.kernels.noise_levels import move_scalars, normals_needed
from fes_mpi.mcmc.informed.kernels.smc import Particles
from fes_mpi.mcmc.informed.kernels.split_hmc import Points
from fes_mpi.mcmc.informed.surrogates.noise import SmoothNoise
from support.surrogates import DATA, arbitrary
from support.toy import LIMIT


def drift():
    """Move weighted draws of the posterior, and return the worst change of a moment, in errors."""
    field, model = (found := arbitrary())[0].space.priors["u"], found[1]
    priors = {"sd": stats.lognorm(0.5), "ell": stats.lognorm(1, scale=3), "u": field}
    noise = fes.CorrelatedNoise(DATA, "sd", length="ell", nugget=0.05, times=range(5))
    smooth, rng = SmoothNoise.of(fes.Problem(priors, np.sum, noise)), np.random.default_rng(1)
    shaped = Particles(model, smooth, rng.standard_normal((30, 7)), 1.0, 0.9, rng, None)
    likelihood, dynamics = shaped.likelihood, shaped.dynamics
    start = Points.at(likelihood, rng.standard_normal((20_000, 7)))
    normals = rng.standard_normal((len(start.a), normals_needed(smooth, dynamics)))
    end = move_scalars(likelihood, dynamics, 1.0, start, normals)
    before, after = (likelihood.noise_coordinates(each.a) for each in (start, end))
    weights = special.softmax(start.log_likelihood)[:, np.newaxis]
    assert (weights * np.square(after - before)).sum(axis=0).min() > 0.05
    changes = weights * np.hstack([after - before, after**2 - before**2])
    return np.abs(changes.sum(axis=0) / np.linalg.norm(changes, axis=0)).max()


def test_it_keeps_the_surrogates_posterior():
    assert drift() < LIMIT


@pytest.mark.slow
def test_a_shear_that_followed_the_level_itself_would_not(monkeypatch):
    best = SmoothNoise.best_levels

    def sheared(noise, outputs, basis, places):
        return best(noise, outputs, basis, places) * (1 + places * ~noise.shaping)

    monkeypatch.setattr(SmoothNoise, "best_levels", sheared)
    assert drift() > LIMIT
