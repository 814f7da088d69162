"""Names, groups and weights of the data."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from fes_mpi import GaussianNoise, InputError, StudentTNoise
from fes_mpi.analysis.noise import Noise

DATA, NAMES, GROUPS = np.array([1.0, 2.0, 3.0, 4.0]), list("abcd"), list("hqhs")
WEIGHTS = np.array([2.0, 0.5, 0.0, 1.0])
LEVELS = {"x": np.array([0.5, 2.0]), "y": np.array([3.0, 0.1])}
PREDICTIONS = np.array([[1.5, 1.0, np.nan, 4.5], [0.0, 2.5, 9.0, 3.0]])


@pytest.mark.parametrize(
    ("sd", "expected"),
    [
        (None, [1, 1, 1, 1]),
        ([1, 2, 3, 4], [1, 2, 3, 4]),
        ("x", [[0.5], [2.0]]),
        ({"h": 0.3, "q": 2, "s": 5}, [0.3, 2, 0.3, 5]),
        ({"s": "x", "q": 7, "h": "y"}, [[3, 7, 3, 0.5], [0.1, 7, 0.1, 2]]),
        ({"s": "x", "q": "x", "h": 1}, [[1, 0.5, 1, 0.5], [1, 2, 1, 2]]),
        ({"d": 4, "c": 3, "b": 2, "a": 1}, [1, 2, 3, 4]),
        (pd.Series([4, 3, 2, 1], list("dcba")), [1, 2, 3, 4]),
    ],
)
def test_the_noise_is_the_groups_level_over_the_weight(sd, expected):
    used, described = WEIGHTS > 0, {"names": NAMES, "groups": GROUPS, "weights": WEIGHTS}
    scales = np.broadcast_to(expected, (2, 4))[:, used] / WEIGHTS[used]
    residuals = (DATA - PREDICTIONS)[:, used]
    for noise, density in [
        (GaussianNoise(DATA, sd, **described), stats.norm(scale=scales)),
        (StudentTNoise(DATA, sd, dof=4, **described), stats.t(4, scale=scales)),
    ]:
        np.testing.assert_allclose(noise(PREDICTIONS, LEVELS), density.logpdf(residuals).sum(1))
        stored = Noise(noise.definition())
        levels = np.transpose([LEVELS[name] for name in stored.parameters])
        np.testing.assert_allclose(stored.residuals(PREDICTIONS, levels), residuals / scales)


def test_weights_scale_a_covariance():
    covariance, used = np.eye(4) + 0.5, WEIGHTS > 0
    scaled = covariance[np.ix_(used, used)] / np.outer(WEIGHTS[used], WEIGHTS[used])
    expected = stats.multivariate_normal(DATA[used], scaled).logpdf(PREDICTIONS[:, used])
    noise = GaussianNoise(DATA, covariance=covariance, weights=WEIGHTS)
    np.testing.assert_allclose(noise(PREDICTIONS, {}), expected)


def test_a_level_below_zero_is_a_rejection():
    noise = GaussianNoise(DATA, {"h": "x", "q": 1, "s": 1}, groups=GROUPS)
    assert noise(np.ones((2, 4)), {"x": np.array([-1.0, 0.0])}).tolist() == [-np.inf] * 2


def test_columns_with_an_index_of_names_go_by_it():
    table = pd.DataFrame({"value": DATA, "group": GROUPS, "time": DATA + 10}, NAMES)
    for noise in [
        GaussianNoise(table.value, 1, groups=table.group[::-1], times=table.time[::-1]),
        GaussianNoise(table.value[::-1], 1, names=NAMES, groups=GROUPS, times=dict(table.time)),
    ]:
        found = noise.observations
        assert (found.names, found.groups) == (tuple(NAMES), tuple(GROUPS))
        assert (noise.data.tolist(), found.times.tolist()) == ([1, 2, 3, 4], [11, 12, 13, 14])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"names": list("abca")}, "'a' more than once"),
        ({"names": list("abc")}, "3 entries, but there are 4"),
        ({"names": "abcd"}, "must be a list"),
        ({"groups": ["a", "b", np.nan, "c"]}, r"groups\[2\] is nan"),
        ({"times": [1, 2]}, "one number for each"),
        ({"times": pd.to_datetime(["2020-01-01", None] * 2)}, "no date"),
        ({"coordinates": np.ones((2, 4))}, "one to three numbers"),
        ({"weights": [1, -1, 1, 1]}, r"weights\[1\] is -1"),
        ({"weights": [1, np.nan, 1, 1]}, r"weights\[1\] is nan"),
        ({"weights": [0, 0, 0, 0]}, "All weights are zero"),
        ({"sd": {"h": 1}}, "have no groups"),
        ({"sd": {"h": 1, "q": 1}, "groups": GROUPS}, "nothing for the group 's'"),
        ({"sd": {"hh": 1}, "groups": GROUPS}, "Did you mean 'h'"),
        ({"sd": {"h": 0, "q": 1, "s": 1}, "groups": GROUPS}, "sd.h must be positive"),
        ({"sd": pd.Series([1, 1, 1, 1], list("abcx")), "names": NAMES}, "nothing for 'd'"),
    ],
)
def test_mistakes(options, message):
    with pytest.raises(InputError, match=message):
        GaussianNoise(DATA, **{"sd": 1} | options)
