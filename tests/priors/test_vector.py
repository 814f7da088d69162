"""Vectors, constants and ties: their laws, their tables and their mistakes."""

import numpy as np
import openpyxl
import pandas as pd
import pytest
from scipy import special, stats

import fes_mpi as fes
from fes_mpi.config import load_config
from fes_mpi.model.space import Space

TABLE = """\
name,group,mean,sd,lower,upper,transform,distribution,s,value,tied_to,factor
sand,k,1.5,,,,exp10,,,,,
silt,k,-0.5,,,,exp10,,,,,
depth,,,,,,,,,30.5,,
yield,,0.2,0.1,0.05,0.3,,,,,,
leak,,,,,,,lognorm,0.5,,,
sand_z,,,,,,,,,,sand,0.1
"""
COVARIANCE = np.array([[0.25, 0.3], [0.3, 1.0]])


def normals(rows, columns):
    return np.random.default_rng(0).standard_normal((rows, columns))


def from_text(tmp_path, text=TABLE, covariance=None):
    (tmp_path / "table.csv").write_text(text)
    return fes.Vector.from_table(tmp_path / "table.csv", covariance=covariance or {"k": COVARIANCE})


def configured(tmp_path, text):
    (tmp_path / "run.toml").write_text(f'{text}\n[log_likelihood]\ncommand = ["true"]')
    return load_config(tmp_path / "run.toml").problem.space


def same(first, second):
    z = normals(3, first.size)
    np.testing.assert_allclose(first.to_physical(z), second.to_physical(z), rtol=1e-12)
    assert first.names == second.names


@pytest.mark.parametrize(
    "law",
    [
        stats.norm([0, 5, -2], 2),
        stats.uniform(0, [[1, 2], [3, 4]]),
        stats.truncnorm([-1, 2], [0, 9], loc=3),
        stats.gamma([0.5, 3], scale=2),
        stats.t(4, loc=[1, 2]),
        stats.Normal(mu=[1, 2], sigma=3),
        stats.exp(stats.Normal(mu=[1, 2], sigma=0.5)),
    ],
)
def test_an_array_of_laws_has_scipys_quantiles_in_any_batch(law):
    prior = Space({"k": law}).priors["k"]
    z = normals(9, prior.size)
    values = prior.to_physical(z)
    quantile = getattr(law, "ppf", None) or law.icdf
    np.testing.assert_allclose(values, quantile(special.ndtr(z).reshape(9, *prior.shape)), 1e-9)
    np.testing.assert_allclose(prior.to_coordinates(values), z, atol=1e-8)
    np.testing.assert_array_equal([prior.to_physical(row[None])[0] for row in z], values)


@pytest.mark.parametrize("rank", [2, 4])
def test_a_multivariate_normal_keeps_its_covariance_across_scales(rank):
    root = normals(4, rank) * np.array([[1e-3], [1], [0], [1e2]])
    law = stats.multivariate_normal([0, 1, 2, 3], root @ root.T, allow_singular=True)
    prior = fes.Vector(law)
    assert prior.size == min(rank, 3)
    found = prior.to_physical(np.eye(prior.size)) - law.mean
    np.testing.assert_allclose(found.T @ found, law.cov, rtol=1e-9)


def test_correlated_elements_keep_their_own_laws():
    laws = {"a": stats.uniform(), "fixed": 2, "b": stats.expon(), "c": stats.norm()}
    prior = fes.Vector(laws, correlation={("b", "a"): [[1, 0.8], [0.8, 1]]})
    np.testing.assert_allclose(prior.eigenvalues, [1.8, 1, 0.2])
    a, fixed, b, c = prior.to_physical(np.eye(3)).T
    behind = special.ndtri([a, stats.expon.cdf(b), stats.norm.cdf(c)])
    np.testing.assert_allclose(behind @ behind.T, [[1, 0.8, 0], [0.8, 1, 0], [0, 0, 1]], atol=1e-9)
    assert (fixed == 2).all()


def test_each_kind_of_row(tmp_path):
    prior = from_text(tmp_path)
    assert prior.names == ["sand", "silt", "depth", "yield", "leak", "sand_z"]
    values = prior.to_physical(np.eye(4))
    logs = np.log10(values[:, :2]) - [1.5, -0.5]
    np.testing.assert_allclose(logs.T @ logs, COVARIANCE)
    truncated = stats.truncnorm(-1.5, 1, 0.2, 0.1)
    np.testing.assert_allclose(values[1, 2:5], [30.5, truncated.ppf(special.ndtr(1)), 1])
    np.testing.assert_allclose(values[2, 3:5], [truncated.median(), np.exp(0.5)])
    np.testing.assert_allclose(values[:, 5], values[:, 0] / 10)
    np.testing.assert_allclose(prior.to_coordinates(values), np.eye(4), atol=1e-9)
    values[0, 5] *= 2
    with pytest.raises(fes.InputError, match="sand_z is constant or tied"):
        prior.to_coordinates(values)


