"""Relative, log-normal and correlated noise against SciPy's densities, live and as stored."""

import pickle
from datetime import timedelta

import numpy as np
import pytest
from scipy import linalg, stats
from scipy.spatial.distance import cdist

import fes_mpi as fes
from fes_mpi.analysis.noise import noise_of
from fes_mpi.storage.fingerprint import differences, fingerprint
from support.toy import LIMIT

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

RNG = np.random.default_rng(1)
GROUPS = np.array(["head"] * 8 + ["flow"] * 2 + ["survey"] * 4)
TIMES = np.array([3, 3, 0, 0, 1.5, 1.5, 7, 7, 0, 1, *[np.nan] * 4])
WELLS = np.array([0, 1] * 4 + [2, 2, 3, 4, 5, 6])
PLACES = RNG.uniform(0, 3, (7, 2))[WELLS]
WEIGHTS = np.where(np.arange(14) == 5, 0, np.linspace(0.5, 2, 14))
DATA = np.where(np.arange(14) == 11, np.nan, RNG.uniform(1, 3, 14))
USED = (WEIGHTS > 0) & ~np.isnan(DATA)
PREDICTIONS = RNG.uniform(1, 3, (5, 14))
SCALARS = {"s": RNG.uniform(0.2, 1, 5), "ell": RNG.uniform(1, 5, 5), "g": RNG.uniform(0, 0.5, 5)}
DESCRIBED = {"groups": GROUPS, "times": TIMES, "coordinates": PLACES, "weights": WEIGHTS}
IS_HEAD, IS_SURVEY = GROUPS == "head", GROUPS == "survey"
LAGS = np.abs(np.nan_to_num(np.subtract.outer(TIMES, TIMES)))
SAME_WELL, SAME_GROUP = (np.equal.outer(each, each) for each in (WELLS, GROUPS))


def matern(r):
    return (1 + 3**0.5 * r) * np.exp(-(3**0.5) * r)


def normal(correlation, sd):
    """The law of the data, from functions of the scalars."""

    def law(p, **scalars):
        matrix, sds = correlation(**scalars), (sd(**scalars) / np.where(USED, WEIGHTS, 1))[USED]
        matrix = np.where(np.eye(14), 1, matrix)[np.ix_(USED, USED)]
        return stats.multivariate_normal(p[USED], matrix * np.outer(sds, sds))

    return law


def by_default(kernel, length):
    """Each well's series in time, and the survey in space."""
    in_space = np.outer(IS_SURVEY, IS_SURVEY) * kernel(cdist(PLACES, PLACES) / length)
    return SAME_WELL * kernel(LAGS / length) + in_space


def relative(sd):
    return lambda p, **scalars: stats.norm(p[USED], sd(p, **scalars)[USED] / WEIGHTS[USED])


def correlated(sd, **options):
    return fes.CorrelatedNoise(DATA, sd, **DESCRIBED | options)


CASES = {
    "exponential": (
        correlated(0.3, length=2),
        normal(lambda **_: by_default(lambda r: np.exp(-r), 2), lambda **_: 0.3),
    ),
    "all sampled": (
        correlated("s", length="ell", nugget="g"),
        normal(lambda ell, g, s: (1 - g) * by_default(lambda r: np.exp(-r), ell), lambda s, **_: s),
    ),
    "matern": (
        correlated("s", length="ell", kernel="matern", nugget=0.1),
        normal(lambda ell, **_: 0.9 * by_default(matern, ell), lambda s, **_: s),
    ),
    "repeated times": (
        correlated(
            {"head": "s", "flow": 0.2, "survey": 0.2},
            length={"head": "ell", "flow": 0, "survey": 0},
            nugget={"head": 0.3},
            series=GROUPS,
        ),
        normal(
            lambda ell, **_: 0.7 * np.outer(IS_HEAD, IS_HEAD) * np.exp(-LAGS / ell),
            lambda s, **_: np.where(IS_HEAD, s, 0.2),
        ),
    ),
    "repeated places": (
        correlated(0.3, length=["ell", 2], over="coordinates", nugget="g"),
        normal(
            lambda ell, g, s: (1 - g) * SAME_GROUP * np.exp(-cdist(*[PLACES / [ell, 2]] * 2)),
            lambda **_: 0.3,
        ),
    ),
    "share": (fes.RelativeNoise(DATA, "s", **DESCRIBED), relative(lambda p, s, **_: s * p)),
    "share and floor": (
        fes.RelativeNoise(DATA, {"head": "s", "flow": 0, "survey": 0.2}, floor="g", **DESCRIBED),
        relative(lambda p, s, g, ell: g + (s * IS_HEAD + 0.2 * IS_SURVEY) * p),
    ),
    "log-normal": (
        fes.LogNormalNoise(DATA, {"head": "s", "flow": 0.2, "survey": 0.2}, **DESCRIBED),
        lambda p, s, **_: stats.lognorm(
            np.where(IS_HEAD, s, 0.2)[USED] / WEIGHTS[USED], 0, p[USED]
        ),
    ),
}
every_case = pytest.mark.parametrize(("noise", "law"), CASES.values(), ids=CASES)


