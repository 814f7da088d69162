"""Runs with facies: the exact posterior, and all that reports it."""

import csv
import itertools
import json

import meshio
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import fes_mpi as fes
from support import toy
from support.launch import run_python
from support.project import invoke

SHARES = {"clay": 0.3, "silt": 0.3, "sand": 0.4}
X, MEAN, SD, LENGTH = np.array([0.0, 0.5, 1.0]), 2.0, 3.0, 0.8
CORRELATION = np.exp(-np.abs(X[:, None] - X) / LENGTH)
WELL, WELL_SD = 0.5, 3.0  # Of the latent field, in the last cell.
SD_PRIOR = 0.5, 7.5  # If it is sampled: uniform, from the first over the second.
CLAY, CLAY_SD, SILT, SAND, SAND_SD = -1.0, 0.5, 0.0, 1.0, 0.6
MODEL, DATA, NOISE = np.array([[1.0, 0.5, 0], [0, 1, 1]]), np.array([1.0, -0.5]), 0.7


def problem(sd=SD):
    latent = fes.GaussianField.from_kernel(X, "exponential", length=LENGTH, mean=MEAN, sd=sd)
    values = {"clay": "k_clay", "silt": SILT, "sand": "k_sand"}
    parameters = {
        "latent": latent.conditioned(X[-1:], [WELL], sd=WELL_SD),
        "k": fes.Facies("latent", proportions=SHARES, values=values),
        "k_clay": stats.norm(CLAY, CLAY_SD),
        "k_sand": fes.GaussianField.from_covariance(SAND_SD**2 * CORRELATION, mean=SAND),
    }
    if isinstance(sd, str):
        parameters[sd] = stats.uniform(*SD_PRIOR)
    noise = fes.GaussianNoise(DATA, sd=NOISE)
    return fes.Problem(parameters, lambda p: np.matvec(MODEL, p["k"]), noise, vectorized=True)


def prior_mass(types, sd, shifted):
    """The density of the well's value, times the chance of these types given it."""
    gain = CORRELATION[-1] / (1 + (WELL_SD / sd) ** 2)
    mean, cov = gain * (WELL - MEAN) / sd, CORRELATION - np.outer(gain, CORRELATION[-1])
    if shifted:
        mean, cov = 0 * mean, cov / np.sqrt(np.outer(cov.diagonal(), cov.diagonal()))
    edges = np.r_[-9, special.ndtri(np.cumsum([*SHARES.values()])[:2]), 9]
    latent = stats.multivariate_normal(mean, cov, seed=1)
    chance = latent.cdf(edges[types + 1], lower_limit=edges[types])
    return chance * stats.norm.pdf(WELL, MEAN, np.hypot(sd, WELL_SD))


def exact_moments(sds=(SD,), weights=(1,), *, shifted=False):
    """Of each cell's k and of its being clay and sand, summed over all 27 arrangements of types.

    With `shifted`, the thresholds wrongly follow the conditioned field.
    """
    masses, firsts, seconds = [], [], []
    for types in map(np.array, itertools.product(range(3), repeat=3)):
        clay, sand, prior = types == 0, types == 2, np.array([CLAY, SILT, SAND])[types]
        spread = CLAY_SD**2 * np.outer(clay, clay) + SAND_SD**2 * np.outer(sand, sand) * CORRELATION
        data = stats.multivariate_normal(
            MODEL @ prior, MODEL @ spread @ MODEL.T + NOISE**2 * np.eye(2)
        )
        update = np.linalg.solve(data.cov, MODEL @ spread).T
        first = np.r_[prior + update @ (DATA - data.mean), clay, sand]
        chance = np.dot(weights, [prior_mass(types, sd, shifted) for sd in sds])
        masses.append(chance * data.pdf(DATA))
        firsts.append(first)
        seconds.append(first**2 + np.r_[np.diag(spread - update @ MODEL @ spread), np.zeros(6)])
    first, second = (np.average(each, axis=0, weights=masses) for each in (firsts, seconds))
    return first, second - first**2


@pytest.mark.slow
@pytest.mark.parametrize("method", ["fes", "fes-joint", "pcn", "hybrid", "informed"])
def test_the_exact_posterior(tmp_path, method):
    options = {} if method == "informed" else {"warmup": 200, "modes": 1}
    options |= {"walkers": 32, "iterations": 400 if method == "informed" else 1200}
    run = fes.sample(problem(), tmp_path, method=method, seed=701, progress=False, **options)
    assert toy.worst_error(joined(run), *exact_moments()) < toy.LIMIT
    assert toy.worst_error(joined(run), *exact_moments(shifted=True)) > toy.LIMIT


@pytest.mark.slow
@pytest.mark.parametrize("method", ["fes", "informed"])
def test_the_exact_posterior_with_a_sampled_sd(tmp_path, method):
    """Moving the sd at a fixed latent field moves the thresholds, and so changes the types."""
    options = {"walkers": 24, "modes": 1, "warmup": 100, "iterations": 760, "seed": 701}
    if method == "informed":
        options |= {"method": method, "warmup": None, "iterations": 200}
    draws = joined(toy.sample(tmp_path, problem("sd"), **options))
    nodes, weights = np.polynomial.legendre.leggauss(8)
    sds = stats.uniform(*SD_PRIOR).ppf((nodes + 1) / 2)
    assert toy.worst_error(draws, *exact_moments(sds, weights)) < toy.LIMIT
    assert toy.worst_error(draws, *exact_moments(shifted=True)) > toy.LIMIT


