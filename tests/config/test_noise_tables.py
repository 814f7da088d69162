"""Each noise model from a config, through the commands that a user would give."""

import csv
import json

import arviz
import numpy as np
import pytest

import fes_mpi as fes
from fes_mpi.config import load_config
from support.project import invoke

MODEL = """
import numpy as np

def solve(p):
    return np.exp(p["a"] + p["b"] * np.repeat([0, 0.5, 1, 1.5], 2))
"""
TABLE = """name,well,kind,date,value
a,w1,head,2024-01-01,3
b,w2,head,2024-01-01,2
c,w1,head,2024-01-02 12:00,4
d,w2,head,2024-01-02 12:00,
e,w1,head,2024-01-04,5
f,w2,head,2024-01-04,7
g,w3,flow,2024-01-05,8
h,w3,flow,2024-01-06,6
"""
CONFIG = """
[parameters]
a = { distribution = "norm", loc = 1 }
b = { distribution = "norm" }
s = { distribution = "lognorm", s = 0.5, scale = 0.4 }
ell = { distribution = "lognorm", s = 0.5 }

[forward]
function = "model.py:solve"

[sample]
walkers = 12
warmup = 40
iterations = 20
seed = 1

[likelihood]
data = { file = "data.csv", column = "value" }
names = { column = "name" }
groups = { column = "kind" }
times = { column = "date" }
"""
DATA = [3, 2, 4, np.nan, 5, 7, 8, 6]
DESCRIBED = {"groups": ["head"] * 6 + ["flow"] * 2, "times": [0, 0, 1.5, 1.5, 3, 3, 4, 5]}
CORRELATED = """type = "correlated"
sd = { head = "s", flow = 2 }
length = { head = "ell", flow = 0 }
kernel = { head = "matern" }
nugget = 0.25
series = { column = "well" }
"""
#: A table, the same in Python, and a change of it.
KINDS = {
    "correlated": (
        CORRELATED,
        fes.CorrelatedNoise(
            DATA,
            {"head": "s", "flow": 2},
            length={"head": "ell", "flow": 0},
            kernel="matern",
            nugget=0.25,
            series=list("12121233"),
            **DESCRIBED,
        ),
        ("0.25", "0.3"),
    ),
    "relative": (
        'type = "relative"\nshare = { head = "s", flow = 0 }\nfloor = 0.25',
        fes.RelativeNoise(DATA, {"head": "s", "flow": 0}, floor=0.25, **DESCRIBED),
        ("0.25", "0.3"),
    ),
    "log-normal": (
        'type = "log-normal"\nsd = "s"',
        fes.LogNormalNoise(DATA, "s"),
        ('"log-normal"', '"gaussian"'),
    ),
    "poisson": ('type = "poisson"', fes.PoissonNoise(DATA), ('"poisson"', '"gaussian"\nsd = 1')),
}


def write(folder, keys):
    (folder / "model.py").write_text(MODEL)
    (folder / "data.csv").write_text(TABLE)
    (folder / "run.toml").write_text(CONFIG + keys)
    return folder / "run.toml"


def succeed(*arguments):
    result = invoke(*arguments)
    assert result.exit_code == 0, result.output
    return result.stdout


@pytest.mark.parametrize(("keys", "noise", "change"), KINDS.values(), ids=KINDS)
def test_a_run_is_made_guarded_and_read_without_its_code(keys, noise, change, tmp_path):
    config, out = write(tmp_path, keys), tmp_path / "out"
    checked = " ".join(succeed("check", config).split())
    assert ("2 series of 2 to 3 data" in checked) == noise.is_correlated
    succeed("run", config)
    succeed("run", config, "--iterations", 30)
    succeed("predict", out, config, "--draws", 3, "--output", tmp_path / "ahead")
    refused = invoke("run", write(tmp_path, keys.replace(*change)), "--iterations", 40)
    assert refused.exit_code == 2 and "the likelihood (" in refused.output
    for name in "model.py", "data.csv", "run.toml":
        (tmp_path / name).unlink()

    run = fes.open_run(out)
    predictions = run.predictions().reshape(-1, 8)
    scalars = {name: run.draws(name).ravel() for name in ("s", "ell")}
    np.testing.assert_allclose(run.log_likelihood().ravel(), noise(predictions, scalars))
    misfit = np.sqrt(np.median(np.square(noise.normal_scores(predictions, scalars)).mean(axis=1)))
    summary = json.loads(succeed("summary", out, "--json"))
    assert summary["fit"]["misfit"] == pytest.approx(misfit, 0.1)
    succeed("export", out, tmp_path / "run.nc")
    terms = arviz.from_netcdf(tmp_path / "run.nc").log_likelihood["data"].values.swapaxes(0, 1)
    np.testing.assert_allclose(terms.reshape(-1, 7), noise.log_densities(predictions, scalars))
    succeed("export", out, tmp_path / "run.obs.csv")
    with (tmp_path / "run.obs.csv").open() as file:
        assert next(csv.reader(file)) == ["real_name", *"abcdefgh"]


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("kind", ["log-normal", "poisson"])
def test_check_names_a_datum_that_the_noise_cannot_give(kind, tmp_path):
    config = write(tmp_path, KINDS[kind][0])
    (tmp_path / "model.py").write_text("solve = lambda p: [3, 0, 4, -1, 5, 7, 8, 6 + p['a'] ** 2]")
    assert "cannot give 'b' from its prediction of 0" in " ".join(succeed("check", config).split())


