"""A fixed value reaches all that depends on it, and a scenario's tables are followed or refused."""

import shutil

import h5py
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import fes_mpi as fes
from fes_mpi.config import load_config
from fes_mpi.model.space import Space
from support.project import invoke

CONFIG = """
[parameters.clay]
distribution = "lognorm"
s = 0.2

[parameters.upward]
tied_to = "clay"
factor = 0.1
offset = 1

[parameters.well.elements]
depth = { distribution = "norm" }
screen = { tied_to = "depth", factor = 2, offset = 3 }
skin = { distribution = "norm", loc = 5 }
rate = 30

[parameters.casing]
tied_to = "well[screen]"
factor = -1

[parameters.reach]
value = 0.4

[parameters.u]
field = "on_grid"
shape = [2, 3]
kernel = "matern"
length = "reach"

[parameters.k]
facies = "u"
proportions = { mud = 0.3, silt = 0.3, sand = [0.4, 0.4, 0.4, 0.4, 0.4, 0.4] }
values = { mud = "upward", silt = "well[rate]", sand = 7.0 }

[forward]
function = "echo_model.py:echo"

[likelihood]
data = [1.0]
names = ["clay"]
sd = 0.3

[sample]
walkers = 24
warmup = 4
iterations = 4
seed = 1
progress = false
"""


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("project")
    (folder / "echo_model.py").write_text("def echo(p): return p")
    (folder / "run.toml").write_text(CONFIG)
    config = load_config(folder / "run.toml")
    return fes.sample(config.problem, config.output, **config.options)


def assert_scenario(run, found, **changed):
    """Compute each parameter from those that are free, some of which are `changed`."""
    drawn = {name: run.draws(name)[found.draw, found.walker] for name in ("clay", "well", "u", "k")}
    p = dict(zip(["depth", "screen", "skin", "rate"], drawn["well"].T, strict=True))
    p = {"clay": drawn["clay"], "sand": 7.0, **p} | changed
    p = {name: np.broadcast_to(value, found.draw.shape) for name, value in p.items()}
    upward = changed.get("upward", 0.1 * p["clay"] + 1) + 0 * p["clay"]
    screen = changed.get("screen", 2 * p["depth"] + 3) + 0 * p["clay"]
    types = [drawn["k"] < 7, drawn["k"] == 30, drawn["k"] == 7]
    assert all(each.any() for each in types)
    expected = {
        "clay": p["clay"],
        "upward": upward,
        "well": np.column_stack([p["depth"], screen, p["skin"], p["rate"]]),
        "casing": -screen,
        "u": drawn["u"],
        "k": np.select(types, [x[:, None, None] for x in (upward, p["rate"], p["sand"])]),
    }
    for name, values in expected.items():
        assert_allclose(found.forecast(name), values, rtol=1e-12, err_msg=name)


@pytest.mark.parametrize(
    ("fixed", "changed"),
    [
        ({"clay": 100}, {"clay": 100}),
        ({"clay": 100, "upward": 2}, {"clay": 100, "upward": 2}),
        ({"well[depth]": 4, "reach": 0.4}, {"depth": 4}),
        ({"well[0]": 4, "Screen": 1}, {"depth": 4, "screen": 1}),
        ({"well": {"rate": 60}, "k[sand]": 9}, {"rate": 60, "sand": 9}),
        ({"well": pd.Series({"rate": 1, "depth": 2})}, {"rate": 1, "depth": 2}),
        (
            {"well": pd.Series({"rate": 4, "skin": 3, "screen": 2, "depth": 1}).to_xarray()},
            {"depth": 1, "screen": 2, "skin": 3, "rate": 4},
        ),
        ({"well": [1, 2, 3, 4]}, {"depth": 1, "screen": 2, "skin": 3, "rate": 4}),
    ],
)
def test_what_depends_on_a_fixed_value_follows(run, tmp_path, fixed, changed):
    assert_scenario(run, fes.predict(run, dict, tmp_path, draws=8, fixed=fixed), **changed)


@pytest.mark.parametrize(
    ("fixed", "message"),
    [
        ({"Clay": 1}, "Did you mean 'clay'"),
        ({"well[rat]": 1}, "Did you mean 'rate'"),
        ({"wel[rate]": 1}, "no parameter 'wel'"),
        ({"rate": 1, "well[3]": 2}, "fixed twice"),
        ({"u[0,1]": 1}, "Fix all of k too"),
        ({"reach": 0.5}, "Fix all of u too"),
    ],
)
def test_what_cannot_be_followed_is_refused(run, tmp_path, fixed, message):
    with pytest.raises(fes.InputError, match=message):
        fes.predict(run, dict, tmp_path / "p", draws=8, fixed=fixed)
    assert not (tmp_path / "p").exists()


def test_a_further_value_that_no_template_cites(run, tmp_path):
    (template := tmp_path / "in.tpl").write_text("ptf ~\n~rain      ~\n")
    solver = fes.CommandSolver(["cp", "in", "output.txt"], inputs=fes.PestTemplate(template, "in"))
    found = fes.predict(run, solver, tmp_path / "p", draws=2, fixed={"rain": 3})
    assert_allclose(found.forecast("output"), 3)
    with pytest.raises(fes.InputError, match="No template cites caly"):
        fes.predict(run, solver, tmp_path / "q", draws=2, fixed={"rain": 3, "caly": 1})