def laws(law):
    return [law(p, **{n: x[row] for n, x in SCALARS.items()}) for row, p in enumerate(PREDICTIONS)]


def as_stored(noise):
    stored = noise_of(noise.definition())
    return stored, np.transpose([SCALARS[name] for name in stored.parameters]).reshape(5, -1)


@every_case
def test_the_likelihood_is_the_density_of_the_data(noise, law):
    expected = [np.sum(each.logpdf(DATA[USED])) for each in laws(law)]
    np.testing.assert_allclose(noise(PREDICTIONS, SCALARS), expected, rtol=1e-7)
    np.testing.assert_allclose(pickle.loads(pickle.dumps(noise))(PREDICTIONS, SCALARS), expected)


@every_case
def test_a_row_has_the_same_bits_in_any_batch_even_beside_rejected_ones(noise, law):
    alone = [noise(PREDICTIONS[[r]], {n: x[[r]] for n, x in SCALARS.items()})[0] for r in range(5)]
    assert noise(np.asfortranarray(PREDICTIONS), SCALARS).tolist() == alone
    broken = PREDICTIONS * np.array([[1], [np.nan], [1], [np.inf], [1]])
    assert noise(broken, SCALARS).tolist() == [alone[0], -np.inf, alone[2], -np.inf, alone[4]]
    for name in noise.scalar_names:
        found = noise(PREDICTIONS, SCALARS | {name: SCALARS[name] * [1, -1, 1, np.nan, 1]})
        assert found.tolist() == [alone[0], -np.inf, alone[2], -np.inf, alone[4]]


@pytest.mark.parametrize("noise", [noise for noise, _ in CASES.values() if not noise.is_plain])
def test_the_slopes_are_those_of_the_likelihood(noise):
    values, gradients = noise.slopes(noise.deviations(PREDICTIONS)[:, USED], SCALARS)
    steps = 1e-6 * np.eye(14)[USED]
    rises = [noise(PREDICTIONS + s, SCALARS) - noise(PREDICTIONS - s, SCALARS) for s in steps]
    np.testing.assert_allclose(values, noise(PREDICTIONS, SCALARS))
    np.testing.assert_allclose(gradients, np.transpose(rises) / 2e-6, rtol=1e-5, atol=1e-5)


@every_case
def test_a_stored_term_is_the_density_given_the_other_data(noise, law):
    stored, levels = as_stored(noise)
    for found, each in zip(stored.log_densities(PREDICTIONS, levels), laws(law), strict=True):
        expected = each.logpdf(data := DATA[USED])
        if noise.is_correlated:
            rests = ~np.eye(len(data), dtype=bool)
            others = [stats.multivariate_normal(each.mean[r], each.cov[r][:, r]) for r in rests]
            expected -= np.array([o.logpdf(data[r]) for o, r in zip(others, rests, strict=True)])
        np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-7)


@every_case
def test_stored_noise_draws_data_from_that_law_and_scores_them(noise, law):
    (stored, levels), count, each = as_stored(noise), 4000, laws(law)[0]
    rows = np.zeros(count, int)
    drawn = stored.added_to(PREDICTIONS[rows], levels[rows])
    assert np.isnan(drawn[:, ~USED]).all()

    def scores(data):
        if not noise.is_correlated:
            return stats.norm.ppf(each.cdf(data))
        return linalg.solve_triangular(
            np.linalg.cholesky(each.cov), (data - each.mean).T, lower=1
        ).T

    white = scores(drawn[:, USED])
    assert np.abs(white.mean(axis=0)).max() < LIMIT / count**0.5
    assert np.abs(white.T @ white / count - np.eye(USED.sum())).max() < LIMIT * (2 / count) ** 0.5
    found = stored.normal_scores(PREDICTIONS, levels)[0]
    assert found @ found == pytest.approx(np.square(scores(DATA[USED])).sum(), rel=1e-6)


def test_a_long_series_with_a_sampled_length_needs_no_matrix():
    count, decay = 300_000, np.exp(-1 / 20)  # whose matrix would take 720 GB
    data = np.random.default_rng(2).standard_normal(count)
    noise = fes.CorrelatedNoise(data, 1, length="ell", times=np.arange(count))
    steps = stats.norm(decay * data[:-1], np.sqrt(1 - decay**2)).logpdf(data[1:])
    found = noise(np.zeros((2, count)), {"ell": np.array([3.0, 20.0])})[1]
    assert found == pytest.approx(stats.norm.logpdf(data[0]) + steps.sum(), rel=1e-6)


