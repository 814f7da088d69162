"""Runs with vectors: the exact posterior, and the names in all that reports it."""

import csv

import numpy as np
import pytest
from scipy import linalg, stats

import fes_mpi as fes
from fes_mpi.priors import ArrayPrior
from support import toy
from support.launch import run_python
from support.project import invoke

LOG_MEAN, LOG_COVARIANCE = [1.0, -1.0], np.array([[0.25, 0.3], [0.3, 1.0]])
# From log10 sand, log10 silt and the two of `heads`.
MODEL = np.array([[1.0, 0, 1, 0], [0, 1, 0, -1], [2, 0, 0, 1]])
DATA, SD, SHARE = np.array([1.8, -0.2, 1.1]), 0.8, 0.9


def forward(p):
    _, silt, depth, share, sand_z = p["soil"].T
    linear = np.column_stack([np.log10(10 * sand_z), np.log10(silt), p["twice"] / 2])
    return np.column_stack([np.matvec(MODEL, linear), share * depth / p["scale"]])


def problem(covariance=LOG_COVARIANCE):
    table = {
        "name": ["sand", "silt", "depth", "share", "sand_z"],
        "group": ["k", "k", None, None, None],
        "mean": [*LOG_MEAN, None, None, None],
        "transform": ["exp10", "exp10", None, None, None],
        "value": [None, None, 30, None, None],
        "distribution": [None, None, None, "uniform", None],
        "tied_to": [None, None, None, None, "sand"],
        "factor": [None, None, None, None, 0.1],
    }
    parameters = {
        "soil": fes.Vector.from_table(table, covariance={"k": covariance}),
        "heads": stats.norm([0, 0], [1, 0.5]),
        "twice": fes.Tied("heads", factor=2),
        "rest": fes.Tied("soil[share]", factor=-1, offset=1),
        "scale": 30,
    }
    noise = fes.GaussianNoise([*DATA, SHARE], sd=[SD, SD, SD, 0.3])
    return fes.Problem(parameters, forward, noise, vectorized=True)


def exact_moments(covariance=LOG_COVARIANCE):
    mean, prior = np.r_[LOG_MEAN, 0, 0], linalg.block_diag(covariance, 1, 0.25)
    gain = np.linalg.solve(MODEL @ prior @ MODEL.T + SD**2 * np.eye(3), MODEL @ prior).T
    share = stats.truncnorm(-SHARE / 0.3, (1 - SHARE) / 0.3, SHARE, 0.3)
    means = np.r_[mean + gain @ (DATA - MODEL @ mean), share.mean()]
    return means, np.r_[np.diag(prior - gain @ MODEL @ prior), share.var()]


@pytest.mark.slow
@pytest.mark.parametrize("method", ["fes", "fes-joint", "pcn", "hybrid", "informed"])
def test_the_exact_posterior(tmp_path, method):
    options = {} if method == "informed" else {"warmup": 500, "modes": 1}
    options |= {"walkers": 32, "iterations": 600 if method == "informed" else 2400}
    run = fes.sample(problem(), tmp_path, method=method, seed=1, progress=False, **options)
    logs = np.log10([run.draws("soil[sand]"), run.draws("silt")])
    draws = np.dstack([*logs, run.draws("heads"), 1 - run.draws("rest")])
    assert toy.worst_error(draws, *exact_moments()) < toy.LIMIT
    assert toy.worst_error(draws, *exact_moments(np.diag([0.25, 1]))) > toy.LIMIT
    assert "soil[sand]" in str(run.summary())
    if method == "informed":
        assert "vector-soil" in run.plot("soil")


@pytest.mark.slow
def test_the_same_chain_resumed_on_two_ranks(tmp_path):
    whole = toy.sample(tmp_path / "whole", problem(), field_thin=3)
    toy.sample(tmp_path / "parts", problem(), field_thin=3, iterations=10)
    code = (
        f"import runpy; from support import toy; made = runpy.run_path({__file__!r})['problem'](); "
        f"toy.sample({str(tmp_path / 'parts')!r}, made, field_thin=3)"
    )
    run_python(2, "-c", code)
    assert toy.digest(fes.open_run(tmp_path / "parts")) == toy.digest(whole)
    np.testing.assert_array_equal(whole.draws("twice"), 2 * whole.draws("heads"))
    for changed in (LOG_COVARIANCE * 1.01, np.array([[0.25, 0.2], [0.2, 1.0]])):
        with pytest.raises(fes.InputError, match="prior of soil"):
            toy.sample(tmp_path / "parts", problem(changed), field_thin=3, iterations=40)


