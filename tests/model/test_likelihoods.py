import numpy as np
import pytest
from scipy import stats

from fes_mpi.analysis.noise import noise_of
from fes_mpi.core.errors import InputError
from fes_mpi.model.likelihoods import GaussianNoise, StudentTNoise
from support.fields import assert_rows_keep_their_bits

RNG = np.random.default_rng(0)
COUNT = 37
DATA = RNG.standard_normal(COUNT)
GAPPY = np.where(np.arange(COUNT) % 5 == 1, np.nan, DATA)
SD = RNG.uniform(0.5, 2, COUNT)
COVARIANCE = np.outer(SD, SD) * 0.6 ** np.abs(np.subtract.outer(range(COUNT), range(COUNT)))
PREDICTIONS = RNG.standard_normal((19, COUNT))
PARAMETERS = {"noise": RNG.uniform(0.5, 2, 19)}
SCALES = {"one": (0.3, 0.3), "each": (SD, SD), "named": ("noise", PARAMETERS["noise"][:, None])}
MODELS = {
    "one sd": lambda data: GaussianNoise(data, sd=0.3),
    "named sd": lambda data: GaussianNoise(data, sd="noise"),
    "covariance": lambda data: GaussianNoise(data, covariance=COVARIANCE),
    "student": lambda data: StudentTNoise(data, scale=SD, dof=4),
}
with_gaps_and_without = pytest.mark.parametrize("data", [DATA, GAPPY], ids=["full", "gappy"])


@with_gaps_and_without
@pytest.mark.parametrize("kind", SCALES)
def test_independent_noise_matches_scipy(data, kind):
    given, scale = SCALES[kind]
    for noise, terms in [
        (GaussianNoise(data, sd=given), stats.norm.logpdf(data, PREDICTIONS, scale)),
        (StudentTNoise(data, given, dof=2.5), stats.t.logpdf(data, 2.5, PREDICTIONS, scale)),
    ]:
        np.testing.assert_allclose(noise(PREDICTIONS, PARAMETERS), np.nansum(terms, axis=1))
        assert noise.scalar_names == (("noise",) if kind == "named" else ())


@with_gaps_and_without
def test_correlated_noise_is_the_marginal_of_what_was_observed(data):
    noise = GaussianNoise(data, covariance=COVARIANCE)
    seen = ~np.isnan(data)
    exact = stats.multivariate_normal(data[seen], COVARIANCE[np.ix_(seen, seen)])
    np.testing.assert_allclose(noise(PREDICTIONS, {}), exact.logpdf(PREDICTIONS[:, seen]))
    white = noise.whiten(np.linalg.cholesky(COVARIANCE).T, {})
    np.testing.assert_allclose(white.T @ white, np.eye(seen.sum()), atol=1e-12)


def test_student_noise_whitens_by_its_fisher_information():
    information = stats.t(4).expect(lambda x: (5 * x / (4 + x * x)) ** 2) / 0.5**2
    white = StudentTNoise([0.0], scale=0.5, dof=4).whiten(np.ones((1, 1)), {})
    assert white.item() ** 2 == pytest.approx(information)


@with_gaps_and_without
@pytest.mark.parametrize("model", MODELS)
def test_rows_keep_their_bits(data, model):
    noise = MODELS[model](data)
    batch = np.column_stack([PARAMETERS["noise"], PREDICTIONS])
    assert_rows_keep_their_bits(lambda rows: noise(rows[:, 1:], {"noise": rows[:, 0]}), batch)
    assert_rows_keep_their_bits(lambda r: noise.whiten(r[:, 1:], {"noise": r[:, 0]}), batch)


def test_nothing_about_a_missing_observation_matters():
    missing = np.isnan(GAPPY)
    expected = GaussianNoise(GAPPY, sd=SD)(PREDICTIONS, {})
    noise = GaussianNoise(np.ma.array(DATA, mask=missing), sd=np.where(missing, np.nan, SD))
    np.testing.assert_array_equal(noise.observed, ~missing)
    np.testing.assert_array_equal(noise(np.where(missing, np.nan, PREDICTIONS), {}), expected)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("model", MODELS)
def test_wild_predictions_are_rejected_quietly(model):
    wild = np.outer([np.nan, np.inf, 1e308], np.ones(COUNT))
    assert (MODELS[model](DATA)(wild, {"noise": np.ones(3)}) == -np.inf).all()


