"""The export's pointwise log-likelihood is normalised, and serves `arviz.loo`."""

import arviz
import numpy as np
import pytest
from scipy import stats

import fes_mpi as fes
from fes_mpi.analysis.export import export_netcdf
from support.evidence import models, sample
from support.toy import LIMIT

DATA = np.where(np.arange(12) == 4, np.nan, models.DATA)
PRESENT = np.flatnonzero(~np.isnan(DATA))
DESIGN = np.column_stack([np.ones(12), models.TIMES])
WEIGHTS = np.linspace(0.5, 2, 12)
GROUPS = np.repeat(["a", "b"], 6)
LEVELS = {"a": "s", "b": 0.3}


def line(noise, **scalars):
    priors = {"x": stats.norm(), "y": stats.norm(), **scalars}
    problem = fes.Problem(
        priors, lambda p: np.column_stack([p["x"], p["y"]]) @ DESIGN.T, noise, vectorized=True
    )
    return models.Model(problem, np.nan)


@pytest.mark.parametrize(
    ("noise", "law", "scale"),
    [
        (fes.GaussianNoise(DATA, 0.3, weights=WEIGHTS), stats.norm, lambda s: 0.3 / WEIGHTS),
        (fes.GaussianNoise(DATA, "s"), stats.norm, lambda s: s),
        (fes.StudentTNoise(DATA, "s", dof=3, weights=WEIGHTS), stats.t(3), lambda s: s / WEIGHTS),
        (
            fes.StudentTNoise(DATA, LEVELS, dof=5, groups=GROUPS),
            stats.t(5),
            lambda s: np.where(GROUPS == "a", s, 0.3),
        ),
    ],
)
def test_each_term_is_a_density_and_they_add_up(noise, law, scale, tmp_path):
    model = line(noise, s=stats.uniform(0.1, 1))
    run = sample(model, tmp_path, method="pcn", warmup=2, iterations=5)
    terms = run.to_arviz().log_likelihood["data"].transpose("draw", "chain", "observation")
    scales = scale(run.draws("s")[..., np.newaxis])
    expected = law.logpdf((DATA - run.predictions()) / scales) - np.log(scales)
    np.testing.assert_array_equal(terms["observation"], PRESENT)
    np.testing.assert_allclose(terms, expected[..., PRESENT])
    np.testing.assert_allclose(terms.sum("observation"), run.log_likelihood())


@pytest.mark.parametrize("correlated", [False, True])
def test_loo_matches_exact_leave_one_out(correlated, tmp_path):
    names = [f"well {number}" for number in range(12)]
    covariance = 0.3**2 * (models.COVARIANCE if correlated else np.eye(12)) + 0.04 * np.eye(12)
    size = {"covariance": covariance} if correlated else {"sd": np.sqrt(covariance.diagonal())}
    run = sample(line(fes.GaussianNoise(DATA, names=names, **size)), tmp_path / "run")
    exported = arviz.from_netcdf(export_netcdf(run.stored, tmp_path / "run.nc"))
    found = arviz.loo(exported, pointwise=True)

    data, joint = DATA[PRESENT], (DESIGN @ DESIGN.T + covariance)[np.ix_(PRESENT, PRESENT)]
    all_of_them, exact = stats.multivariate_normal(cov=joint).logpdf(data), []
    for others in ~np.eye(len(data), dtype=bool):
        rest = stats.multivariate_normal(cov=joint[np.ix_(others, others)])
        exact.append(all_of_them - rest.logpdf(data[others]))

    terms = exported.log_likelihood["data"].values
    weights = np.exp(-terms).mean(axis=1)
    errors = weights.std(axis=0, ddof=1) / weights.mean(axis=0) / np.sqrt(len(weights))
    assert found.loo_i["observation"].values.tolist() == [names[each] for each in PRESENT]
    assert np.abs((found.loo_i.values - exact) / errors).max() < LIMIT
    # The negative control: predicting each datum with its own help.
    assert np.abs((np.log(np.exp(terms).mean(axis=(0, 1))) - exact) / errors).max() > LIMIT


@pytest.mark.parametrize("names", [None, list("abcdefghijkl")])
def test_loo_pit_has_a_value_for_each_datum_that_counts(names, tmp_path):
    data, limits = DATA + 50 * (np.arange(12) == 9), ["none"] * 9 + ["upper", "lower", "none"]
    weights, used = np.arange(12) != 7, [0, 1, 2, 3, 5, 6, 8, 9, 10, 11]
    noise = fes.GaussianNoise(data, 0.3, names=names, weights=weights, limits=limits)
    run = sample(line(noise), tmp_path, method="pcn", warmup=20, iterations=50)
    exported = run.to_arviz()
    option = "y" if arviz.__version__.startswith("0.") else "var_names"
    found = arviz.loo_pit(exported, **{option: "data"})
    values = np.asarray(found if option == "y" else found["data"])
    assert values.shape == (10,)
    assert ((values >= 0) & (values <= 1 + 1e-9)).all()
    assert values[7] == pytest.approx(1)  # The limit is above every prediction.
    np.testing.assert_array_equal(exported["observed_data"]["data"], data[used])
    assert exported["predictions"].sizes["observation"] == 12


def test_a_likelihood_of_your_own_has_no_terms(tmp_path):
    problem = fes.Problem({"x": stats.norm()}, log_likelihood=lambda p: -(p["x"] ** 2))
    run = sample(models.Model(problem, np.nan), tmp_path, method="pcn", warmup=2, iterations=5)
    assert "log_likelihood" not in run.to_arviz()