def test_dates_count_in_days_and_names_tell_wells_apart():
    hours = np.repeat([0, 6, 30], 2)
    dates, data = np.datetime64("2024-02-28T20") + hours, np.arange(6.0)
    names = [f"{well}_{day}" for day in range(3) for well in "ab"]
    given = fes.CorrelatedNoise(data, 1, length=0.5, times=hours / 24, series=list("ababab"))
    for length in 0.5, timedelta(hours=12), np.timedelta64(12, "h"):
        found = fes.CorrelatedNoise(data, 1, length=length, times=dates, names=names)
        assert found(np.zeros((1, 6)), {}) == pytest.approx(given(np.zeros((1, 6)), {}))


@pytest.mark.parametrize("kind", [fes.RelativeNoise, fes.LogNormalNoise])
def test_the_good_side_of_a_limit_is_flat(kind):
    noise = kind([2.0, 1.0], 0.1, limits=["upper", "none"])
    below, far_below, at, above = noise(np.array([[1, 1], [0, 1], [2, 1], [2.5, 1.0]]), {})
    assert below == far_below == at > above


def test_only_a_pure_factor_of_relative_noise_is_a_level():
    noise = fes.RelativeNoise(
        [1, 2, 3], {"a": "x", "b": "y", "c": 0}, floor={"a": 0, "b": 1, "c": "z"}, groups=[*"abc"]
    )
    assert [noise.scalar_names[i] if i >= 0 else "" for i in noise.level_of] == ["x", "", "z"]


@pytest.mark.parametrize(
    "changed",
    [
        {"length": 3},
        {"length": "ell"},
        {"nugget": 0.2},
        {"kernel": "spherical"},
        {"over": "coordinates"},
        {"series": GROUPS},
        {"times": 2 * TIMES},
        {"coordinates": 2 * PLACES},
    ],
)
def test_whatever_changes_the_correlation_changes_the_definition(changed):
    def printed(**options):
        noise = correlated(0.3, **{"length": 2, "nugget": 0.1} | options)
        return fingerprint({"likelihood": noise.definition()})

    assert not list(differences(printed(), printed(length=2.0, names=list("abcdefghijklmn"))))
    assert list(differences(printed(), printed(**changed)))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"coordinates": None}, "'head': data.2. and data.3. share a time.*series.*nugget"),
        ({"coordinates": None, "nugget": 0.1}, "share a time"),
        ({"series": GROUPS}, "share a time"),
        ({"times": None, "coordinates": None}, "needs times that differ, or coordinates"),
        ({"over": "times"}, "'survey': .* a length of 0"),
        ({"over": "time"}, "times"),
        ({"coordinates": RNG.random((14, 2))}, "No two data are of one well.*series"),
        ({"coordinates": np.where(np.eye(14, 2, -12), np.nan, PLACES)}, "data.12. lacks a coord"),
        ({"length": 0}, "use GaussianNoise"),
        ({"length": -1}, "length must be positive"),
        ({"length": None}, "length must be a real number"),
        ({"length": [1, 2, 3]}, "length has 3 entries"),
        ({"length": {"head": 1}}, "nothing for the group 'flow', 'survey'"),
        ({"length": "s"}, "'s' is both an sd and a length"),
        ({"nugget": 2}, "share of the variance"),
        ({"nugget": {"heads": 0.1}}, "no group of the data.*head"),
        ({"kernel": "gaussian"}, "no kernel 'gaussian'"),
        ({"kernel": np.minimum}, "Or give a covariance"),
        ({"kernel": "squared_exponential"}, "Give a nugget"),
        ({"nu": 2.5}, "has no nu"),
        ({"series": ["a"]}, "series has 1 entries"),
    ],
)
def test_a_correlation_that_cannot_be_is_refused(options, message):
    with pytest.raises(fes.InputError, match=message):
        correlated("s", **{"length": 2} | options)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: fes.LogNormalNoise([1, 0], 0.1, names=["a", "b"]), "'b' is 0.*below detection"),
        (lambda: fes.LogNormalNoise([-1, 2], "s"), "data.0. is -1"),
        (lambda: fes.RelativeNoise([1, np.nan, 0], "s"), "data.2. is 0.*floor"),
        (lambda: fes.RelativeNoise([1, 2], 0), "no noise"),
        (lambda: fes.RelativeNoise([1, 2], [0.1, -0.1]), "share must be zero or positive"),
    ],
)
def test_data_that_the_noise_cannot_give_are_refused(make, message):
    with pytest.raises(fes.InputError, match=message):
        make()