@pytest.mark.filterwarnings("error")
def test_a_scale_parameter_that_is_not_positive_is_rejected():
    values = GaussianNoise(DATA, sd="noise")(PREDICTIONS[:3], {"noise": np.array([-1, 0, 1.0])})
    assert np.isfinite(values).tolist() == [False, False, True]
    assert not np.isnan(values).any()


def test_a_column_of_data_and_a_single_number_are_accepted():
    column = GaussianNoise(DATA[:, None], sd=SD[:, None])
    np.testing.assert_equal(column.definition(), GaussianNoise(DATA, sd=SD).definition())
    assert GaussianNoise(2, sd=1)(np.array([[2.0]]), {}) == pytest.approx(stats.norm.logpdf(0))


def test_definitions_hold_the_inputs():
    np.testing.assert_equal(
        StudentTNoise(GAPPY, scale="noise", dof=3).definition(),
        {"noise": "student-t", "data": GAPPY, "scale": "noise", "dof": 3},
    )


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        ([1, 2], {}, "exactly one"),
        ([1, 2], {"sd": 1, "covariance": np.eye(2)}, "exactly one"),
        ([], {"sd": 1}, "no observation"),
        ([np.nan], {"sd": 1}, "no observation"),
        ([1, np.inf], {"sd": 1}, r"data\[1\] is inf"),
        ("data.csv", {"sd": 1}, "real number"),
        (np.ones((3, 2)), {"sd": 1}, "Flatten"),
        ([1, 2], {"sd": 0}, "sd must be positive"),
        ([1, 2], {"sd": [1, np.nan]}, r"sd\[1\] is nan"),
        ([1, 2], {"sd": [1, 2, 3]}, "2 observations"),
        ([1, 2], {"covariance": np.eye(3)}, "2 x 2"),
        ([1, 2], {"covariance": [[1, 0], [0.5, 1]]}, "symmetric"),
        ([1, 2], {"covariance": np.full((2, 2), 0.7)}, "not positive definite"),
    ],
)
def test_mistakes_are_named(data, options, message):
    with pytest.raises(InputError, match=message):
        GaussianNoise(data, **options)


@pytest.mark.parametrize("dof", [0, np.inf, "nu"])
def test_degrees_of_freedom_must_be_a_positive_number(dof):
    with pytest.raises(InputError, match="dof must be"):
        StudentTNoise(DATA, scale=1, dof=dof)


def test_a_limit_has_a_residual_only_beyond_it():
    limits = ["upper", "none", "lower", "upper"]
    noise = GaussianNoise([1, np.nan, 1, 1], sd=0.5, limits=limits)
    predictions = np.array([[1.0, 0, 1, 1], [-9, 0, 9, 0], [2, 0, 0.5, 1]])
    values = noise(predictions, {})
    np.testing.assert_allclose(values - values[0], [0, 0, -2.5])
    residuals = noise_of(noise.definition()).residuals(predictions)
    np.testing.assert_allclose(residuals, -noise.whiten(predictions - noise.data, {}))
    with pytest.raises(InputError, match="Did you mean 'upper'"):
        GaussianNoise([1], sd=1, limits=["uper"])


@pytest.mark.parametrize("model", MODELS)
def test_drawn_data_have_standard_normal_scores(model):
    noise, rng = MODELS[model](GAPPY), np.random.default_rng(1)
    drawn = noise.drawn(PREDICTIONS, PARAMETERS, rng)
    assert (np.isnan(drawn) == ~noise.observed).all()
    scores = [
        MODELS[model](data).normal_scores(PREDICTIONS, PARAMETERS)[row]
        for row, data in enumerate(drawn)
    ]
    assert stats.kstest(np.ravel(scores), "norm").pvalue > 1e-3
    assert stats.kstest(1.6 * np.ravel(scores), "norm").pvalue < 1e-3


@pytest.mark.parametrize("model", MODELS)
def test_a_pointwise_density_is_what_leaving_the_observation_out_takes_away(model):
    noise, without = (MODELS[model](d) for d in (DATA, np.append(np.nan, DATA[1:])))
    lost = noise(PREDICTIONS, PARAMETERS) - without(PREDICTIONS, PARAMETERS)
    np.testing.assert_allclose(noise.log_densities(PREDICTIONS, PARAMETERS)[:, 0], lost)