def joined(run):
    return np.dstack([run.draws("k"), run.facies("k") == 0, run.facies("k") == 2])


def on_grid(shape=(5, 4), shares=SHARES):
    """Clay and silt have one value, so only the stored types tell them apart."""
    parameters = {
        "u": fes.GaussianField.on_grid(shape, "matern", length=0.4),
        "a": stats.norm(2),
        "k": fes.Facies("u", proportions=shares, values={"clay": 0, "silt": 0, "sand": "a"}),
    }
    return fes.Problem(parameters, lambda p: p["k"].ravel()[:2], fes.GaussianNoise([2, 0], sd=1))


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return toy.sample(tmp_path_factory.mktemp("facies") / "out", on_grid(), field_thin=3)


def test_the_types_are_kept_with_the_field(run):
    assert_array_equal(run.facies("k"), np.digitize(run.draws("u"), special.ndtri([0.3, 0.6])))
    assert_array_equal(run.draws("k"), (run.facies("k") == 2) * run.draws("a")[::3, :, None, None])
    with pytest.raises(fes.InputError, match="no facies 'u'"):
        run.facies("u")


def test_the_summary_has_probabilities_and_shares(run):
    silt, summary = run.facies("k") == 1, run.summary()
    found, shares = json.loads(json.dumps(summary.to_dict()))["facies"]["k"], silt.mean((2, 3))
    assert list(found) == list(SHARES)
    assert_allclose(found["silt"].pop("probability"), silt.mean(axis=(0, 1)))
    wanted = {"share": shares.mean(), "share_sd": shares.std(ddof=1), "proportion": 0.3}
    assert found["silt"] == pytest.approx(wanted)
    assert f"silt {shares.mean():.1%}" in " ".join(str(summary).split())


def test_the_picture_maps_each_types_probability(run):
    figures = run.plot("k")
    assert "field-u" not in figures
    for number, axes in enumerate(figures["facies-k"].axes):
        assert axes.get_title() == list(SHARES)[number]
        assert_allclose(axes.collections[0].get_array().T, (run.facies("k") == number).mean((0, 1)))


@pytest.mark.parametrize(("shape", "panels"), [(9, 1), ((3, 3, 3), 9)])
def test_lines_and_volumes_have_a_picture_too(tmp_path, shape, panels):
    assert len(toy.sample(tmp_path, on_grid(shape)).plot("k")["facies-k"].axes) == panels


def test_the_exports(run, tmp_path):
    types, k = run.facies("k"), run.draws("k")
    for name, *options in (["k.vtu", "--field=k"], ["u.vtu"], ["k.csv"], ["k.nc"]):
        assert invoke("export", run.path, tmp_path / name, *options).exit_code == 0
    for name in ("k.vtu", "u.vtu"):
        cells = meshio.read(tmp_path / name).cell_data
        assert_allclose(cells["k_probability_silt"][0], (types == 1).mean(axis=(0, 1)).ravel())
        assert_allclose(cells["k_mean"][0], k.mean(axis=(0, 1)).ravel(), atol=1e-12)
    with (tmp_path / "k.csv").open(encoding="utf-8-sig") as file:
        assert_array_equal(
            [float(row["k[0,0]"]) for row in csv.DictReader(file)], k[..., 0, 0].flat
        )
    data = run.to_arviz()
    assert_array_equal(data.posterior_fields["k_type"], types.swapaxes(0, 1))
    assert_array_equal(data.posterior_fields["k"], k.swapaxes(0, 1))
    assert list(data.constant_data["k_type_names"].values) == list(SHARES)


def test_predict_gives_the_solver_the_facies(run, tmp_path):
    def forward(p):
        return {"error": np.abs(p["k"] - p["a"] * (p["u"] > special.ndtri(0.6))).max()}

    found = fes.predict(run, forward, tmp_path / "p", draws=10, progress=False)
    assert_array_equal(found.forecast("error"), np.zeros(10))


@pytest.mark.slow
def test_the_same_chain_resumed_on_two_ranks(run, tmp_path):
    toy.sample(tmp_path, on_grid(), field_thin=3, iterations=10)
    code = (
        f"import runpy; from support import toy; made = runpy.run_path({__file__!r})['on_grid'](); "
        f"toy.sample({str(tmp_path)!r}, made, field_thin=3)"
    )
    run_python(2, "-c", code)
    assert toy.digest(fes.open_run(tmp_path)) == toy.digest(run)
    for changed in (SHARES | {"clay": 0.2, "silt": 0.4}, dict(reversed(SHARES.items()))):
        with pytest.raises(fes.InputError, match="prior of k"):
            toy.sample(tmp_path, on_grid(shares=changed), field_thin=3, iterations=40)
