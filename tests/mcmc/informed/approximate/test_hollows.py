"""A particle in a hollow of the surrogate that has no mass is no draw of the answer."""

from dataclasses import dataclass

import numpy as np
import pytest
from scipy import stats

import fes_mpi as fes
from fes_mpi.mcmc.informed.approximate import model_draws
from fes_mpi.mcmc.informed.kernels.split_hmc import Points
from fes_mpi.mcmc.informed.surrogates.base import ForwardMap
from support import informed

SD = np.array([0.02, 0.1])  # At x = -1 the second datum costs 200 nats.


@dataclass(frozen=True)
class Parabola(ForwardMap):
    """The solver itself."""

    sd: np.ndarray
    basis = property(lambda _: np.eye(2))
    width = 1

    def along(self, axes):
        def linearize(a):
            x = a @ axes.T
            slopes = np.concatenate([2 * x, np.ones_like(x)], axis=-1) / self.sd
            outputs = np.concatenate([x * x - 1, x - 1], axis=-1) / self.sd
            return outputs, lambda weights: np.vecdot(weights, slopes)[..., np.newaxis] @ axes

        return linearize


class Knowing:
    def __init__(self, *_):
        pass

    def fit(self, *_):
        return Parabola(SD)


@pytest.mark.parametrize("drops", [True, False])
def test_it_is_replaced(tmp_path, monkeypatch, drops):
    widened = model_draws.widened_particles

    def with_two_astray(*arguments):
        particles = widened(*arguments)
        a = particles.a.copy()
        a[:2] *= -1
        particles.points = Points.at(particles.likelihood, a)
        return particles

    monkeypatch.setattr(model_draws, "widened_particles", with_two_astray)
    if not drops:
        monkeypatch.setattr(model_draws, "stragglers", lambda a, *_: np.zeros(len(a), bool))
    noise = fes.GaussianNoise([1.0, 1.0], sd=SD)
    problem = fes.Problem({"x": stats.norm()}, lambda p: [p["x"] ** 2, p["x"]], noise)
    with informed.trained_by(Knowing):
        run = informed.sample(tmp_path, problem, max_calls=400)
    assert run.approximation.source == "surrogate"
    assert (run.draws("x") > 0).all() == drops == (run.approximation.mean_error < 0.2)