def hierarchical(**changed):
    field = fes.GaussianField.on_grid(
        (5,),
        kernel="matern",
        length=0.3,
        sd="spread",
        transform="exp",
        mean={"level": 1.0, "slope": np.arange(5.0)},
    )
    priors = {"level": stats.norm(), "slope": 0.1, "size": stats.lognorm(0.3)} | changed
    rock = fes.Facies("u", proportions={"a": 0.5, "b": 0.5}, values={"a": "u", "b": -1.0})
    priors |= {"spread": fes.Tied("size", factor=2), "u": field, "rock": rock}
    return priors | {"corner": fes.Tied("u[4]")}


def test_a_field_follows_its_mean_and_sd(tmp_path):
    def sample(folder, priors):
        problem = fes.Problem(priors, log_likelihood=lambda p: 0.0)
        return fes.sample(problem, folder, walkers=24, warmup=4, iterations=4, seed=1)

    run = sample(tmp_path / "run", hierarchical())
    fixed = {"level": 3.0, "slope": -0.5, "size": 0.2}
    found = fes.predict(run, dict, tmp_path / "p", draws=8, fixed=fixed)
    # The same coordinates under a prior that has those values.
    space = Space(hierarchical(level=3.0, slope=-0.5))
    z = space.placed({"size": np.full(8, 0.2)}, 8)
    z[:, space.slices["u"]] = run.stored.series("coefficients/u").read()[found.draw, found.walker]
    for name, values in space.to_physical(z).items():
        assert_allclose(found.forecast(name), values, rtol=1e-9, err_msg=name)
    with pytest.raises(fes.InputError, match="zero or more"):
        fes.predict(run, dict, tmp_path / "q", draws=8, fixed={"size": -1})

    field = hierarchical()["u"].conditioned([0.5], [1.0])
    run = sample(tmp_path / "wells", hierarchical() | {"u": field})
    with pytest.raises(fes.InputError, match="conditioned on point values"):
        fes.predict(run, dict, tmp_path / "r", fixed={"level": 3.0})


def test_a_run_that_did_not_keep_its_ties(run, tmp_path):
    older = shutil.copytree(run.path, tmp_path / "older")
    with h5py.File(older / "setup.h5", "r+") as file:
        del file["priors/well/ties"]
    with pytest.raises(fes.InputError, match="screen are tied to"):
        fes.predict(older, dict, tmp_path / "p", fixed={"depth": 1})
    found = fes.predict(older, dict, tmp_path / "p", draws=8, fixed={"depth": 1, "screen": 5})
    assert_scenario(run, found, depth=1)


def predict_with(run, tmp_path, text):
    (config := run.path.parent / f"{tmp_path.name}.toml").write_text(text)
    return invoke("predict", run.path, config, "--output", tmp_path, "--draws", 8)


@pytest.mark.parametrize(
    ("old", "new", "changed"),
    [
        ("seed = 1", "seed = 2", {}),
        ('distribution = "lognorm"\ns = 0.2', "value = 100", {"clay": 100}),
        ("rate = 30", "rate = 60", {"rate": 60}),
        ('depth = { distribution = "norm" }', "depth = 4", {"depth": 4}),
        ('{ tied_to = "depth", factor = 2, offset = 3 }', "4", {"screen": 4}),
        ("sand = 7.0", "sand = 9.0", {"sand": 9}),
        (CONFIG.partition("[forward]")[0], "parameters.well.elements.rate = 60\n", {"rate": 60}),
    ],
    ids=["none", "value", "constant", "element", "tied element", "facies", "alone"],
)
def test_a_config_s_values_are_followed(run, tmp_path, old, new, changed):
    assert old in CONFIG
    result = predict_with(run, tmp_path, CONFIG.replace(old, new))
    assert result.exit_code == 0, result.stderr
    assert_scenario(run, fes.open_prediction(tmp_path), **changed)


@pytest.mark.parametrize(
    ("old", "new", "key"),
    [
        ("s = 0.2", "s = 0.3", "parameters.clay"),
        ("factor = 0.1", "factor = 0.2", "parameters.upward"),
        ("loc = 5 }\nrate = 30", "loc = 6 }\nrate = 60", "parameters.well"),
        ("2, offset = 3 }", "-2, offset = 3 }", "parameters.well"),
        ('kernel = "matern"', 'kernel = "matern"\nmean = 1', "parameters.u"),
        ("mud = 0.3, silt = 0.3", "mud = 0.2, silt = 0.4", "parameters.k"),
        ("[forward]", '[parameters.rain]\ndistribution = "norm"\n[forward]', "parameters.rain"),
        ("sd = 0.3", "sd = 0.1", "likelihood"),
    ],
)
def test_a_config_s_other_changes_are_refused(run, tmp_path, old, new, key):
    result = predict_with(run, tmp_path, CONFIG.replace(old, new))
    assert result.exit_code == 2 and f"{key}: " in result.stderr and "sample anew" in result.stderr
