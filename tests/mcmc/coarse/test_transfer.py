"""The bias that is linear in the coarse solver's own predictions."""

import numpy as np

from fes_mpi.mcmc.coarse.transfer import fitted_transfer

TIMES, FITTED = np.linspace(0.1, 2, 20), 150


def calls():
    """Inputs, and a response in time that is far from linear in them."""
    x = np.random.default_rng(0).standard_normal((2 * FITTED, 6))
    rates = np.exp(x[:, :3, np.newaxis] / 2)
    return x, 100 * (np.sin(2 * x[:, 3:, np.newaxis]) * np.exp(-rates * TIMES)).sum(axis=1)


def left_of(x, fine, coarse):
    """The variance of the bias that is left at unseen calls, as a share of all of it."""
    transfer = fitted_transfer(x[:FITTED], fine[:FITTED], coarse[:FITTED], np.ones(6))
    bias = (fine - coarse)[FITTED:]
    return (bias - transfer(coarse[FITTED:])).var(axis=0).sum() / bias.var(axis=0).sum()


def test_a_lag_in_time_is_taken_off_even_if_some_answers_are_wild():
    x, fine = calls()
    coarse = 0.7 * fine + 0.3 * np.roll(fine, 1, axis=1)
    assert left_of(x, fine, coarse) < 1e-6
    coarse[:FITTED:30] = 1e9 * np.random.default_rng(1).standard_normal((5, 20))
    assert left_of(x, fine, coarse) < 0.01


def test_a_bias_that_is_linear_in_the_inputs_leaves_a_linear_remainder():
    x, fine = calls()
    coarse = fine + x @ np.random.default_rng(1).standard_normal((6, 20))
    left = fine - coarse - fitted_transfer(x, fine, coarse, np.ones(6))(coarse)
    squares = np.linalg.lstsq(np.column_stack([x, np.ones(len(x))]), left)[1]
    assert squares.sum() < 1e-6 * np.square(fine - coarse).sum()


def test_two_equal_solvers_get_no_correction():
    x, fine = calls()
    assert not fitted_transfer(x, fine, fine, np.ones(6))(fine).any()
