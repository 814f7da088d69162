"""The pumping test's solver against a series and a dense solve, and its data on a finer mesh."""

import numpy as np
import pytest
from scipy import stats
from threadpoolctl import threadpool_limits

from fes_mpi.examples import pumping
from fes_mpi.examples.pumping import model


def drawdowns(log_conductivity, log_storage):
    return model.drawdowns({"log_conductivity": log_conductivity, "log_storage": log_storage})


def test_a_uniform_aquifer_converges_at_second_order_to_the_sine_series():
    conductivity, storage = 1.7, 0.6
    waves = np.pi * np.arange(1, 60)
    pump = 2 * np.sin(waves / 2) * np.exp(-((waves * model.PUMP_RADIUS) ** 2) / 2)
    shapes = pump * np.sin(np.outer(model.WELL_TICKS, waves))
    rates = conductivity * np.add.outer(waves**2, waves**2)
    decay = 1 / (1 + model.TIME_STEP * rates / storage)  # over one implicit Euler step
    series = np.ravel([shapes @ ((1 - decay**n) / rates) @ shapes.T for n in range(1, 11)])

    def error(cells):
        found = drawdowns(np.full(cells**2, np.log(conductivity)), np.log(storage))
        return np.abs(found - series).max()

    assert error(28) / error(56) == pytest.approx(4, rel=0.1)
    assert error(56) / error(112) == pytest.approx(4, rel=0.1)


def test_a_rough_aquifer_balances_the_water_in_every_cell():
    cells, storage = 9, 0.6
    conductivity = np.random.default_rng(0).lognormal(size=(cells, cells))
    before, after = model.solve(conductivity, storage)[3:5].reshape(2, cells, cells)
    gained = model.pump_rates(cells).reshape(cells, cells).copy()
    for i, j in np.ndindex(cells, cells):
        for other in [(i - 1, j), (i + 1, j), (i, j - 1), (i, j + 1)]:
            if min(other) < 0 or max(other) == cells:
                gained[i, j] -= 2 * conductivity[i, j] * after[i, j]
            else:
                face = stats.hmean([conductivity[i, j], conductivity[other]])
                gained[i, j] += face * (after[other] - after[i, j])
    stored = storage * (after - before) / (model.TIME_STEP * cells**2)
    np.testing.assert_allclose(stored, gained, atol=1e-12)


def test_the_truth_fits_the_data_on_the_fine_mesh_and_its_mirror_image_does_not():
    data, field = pumping.problem(cells=96).data, np.kron(pumping.true_field(), np.ones((2, 2)))
    right, wrong = (
        np.sum((drawdowns(each, pumping.TRUE_LOG_STORAGE) - data) ** 2) / 0.001**2
        for each in (field, field.T)
    )
    assert right < data.size + 4 * np.sqrt(2 * data.size) < wrong


@pytest.mark.parametrize("cells", [24, 96])
def test_the_bits_are_the_same_on_any_number_of_threads(cells):
    field = np.random.default_rng(0).normal(size=cells**2)
    with threadpool_limits(1):
        alone = drawdowns(field, 0.0)
    with threadpool_limits(2):
        np.testing.assert_array_equal(drawdowns(field, 0.0), alone)