@pytest.mark.slow
def test_thousands_of_elements_are_reported_by_name(tmp_path):
    names = [f"cell:{i}" for i in range(3000)]
    laws = {"fixed": 1.0} | dict.fromkeys(names[::2], stats.norm())
    laws |= dict.fromkeys(names[1::2], stats.uniform(2, 1))
    parameters = {"k": fes.Vector(laws), "last": fes.Tied("k[cell:2999]"), "depth": 3}
    made = fes.Problem(parameters, lambda p: p["k"][1:3], fes.GaussianNoise([0.5, 1], sd=0.5))
    run = toy.sample(tmp_path / "out", made)
    assert run.element_names == {"k": list(laws)}
    assert run.names == ["k", "last", "depth"]
    last = run.draws("last")
    np.testing.assert_array_equal(run.draws("cell:2999"), last)

    summary = run.summary()
    assert {"k[cell:0]", "last"} <= summary.estimates.keys()
    assert not {"k[fixed]", "depth"} & summary.estimates.keys()
    moments = summary.to_dict()["fields"]["k"]
    assert moments["mean"][moments["names"].index("cell:2999")] == pytest.approx(last.mean())
    posterior = run.to_arviz().posterior
    np.testing.assert_array_equal(posterior["k"].sel(k_dim_0="cell:2999").T, last)
    assert invoke("export", run.path, tmp_path / "k.nc").exit_code == 0
    assert invoke("export", run.path, tmp_path / "k.csv", "--draws=1").exit_code == 0
    with (tmp_path / "k.csv").open(encoding="utf-8-sig") as file:
        (row,) = csv.DictReader(file)
    assert float(row["k[cell:2999]"]) == last[int(row["draw"]), int(row["walker"])]
    titles = [axes.get_title() for axes in run.plot(["k[cell:7]", "last"])["histograms"].axes]
    assert titles == ["k[cell:7]", "last"]


def test_a_new_kind_of_prior_is_one_class(tmp_path):
    class Rising(ArrayPrior):
        shape, size, names = (3,), 3, ("low", "middle", "high")

        def to_physical(self, z):
            return np.exp(z).cumsum(axis=1)

        def to_coordinates(self, values):
            return np.log(np.diff(values, prepend=0))

        def definition(self):
            return {"kind": "rising"}

    run = toy.sample(tmp_path, fes.Problem({"x": Rising()}, log_likelihood=lambda p: -p["x"][2]))
    assert (run.draws("low") < run.draws("high")).all()
    assert "x[middle]" in str(run.summary())


def templated(tmp_path, cited, **options):
    (tmp_path / "in.tpl").write_text("ptf ~\n" + " ".join(f"~{name:24}~" for name in cited))
    template = fes.PestTemplate("in.tpl", "in.txt")
    solver = fes.CommandSolver(
        ["cp", "in.txt", "output.txt"], inputs=template, base=tmp_path, **options
    )
    parameters = {
        "k": fes.Vector({"a": stats.norm(), "b": stats.norm(), "c": 2, "d": fes.Tied("b")}),
        "q": stats.norm(),
        "noise": stats.expon(),
    }
    made = fes.Problem(parameters, solver, fes.GaussianNoise(np.zeros(len(cited)), sd="noise"))
    return toy.sample(tmp_path / "out", made, walkers=2, warmup=0, iterations=1, method="pcn")


def test_templates_know_the_elements_names(tmp_path):
    run = templated(tmp_path, ["D", "a"], unused=["q"])
    np.testing.assert_array_equal(run.predictions(), run.draws("k")[..., [1, 0]])


@pytest.mark.parametrize(("cited", "lost"), [("ad", "q"), ("dq", r"k\[a\]"), ("q", "k")])
def test_what_no_template_cites_is_refused(tmp_path, cited, lost):
    with pytest.raises(fes.InputError, match=f"No template cites {lost}[ ,]"):
        templated(tmp_path, cited)
