import numpy as np
import pytest
from scipy import special, stats

from fes_mpi.core.errors import InputError
from fes_mpi.priors import ScalarPrior
from fes_mpi.priors.quantiles import CLOSED_FORMS
from support.fields import assert_rows_keep_their_bits

CLOSED = [
    stats.norm(2, scale=3),
    stats.uniform(0, 1.4),
    stats.lognorm(s=0.7, scale=2),
    stats.loguniform(1e-3, 10),
    stats.reciprocal(b=5, a=2),
    stats.expon(scale=12),
    stats.weibull_min(1.7, 1, 2),
    stats.gumbel_l(loc=2.5),
    stats.gumbel_r(1, 2),
    stats.gamma(2.5, scale=3),
    stats.invgamma(3, scale=2),
    stats.beta(2, b=0.8),
    stats.halfnorm(scale=2),
    stats.halfcauchy(0, 5),
    stats.truncnorm(-1, 2, loc=3, scale=0.5),
    stats.truncnorm(0, np.inf),
    stats.truncnorm(40, 41),
    stats.truncnorm(-np.inf, -12),
]
OTHERS = {
    "t": stats.t(4, 1, 2),
    "triangular": stats.triang(0.3),
    "histogram": stats.rv_histogram(([1, 3, 2], [0.0, 1.0, 2.0, 3.0])),
    "Normal": stats.Normal(mu=1, sigma=2),
    "standard Normal": stats.Normal(),
    "Uniform": stats.Uniform(a=-1, b=3),
    "shifted": 2 * stats.Normal() + 1,
    "exp": stats.exp(stats.Normal(mu=0, sigma=0.5)),
    "truncated": stats.truncate(stats.Normal(), lb=-1, ub=2),
    "made": stats.make_distribution(stats.gamma)(a=2.0),
    "mixture": stats.Mixture([stats.Normal(mu=-2), stats.Normal(mu=2)], weights=[0.3, 0.7]),
}
ALL = pytest.mark.parametrize(
    "distribution", [*CLOSED, *OTHERS.values()], ids=[*(d.dist.name for d in CLOSED), *OTHERS]
)


def test_every_closed_form_is_tested():
    assert {distribution.dist.name for distribution in CLOSED} == set(CLOSED_FORMS)


@ALL
def test_values_have_the_distribution(distribution):
    prior = ScalarPrior(distribution, "c")
    z = np.linspace(-4, 4, 17)[:, None]
    values = prior.to_physical(z)
    np.testing.assert_allclose(distribution.cdf(values), special.ndtr(z[:, 0]), rtol=1e-7)
    np.testing.assert_allclose(prior.to_coordinates(values), z, atol=1e-7)


@ALL
def test_rows_keep_their_bits(distribution):
    z = 2 * np.random.default_rng(0).standard_normal((19, 1))
    assert_rows_keep_their_bits(ScalarPrior(distribution, "c").to_physical, z)


@pytest.mark.parametrize("distribution", CLOSED, ids=lambda d: d.dist.name)
def test_far_coordinates_stay_ordered_and_inside_the_support(distribution):
    values = ScalarPrior(distribution, "c").to_physical(np.linspace(-30, 30, 61)[:, None])
    low, high = distribution.support()
    assert np.isfinite(values).all()
    assert (np.diff(values) >= 0).all()
    assert low <= values[0] < values[-1] <= high


@pytest.mark.parametrize(
    "distribution",
    [stats.expon(), stats.gamma(3), stats.invgamma(2), stats.halfnorm(), stats.logistic()],
    ids=lambda d: d.dist.name,
)
def test_both_tails_keep_their_digits(distribution):
    low, high = ScalarPrior(distribution, "c").to_physical(np.array([[-12.0], [12.0]]))
    tails = [distribution.cdf(low), distribution.sf(high)]
    np.testing.assert_allclose(tails, special.ndtr(-12), rtol=1e-9)


@pytest.mark.parametrize("distribution", [stats.f(29, 18), stats.alpha(3.6), stats.levy_l()])
def test_a_tail_that_scipy_cannot_reach_stays_finite_and_ordered(distribution):
    prior, z = ScalarPrior(distribution, "c"), np.linspace(-40, 40, 21)[:, None]
    values = prior.to_physical(z)
    assert np.isfinite(values).all()
    assert (values[:8] <= values[8]).all()
    assert (values[13:] >= values[12]).all()
    assert_rows_keep_their_bits(prior.to_physical, z)


def test_a_users_family_is_not_mistaken_for_scipys():
    class Ramp(stats.rv_continuous):
        def _cdf(self, x):
            return x**2

    prior = ScalarPrior(Ramp(a=0, b=1, name="uniform")(), "c")
    assert prior.to_physical(np.zeros((1, 1))) == pytest.approx(0.5**0.5)


def test_the_definition_follows_the_distribution_not_its_spelling():
    def defined(distribution):
        return ScalarPrior(distribution, "c").definition()["distribution"].tolist()

    assert defined(stats.uniform(1, 2)) == defined(stats.Uniform(a=1, b=3))
    assert defined(stats.uniform(1, 2)) != defined(stats.uniform(1, 2.001))
    assert defined(stats.norm(5e6, 0.01)) != defined(stats.norm(5e6, 0.02))


@pytest.mark.parametrize(
    ("distribution", "message"),
    [
        (stats.poisson(3), "discrete"),
        (stats.poisson, "discrete"),
        (stats.norm, "Call it with its parameters"),
        (stats.Normal, "Call it with its parameters"),
        (stats.norm(0, -1), "invalid parameters"),
        (stats.uniform(1, 0), "invalid parameters"),
        (stats.Normal(mu=0, sigma=-1), "invalid parameters"),
        (stats.norm([0, 1]), "arrays as parameters"),
        (stats.multivariate_normal([0, 0]), "one number"),
        (3.0, "continuous distribution"),
        ((0, 1), "continuous distribution"),
        *([(stats.Binomial(n=3, p=0.5), "discrete")] if hasattr(stats, "Binomial") else []),
    ],
)
def test_what_cannot_be_a_prior_is_refused_by_name(distribution, message):
    with pytest.raises(InputError, match=f"'speed'.*{message}"):
        ScalarPrior(distribution, "speed")


@pytest.mark.parametrize("value", [-0.1, 0.0, 1.4, 2.0, np.nan])
def test_a_start_outside_the_support_is_refused(value):
    with pytest.raises(InputError, match=r"between 0 and 1\.4"):
        ScalarPrior(stats.uniform(0, 1.4), "c").to_coordinates([0.5, value])
