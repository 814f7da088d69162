import numpy as np
import pytest
from scipy import stats

from fes_mpi import InputError, PoissonNoise
from support.fields import assert_rows_keep_their_bits

COUNTS = np.array([0, 1, np.nan, 2, 30, 1e6])
MEANS = (np.nan_to_num(COUNTS) + 0.5) * np.exp(np.linspace(-3, 3, 19))[:, np.newaxis]
NOISE = PoissonNoise(COUNTS)


def test_the_likelihood_matches_scipy():
    terms = stats.poisson.logpmf(COUNTS, MEANS)[:, NOISE.observed]
    np.testing.assert_allclose(NOISE.log_densities(MEANS, {}), terms)
    np.testing.assert_allclose(NOISE(MEANS, {}), terms.sum(axis=1))
    assert_rows_keep_their_bits(lambda rows: NOISE(rows, {}), MEANS)


def test_a_mean_of_zero_allows_only_no_count_and_a_negative_one_nothing():
    values = PoissonNoise([0, 1])(np.array([[0, 1.0], [0, 0], [-1e-9, 1], [0, -1]]), {})
    np.testing.assert_allclose(values, [-1, -np.inf, -np.inf, -np.inf])


def test_deviations_can_be_undone_and_any_give_a_possible_mean():
    means = np.vstack([MEANS, COUNTS, COUNTS * (1 + 1e-4), MEANS * 1e-30, MEANS * 1e30])
    back = NOISE.predictions_at(NOISE.deviations(means))
    np.testing.assert_allclose(back[:, NOISE.observed], means[:, NOISE.observed], rtol=1e-7)
    assert np.isfinite(NOISE(NOISE.predictions_at(np.full((1, 6), -20.0)), {})).all()


@pytest.mark.parametrize("mean", [0.05, 1.5, 400])
def test_scores_are_standard_normal_however_low_the_counts(mean):
    means = np.full((1, 20_000), mean)
    drawn = PoissonNoise(np.zeros(means.size)).drawn(means, {}, np.random.default_rng(1))
    scores = PoissonNoise(drawn[0]).normal_scores(np.vstack([means, 2 * means]), {})
    right, wrong = (stats.kstest(row, "norm").pvalue for row in scores)
    assert wrong < 1e-4 < right


@pytest.mark.parametrize("count", [-1, 2.5, np.inf])
def test_data_must_be_counts(count):
    with pytest.raises(InputError, match="data"):
        PoissonNoise([3, count])