def test_a_table_in_other_forms(tmp_path):
    prior = from_text(tmp_path)
    frame = pd.read_csv(tmp_path / "table.csv")
    swapped = pd.DataFrame(COVARIANCE[::-1, ::-1], ["silt", "sand"], ["silt", "sand"])
    frame.to_excel(tmp_path / "table.xlsx", engine=openpyxl.__name__)
    for table in (frame, frame.set_index("name"), frame.to_dict("list"), tmp_path / "table.xlsx"):
        same(fes.Vector.from_table(table, covariance={"k": swapped}), prior)
    german = "Parameters\n" + TABLE.replace(",", ";").replace(".", ",").replace("name", "Name")
    german = german.replace("tied_to", "Tied to").replace(";sand;", ";SAND;")
    same(from_text(tmp_path, german), prior)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (",upper,", ",uper,", "line 5, yield: .* takes no 'uper'. Did you mean 'upper'"),
        ("silt,k", "SAND,k", "2 elements are named 'sand'"),
        ("leak,", "yield,", "line 6, yield: an earlier row"),
        ("0.2,0.1", "0.2,", "needs 'sd'"),
        ("0.05,0.3", "0.3,0.05", "`lower` below `upper`"),
        ("1.5,,", "1.5,1,", "in a covariance takes no 'sd'"),
        ("lognorm,0.5", "lognormal,0.5", "Did you mean 'lognorm'"),
        ("lognorm,0.5", "lognorm,-1", "prior of leak has invalid parameters"),
        (",sand,0.1", ",snad,0.1", "Did you mean 'sand'"),
        (",sand,0.1", ",sand_z,0.1", "tied too"),
        ("sand,0.1", "sand,0,1", "line 7 has 13 cells"),
        ("30.5", "3O", "'3O' under 'value' is not a number"),
        ("silt,k,-0.5,", "silt,,-0.5,1", "has 2 rows, for 1 sampled"),
        ("name,", "id,", "needs a header"),
    ],
)
def test_mistakes_in_a_table(tmp_path, old, new, message):
    with pytest.raises(fes.InputError, match=message):
        from_text(tmp_path, TABLE.replace(old, new))


def test_constants_and_ties_follow_their_parents():
    space = Space(
        {
            "kz": fes.Tied("k", factor=0.1),
            "k": fes.Vector(stats.lognorm(1), names=["sand", "silt"]),
            "last": fes.Tied("k[silt]", offset=1),
            "first": fes.Tied("k[0]"),
            "c": stats.norm(),
            "depth": 30,
            "grid": np.arange(3),
        }
    )
    assert (space.size, space.scalars, list(space.fields)) == (3, ["c"], ["k"])
    values = space.to_physical(z := normals(4, 3))
    np.testing.assert_allclose(values["kz"], np.exp(z[:, 1:]) / 10)
    np.testing.assert_allclose([values["first"], values["last"] - 1], values["k"].T)
    assert values["depth"].tolist() == [30] * 4
    assert values["grid"].tolist() == [[0, 1, 2]] * 4


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"a": 1.0}, "All parameters are constant"),
        ({"a": (0, 1)}, "must be a GaussianField, a Vector, a constant"),
        ({"a": stats.norm(), "b": fes.Tied("b")}, "no sampled parameter"),
        ({"a": stats.norm([0, 0]), "b": fes.Tied("a[2]")}, r"no value \[2\]"),
        ({"a": stats.norm(0, [1, -1])}, r"a: The prior of element \[1\] has invalid"),
        ({"a": stats.poisson([1, 2])}, "discrete"),
    ],
)
def test_mistakes_in_a_problem(parameters, message):
    with pytest.raises(fes.InputError, match=message):
        Space(parameters)


def test_a_config_says_the_same(tmp_path):
    table = from_text(tmp_path)
    (tmp_path / "k.csv").write_text(",silt,sand\nsilt,1,0.3\nsand,0.3,0.25\n")
    (tmp_path / "zones.csv").write_text("zone,low\nnorth,1\nsouth,2\n")
    space = configured(
        tmp_path,
        """[parameters]
        table = { table = "table.csv", covariance = { k = "k.csv" } }
        normal = { distribution = "multivariate_normal", cov = "k.csv", names = ["sand", "silt"] }
        plain = { distribution = "gamma", a = [1, 2] }
        depth = { value = 30 }
        half = { tied_to = "table[leak]", factor = 0.5 }
        [parameters.zones]
        distribution = "uniform"
        loc = { file = "zones.csv", column = "low" }
        names = { file = "zones.csv", column = "zone" }
        transform = "exp"
        [parameters.listed.elements]
        a = { distribution = "norm", scale = 2 }
        b = 4
        c = { tied_to = "a", offset = 1 }
        """,
    )
    expected = Space(
        {
            "table": table,
            "normal": fes.Vector(stats.multivariate_normal(cov=COVARIANCE), names=["sand", "silt"]),
            "plain": stats.gamma([1, 2]),
            "depth": 30,
            "half": fes.Tied("table[leak]", factor=0.5),
            "zones": fes.Vector(stats.uniform([1, 2]), names=["north", "south"], transform="exp"),
            "listed": fes.Vector({"a": stats.norm(0, 2), "b": 4, "c": fes.Tied("a", offset=1)}),
        }
    )
    z = normals(3, space.size)
    for name, values in expected.to_physical(z).items():
        np.testing.assert_allclose(space.to_physical(z)[name], values, rtol=1e-12)
        assert space.priors[name].names == expected.priors[name].names
