import json

import numpy as np
import pytest
from scipy import special, stats

import fes_mpi as fes
from fes_mpi.analysis.run import compare
from support.evidence import models, sample
from support.project import invoke
from support.toy import LIMIT

DATA = np.array([0.9, 1.3, 1.1])


def constant(folder, mean=0.0, data=DATA, method="informed", **noise):
    """A run of one normal scalar that every datum measures."""
    problem = fes.Problem(
        {"x": stats.norm(mean), "sd": stats.uniform(0.1, 1)},
        lambda p: np.repeat(p["x"][:, np.newaxis], len(data), axis=1),
        fes.GaussianNoise(data, **{"sd": 0.5} | noise),
        vectorized=True,
    )
    options = {"surrogate": False} if method == "informed" else {"warmup": 5}
    return sample(models.Model(problem, np.nan), folder, method=method, iterations=40, **options)


def exact(mean):
    return stats.multivariate_normal(np.full(3, mean), 1 + 0.25 * np.eye(3)).logpdf(DATA)


@pytest.fixture(scope="module")
def base(tmp_path_factory):
    return constant(tmp_path_factory.mktemp("base"))


def test_it_ranks_the_runs(base, tmp_path):
    far, near = constant(tmp_path / "far", -1.0), constant(tmp_path / "near", 1.0)
    found = json.loads(invoke("compare", far.path, near.path, base.path, "--json").output)
    assert found == compare(far, str(near.path), base).to_dict()
    assert not found["warnings"] + found["notes"]

    paths, truth = [str(run.path) for run in (near, base, far)], [*map(exact, (1, 0, -1))]
    assert [each["run"] for each in found["ranking"]] == paths
    for each, log_z, share in zip(found["ranking"], truth, special.softmax(truth), strict=True):
        assert abs(each["difference"] - (log_z - truth[0])) <= LIMIT * each["difference_error"]
        assert each["probability"] == pytest.approx(share, rel=2 * LIMIT * each["error"])
    lines = invoke("compare", far.path, near.path, base.path).output.splitlines()
    assert [line.split()[0] for line in lines[1:4]] == paths


def test_the_order_of_the_data_and_those_left_out_do_not_matter(base, tmp_path):
    other = constant(tmp_path, data=np.r_[DATA[::-1], np.nan, 5], weights=[1, 1, 1, 1, 0])
    found = compare(base, other)
    assert not found.warnings
    assert -found.ranking[1].difference < LIMIT * found.ranking[1].difference_error


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"data": DATA * 1.001}, "different data.*values differ"),
        ({"weights": [1, 0, 1]}, "different data.*3 and 2 measured values"),
        ({"method": "pcn"}, 'no evidence.*method = "informed"'),
    ],
)
def test_what_cannot_be_compared_is_refused(base, tmp_path, options, message):
    other = constant(tmp_path, **options)
    with pytest.raises(fes.InputError, match=message):
        compare(base, other)
    assert invoke("compare", base.path, other.path).exit_code == 2


def test_it_needs_two_runs(base):
    assert "at least two" in invoke("compare", base.path).output
    assert "given twice" in invoke("compare", base.path, base.path / "chain.h5").output


def test_unknown_constants_are_flagged(base, tmp_path):
    problem = fes.Problem({"x": stats.norm()}, log_likelihood=lambda p: -(p["x"] ** 2))
    own = sample(models.Model(problem, np.nan), tmp_path, iterations=20)
    found = compare(base, own)
    assert "constants are unknown" in found.warnings[0]
    assert [each["probability"] for each in found.to_dict()["ranking"]] == [None, None]
    assert "Warning" in str(found)


@pytest.mark.parametrize(("sd", "flagged"), [(0.5, False), (0.4, True), ("sd", True)])
def test_limits_need_the_same_known_noise(tmp_path, sd, flagged):
    limits = ["none", "upper", "none"]
    first = constant(tmp_path / "first", limits=limits)
    second = constant(tmp_path / "second", 1.0, limits=limits, sd=sd)
    assert any("are limits" in each for each in compare(first, second).warnings) == flagged
