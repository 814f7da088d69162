"""The choices that rest on the measured errors."""

import numpy as np
import pytest

from fes_mpi.mcmc.coarse import worth

UNTRIED = np.zeros((0, 2))


def rounds(whole, outer, inner, rival):
    return np.tile(worth.Spreads(whole, outer, inner, rival), (10, 1))


def test_a_solver_pays_only_if_it_beats_what_its_cost_would_buy():
    assert worth.pays(rounds(3, 1, 3, 3), 0.05)
    assert not worth.pays(rounds(2.7, 2.7, 1, 3), 0.05)
    assert worth.pays(rounds(1.5, 1.5, 1, 3), 0.05)
    assert not worth.pays(rounds(1.5, 1.5, 1, 3), 0.4)


@pytest.mark.parametrize("spreads", [(0.05, 0.01, 0.05, 1), (1, 1, 0.1, 2), (1, 9, 9, 1)])
def test_there_are_no_journeys_unless_the_coarse_solver_mends_an_error(spreads):
    assert worth.best_legs(rounds(*spreads), UNTRIED, 0.05) == (0, False, 1)


def test_a_cheaper_solver_gets_more_legs_and_saves_more():
    spreads = rounds(1, 0.1, 1, 2)
    (many, _, low), (few, _, high) = (worth.best_legs(spreads, UNTRIED, c) for c in (0.01, 0.2))
    assert many > few > 0
    assert 0.1 < low < high < 1


def test_legs_are_corrected_only_if_that_is_worth_their_second_call():
    spreads = rounds(1.2, 0.02, 1.2, 2)
    plain = worth.best_legs(spreads, UNTRIED, 0.05)
    assert worth.best_legs(spreads, np.array([[1000, 0.9]]), 0.05) == plain
    corrected = worth.best_legs(spreads, np.array([[1000, 0.4]]), 0.05)
    assert (plain.corrected, corrected.corrected) == (False, True)
    assert corrected.number < plain.number
    assert corrected.share < plain.share
