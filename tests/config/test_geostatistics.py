"""Configs of kernels, hierarchical fields, point data and facies build what Python builds."""

import re

import gstools as gs
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import stats

import fes_mpi as fes
from fes_mpi.config import load_config
from fes_mpi.model.space import Space
from support.project import invoke

MODEL = """
import gstools as gs

FITTED = gs.Stable(dim=2, len_scale=0.4, nugget=0.1)
NUMBER = 3

def log_likelihood(p):
    return -0.5 * (p["u"] ** 2).sum()
"""
HEAD = """
[log_likelihood]
function = "geostatistics_model.py:log_likelihood"
[parameters.a]
distribution = "uniform"
loc = 0.2
scale = 0.2
[parameters.b]
distribution = "lognorm"
s = 0.3
[parameters.u]
field = "on_grid"
shape = [4, 3]
"""
MATERN = 'kernel = "matern"\nlength = 0.5\n'
WELLS = """[parameters.u.conditioned]
points = { file = "wells.csv", columns = ["x", "y"] }
values = { file = "wells.csv", column = "k" }
"""
FACIES = MATERN + '[parameters.k]\nfacies = "u"\n'
POINTS, DEPTH = [[0.125, 0.5], [0.875, 0.5]], np.linspace(0, 1, 12)
FITTED = gs.Stable(dim=2, len_scale=0.4, nugget=0.1)


def grid(kernel="matern", **options):
    length = {"length": 0.5} if isinstance(kernel, str) else {}
    return fes.GaussianField.on_grid((4, 3), kernel, **length | options)


@pytest.fixture
def write(tmp_path):
    (tmp_path / "geostatistics_model.py").write_text(MODEL)
    (tmp_path / "wells.csv").write_text("well,x,y,k,sd\nA,0.125,0.5,2,0.1\nB,0.875,0.5,3,0.2\n")
    for name in ("depth.txt", "depth"):
        np.savetxt(tmp_path / name, DEPTH)

    def write(keys):
        (tmp_path / "run.toml").write_text(HEAD + keys)
        return tmp_path / "run.toml"

    return write


def assert_same(path, **priors):
    read = load_config(path).problem.space
    built = Space({"a": stats.uniform(0.2, 0.2), "b": stats.lognorm(0.3), **priors})
    z = np.random.default_rng(0).standard_normal((5, built.size))
    for name in priors:
        assert_array_equal(read.values_of(name, z), built.values_of(name, z))


FIELDS = {
    'kernel = "spherical"\nlength = [0.9, 0.3]\nangles = 0.5\nnugget = 0.1': lambda: grid(
        "spherical", length=[0.9, 0.3], angles=0.5, nugget=0.1
    ),
    'kernel = "geostatistics_model.py:FITTED"': lambda: grid(FITTED),
    """kernel = [
        { kernel = "matern", length = [0.5, 0.2], angles = 1, nu = 2.5, sd = "b" },
        { kernel = { object = "geostatistics_model.py:FITTED" }, sd = 2 },
    ]""": lambda: grid(
        fes.Kernel("matern", length=[0.5, 0.2], angles=1, nu=2.5, sd="b") + fes.Kernel(FITTED, sd=2)
    ),
    'kernel = "matern"\nlength = "a"\nsd = "b"': lambda: grid(length="a", sd="b"),
    'kernel = "matern"\nlength = [0.5, "a"]': lambda: grid(length=[0.5, "a"]),
    MATERN + 'nugget = "a"\nmean = "b"': lambda: grid(nugget="a", mean="b"),
    MATERN + 'mean = "depth"': lambda: grid(mean=DEPTH),
    MATERN + 'mean = { a = 1, b = "depth.txt" }': lambda: grid(mean={"a": 1, "b": DEPTH}),
    MATERN + WELLS: lambda: grid().conditioned(POINTS, [2, 3]),
    MATERN + 'transform = "exp"\n' + WELLS + 'sd = { file = "wells.csv", column = "sd" }': lambda: (
        grid(transform="exp").conditioned(POINTS, [2, 3], sd=[0.1, 0.2])
    ),
}


@pytest.mark.parametrize("keys", FIELDS, ids=range(len(FIELDS)))
def test_a_field(write, keys):
    assert_same(write(keys), u=FIELDS[keys]())


def test_facies(write):
    np.savetxt(write("").with_name("rest.txt"), 1 - DEPTH)
    path = write(
        FACIES + 'proportions = { sand = "depth.txt", clay = { file = "rest.txt" }, silt = 0 }\n'
        'values = { clay = "b", sand = "depth.txt", silt = 4 }'
    )
    shares = {"sand": DEPTH, "clay": 1 - DEPTH, "silt": 0}
    facies = fes.Facies("u", proportions=shares, values={"clay": "b", "sand": DEPTH, "silt": 4})
    assert_same(path, u=grid(), k=facies)
    assert "k: sand, clay, silt, from low to high u" in invoke("check", path).output


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (MATERN + 'sd = "bb"', 'u.sd: "bb" is no parameter. Give a number, or name one. Did you'),
        (MATERN + 'mean = "bb"', 'u.mean: "bb" is neither a parameter nor a file'),
        (MATERN + 'mean = "gone.csv"', "gone.csv"),
        (MATERN + 'mean = "1"', "without quotes"),
        (MATERN + "mean = { a = 1, c = 2 }", "u.mean: 'c' is no parameter"),
        (MATERN + 'mean = { fiel = "depth.txt" }', "Did you mean 'file'?"),
        (MATERN + 'mean = "depth"\n[parameters.depth]\nvalue = 1', "both a parameter and a file"),
        ('kernel = "matern"\nlength = ["a", [1]]', "u.length: [1] is not valid"),
        ('kernel = ["matern", "spherical"]', 'u.kernel[1]: "matern" is not valid. Write a table'),
        ('kernel = [{ kernel = "matern", lenght = 1 }]', "Did you mean 'length'?"),
        ('kernel = "geostatistics_model.py:NUMBER"', "is a int"),
        (MATERN + "condition = 1", "Did you mean 'conditioned'?"),
        (MATERN + "[parameters.u.conditioned]\npoints = [[0, 0]]", "'values' is missing"),
        (FACIES, "parameters.k: the key 'proportions' is missing"),
        (FACIES + "proportions = [0.3, 0.7]", "k.proportions: [0.3, 0.7] is not valid"),
        (FACIES + "proportions = { x = 0.3, y = 0.3 }", "sum of k's proportions must be 1"),
    ],
)
def test_a_mistake_names_the_key_and_the_remedy(write, keys, message):
    with pytest.raises(fes.InputError, match=re.escape(message)):
        load_config(write(keys))
