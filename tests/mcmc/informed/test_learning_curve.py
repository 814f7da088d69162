"""When the surrogate is judged good enough, or hopeless."""

import numpy as np
import pytest

from fes_mpi.mcmc.informed import learning_curve
from fes_mpi.mcmc.informed.tails import tail_index


def curve(spread):
    calls = 100.0 * np.arange(2, 61)
    return np.column_stack([calls, spread(calls), np.zeros(len(calls))])


def is_good_enough(points, calls=1):
    return learning_curve.is_good_enough(points, learning_curve.recent_spread(points), calls)


def has_stalled(points, columns=100, informed=5):
    now = learning_curve.recent_spread(points)
    return learning_curve.has_stalled(points, now, columns, informed, 1.0)


def test_learning_goes_on_while_it_pays():
    assert is_good_enough(curve(lambda calls: 2000 / calls))
    assert not is_good_enough(curve(lambda calls: 2000 / calls), calls=6)  # A dearer move.
    falling = curve(lambda calls: 20_000 / calls)
    assert not is_good_enough(falling)
    assert not has_stalled(falling)
    flat = curve(lambda calls: 50 * calls**-0.1)
    assert has_stalled(flat)
    assert not has_stalled(flat, columns=5000)  # A linear map is not determined yet.
    assert not has_stalled(flat, informed=50)  # The mixture would do no better.


@pytest.mark.parametrize(("spread", "verdict"), [(1.5, True), (3.0, None)])
def test_short_moves_make_do_with_an_error_that_has_stalled(spread, verdict):
    flat = curve(lambda calls: np.full(len(calls), spread))
    progress = learning_curve.Progress(flat, flat, np.zeros((0, 2)))
    assert progress.verdict(100, 5) is False
    assert progress.verdict(100, 5, is_local=True) is verdict


@pytest.mark.parametrize("index", [0.3, 1.2])
def test_the_tail_index_is_that_of_a_pareto_law(index):
    errors = index * np.random.default_rng(5).standard_exponential((100, 400))
    found = tail_index(np.sort(errors, axis=1)[:, -24:], errors.size)
    assert abs(found - index) < 4 * index / np.sqrt(600)