@pytest.mark.parametrize("kind", KINDS)
def test_check_names_a_datum_that_the_prior_does_not_come_near(kind, tmp_path):
    config = write(tmp_path, KINDS[kind][0].replace('"s"', "0.1"))
    (tmp_path / "model.py").write_text(
        "import numpy\nsolve = lambda p: numpy.r_[3, 2, 400, 1, 5, 7, 8, 6] + p['a'] / 50"
    )
    assert 'leave_out = ["c"]' in " ".join(succeed("check", config).split())


@pytest.mark.parametrize("kind", KINDS)
def test_what_is_left_out_may_be_a_value_that_the_noise_cannot_give(kind, tmp_path):
    config = write(tmp_path, KINDS[kind][0] + '\nleave_out = ["a"]')
    (tmp_path / "data.csv").write_text(TABLE.replace("01,3", "01,-9.5"))
    assert np.flatnonzero(~load_config(config).problem.likelihood.observed).tolist() == [0, 3]


@pytest.mark.slow
def test_runs_under_other_noise_reuse_calls_and_are_compared_and_drawn(tmp_path):
    runs = [tmp_path / kind for kind in KINDS]
    for (keys, *_), out, earlier in zip(KINDS.values(), runs, [None, *runs], strict=False):
        config = write(tmp_path, keys)
        settings = 'method = "informed"\niterations = 60'
        config.write_text(
            config.read_text().replace("walkers = 12\nwarmup = 40\niterations = 20", settings)
        )
        succeed("run", config, "--output", out, *["--reuse", earlier] * bool(earlier))
        assert bool(fes.open_run(out).summary().run.reused_calls) == bool(earlier)
        assert {"predictive", "residuals", "series"} <= set(fes.open_run(out).plot())

    # The evidence is the likelihood's mean over the prior.
    rng, comparison = np.random.default_rng(1), fes.compare(*runs)
    a, b, s, ell = rng.standard_normal((4, 20_000))
    predictions = np.exp(1 + a[:, None] + np.outer(b, np.repeat([0, 0.5, 1, 1.5], 2)))
    assert comparison.warnings == []
    for ranked in comparison.ranking:
        noise = next(each for kind, (_, each, _) in KINDS.items() if ranked.run.endswith(kind))
        values = np.exp(noise(predictions, {"s": 0.4 * np.exp(s / 2), "ell": np.exp(ell / 2)}))
        error = np.hypot(values.std() / values.mean() / len(a) ** 0.5, ranked.error)
        assert abs(ranked.log_z - np.log(values.mean())) < 4.5 * error


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (('"ell"', '"el"'), "length.head: .* no scalar parameter.*ell"),
        (("0.25", '"0.25"'), "nugget: .*Give a number"),
        (("length", "lenght"), "no key 'lenght'.*length"),
        (("length =", "# ="), "'length' is missing"),
        (('type = "correlated"', ""), 'type = "correlated"'),
        (('nugget = 0.25\nseries = { column = "well" }', ""), "'a' and 'b' share a time"),
    ],
)
def test_mistakes_name_their_key(change, message, tmp_path):
    config = write(tmp_path, CORRELATED.replace(*change))
    with pytest.raises(fes.InputError, match=message):
        load_config(config)
