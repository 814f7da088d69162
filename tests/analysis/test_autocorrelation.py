import emcee
import numpy as np
import pytest

from fes_mpi.analysis.autocorrelation import autocorrelation, integrated_time, standard_error
from fes_mpi.core.errors import InputError
from support.series import ar1

ESTIMATORS = ["pooled", "walkers", "ensemble"]
REPEATS = 200
# Over the repeats, the root mean square of a standard normal is 1 with this standard error.
RMS_ERROR = 1 / np.sqrt(2 * REPEATS)


def rms(z):
    return np.sqrt(np.mean(np.square(z)))


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize("tau", [1, 7, 60])
def test_finds_the_iat_of_ar1(estimator, tau):
    time = integrated_time(ar1(np.random.default_rng(1), tau, 40_000, 8), estimator=estimator)
    assert time.reliable
    assert abs(time.tau - tau) < 4 * time.error
    assert time.error < 0.25 * tau


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_autocorrelation_of_ar1_is_geometric(estimator):
    x = 5 + 3 * ar1(np.random.default_rng(2), 9, 50_000, 4)
    bartlett_error = np.sqrt((1 + 0.8**2) / (1 - 0.8**2) / len(x))
    found = autocorrelation(x, estimator=estimator)[:20]
    np.testing.assert_allclose(found, 0.8 ** np.arange(20), atol=4 * bartlett_error)


def test_matches_emcee():
    x = ar1(np.random.default_rng(3), 15, 3001, 12) * np.arange(1, 13)
    for estimator, series in [("walkers", x), ("ensemble", x.mean(axis=1))]:
        expected = emcee.autocorr.integrated_time(series)[0]
        assert integrated_time(x, estimator=estimator).tau == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("shared", [0.0, 0.2])
def test_monte_carlo_error_is_calibrated_also_for_coupled_walkers(shared):
    rng = np.random.default_rng(4)
    runs = [
        np.sqrt(1 - shared) * ar1(rng, 10, 1500, 20) + np.sqrt(shared) * ar1(rng, 10, 1500, 1)
        for _ in range(REPEATS)
    ]
    assert abs(rms([x.mean() / standard_error(x) for x in runs]) - 1) < 4 * RMS_ERROR

    # The negative control: the walker average takes the walkers to be independent.
    taus = [integrated_time(x, estimator="walkers").tau for x in runs]
    naive = rms([x.mean() / np.sqrt(tau / x.size) for x, tau in zip(runs, taus, strict=True)])
    assert (naive > 1 + 4 * RMS_ERROR) == (shared > 0)


def test_coupled_walkers_get_the_iat_of_their_mean():
    rng = np.random.default_rng(5)
    x = np.sqrt(0.9) * ar1(rng, 4, 20_000, 30) + np.sqrt(0.1) * ar1(rng, 20, 20_000, 1)
    time = integrated_time(x)
    assert abs(time.tau - (0.9 * 4 + 30 * 0.1 * 20)) < 4 * time.error


def test_a_weak_slow_tail_counts():
    rng = np.random.default_rng(6)
    x = np.sqrt(0.95) * ar1(rng, 2, 20_000, 40) + np.sqrt(0.05) * ar1(rng, 200, 20_000, 40)
    time = integrated_time(x)
    assert abs(time.tau - 11.9) < 4 * time.error
    assert integrated_time(x, estimator="walkers").tau < 11.9 / 2


def test_walkers_that_stay_apart_are_not_reliable():
    x = ar1(np.random.default_rng(7), 3, 2000, 20) + np.repeat([0, 2], 10)
    assert not integrated_time(x).reliable


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize("draws", [0, 1, 2, 3, 10, 100, 1000])
@pytest.mark.parametrize("walkers", [1, 30])
def test_a_short_series_is_not_reliable(estimator, draws, walkers):
    x = ar1(np.random.default_rng(8), 500, 1000, walkers)[:draws]
    assert not integrated_time(x, estimator=estimator).reliable


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_a_constant_has_no_iat(estimator):
    time = integrated_time(np.full((500, 3), 0.1), estimator=estimator)
    assert np.isnan(time.tau)
    assert not time.reliable


def test_bad_input_is_named():
    with pytest.raises(InputError, match="Did you mean 'walkers'"):
        integrated_time(np.arange(9.0), estimator="walker")
    with pytest.raises(InputError, match=r"\(draw, walker\)"):
        integrated_time(np.zeros((4, 4, 4)))
    with pytest.raises(InputError, match="NaN"):
        integrated_time([1.0, np.nan])
