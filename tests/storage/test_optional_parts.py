"""Runs with the optional parts of format 2 must open and resume in every later version.

As a script, this stores those that a folder lacks. It made format-2-optional/.
"""

import json
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import fes_mpi as fes
from support.stored_runs import DATA, contents, hashes, solve

STORED = Path(__file__).with_name("format-2-optional")
COMMON = {"walkers": 12, "modes": 2, "seed": 1, "progress": False}
#: The options of each run, and those that it was stopped by.
RUNS = {
    "hierarchical": ({"method": "informed"}, {"iterations": 4}),
    "coarse": ({"warmup": 40}, {"iterations": 4}),
    "approximate": ({"method": "informed"}, {"iterations": 4, "max_calls": 60}),
    "realisations": ({"method": "informed"}, {"iterations": 4, "max_calls": 150}),
    "funnel": ({"method": "informed"}, {"iterations": 4}),
    "dragged": ({"method": "informed"}, {"iterations": 4}),
    "journeys": ({"method": "informed"}, {"iterations": 4}),
}


def problem(name):
    points, priors = np.linspace(0, 1, 5), {"c": stats.uniform(0.5, 1)}
    options = {"length": "c" if name == "dragged" else 0.5}
    options = {"length": "c", "sd": "s", "mean": "s"} if name == "hierarchical" else options
    priors["u"] = fes.GaussianField.from_kernel(points, "matern", **options)
    if name == "hierarchical":
        priors["u"], priors["s"] = priors["u"].conditioned(0.25, 1.2), stats.lognorm(0.3)
        priors["rock"] = fes.Facies("u", proportions={"clay": 0.4, "sand": 0.6})
    if name in ("funnel", "dragged"):
        priors["noise"] = stats.lognorm(0.5, scale=0.05)
        return fes.Problem(priors, lambda p: p["u"][::2], fes.GaussianNoise(DATA, sd="noise"))
    if name == "realisations":
        noise = fes.GaussianNoise(DATA, sd=0.3)
        return fes.Problem(priors, unpredictable, noise, forecasts=["wild"])
    if name == "journeys":
        noise = fes.GaussianNoise(DATA, sd=0.3)
        return fes.Problem(priors, rippled, noise, coarse=lambda p: rippled(p) + 1)
    coarse = {"coarse": lambda p: 1.02 * p["u"][::2]} if name == "coarse" else {}
    return fes.Problem(priors, lambda p: p["u"][::2], fes.GaussianNoise(DATA, sd=0.3), **coarse)


def unpredictable(p):
    return np.append(p["u"][::2], np.sin(1e3 * p["c"]))


def rippled(p):
    return solve("informed-corrected", p["c"], p["u"])


def facts(run):
    summary = run.summary()
    counts = {"solver_calls": run.solver_calls, "coarse_calls": run.coarse_calls}
    return {"sha256": hashes(run), "approximate": summary.verdict.status == "approximate", **counts}


@pytest.mark.parametrize("name", RUNS)
def test_it_opens_whole(name):
    expected = json.loads((STORED / "expected.json").read_text())
    assert facts(fes.open_run(STORED / name)) == expected[name]


def test_the_runs_hold_what_they_are_named_for():
    runs = {name: fes.open_run(STORED / name) for name in RUNS}
    assert "surrogate_guide_rows" in runs["hierarchical"].stored.tuning()
    assert "facies/rock" in runs["hierarchical"].stored.keys
    assert runs["coarse"].coarse_calls and runs["approximate"].approximation
    assert runs["realisations"].approximation.source == "realisations"
    assert "archive_calls_z" in runs["realisations"].stored.tuning(archive=True)
    assert "surrogate_funnel_parts" in runs["funnel"].stored.tuning()
    assert "surrogate_guide_kinds" in runs["dragged"].stored.tuning()
    assert runs["journeys"].stored.tuning()["coarse_corrected"]


@pytest.mark.parametrize("name", RUNS)
def test_it_resumes(name, tmp_path):
    folder = shutil.copytree(STORED / name, tmp_path / name)
    before = contents(fes.open_run(folder))
    run = fes.sample(problem(name), folder, iterations=8, **COMMON, **RUNS[name][0])
    assert (run.finished, run.iterations, run.approximation) == (True, 8, None)
    if name not in ("approximate", "realisations"):
        for key, rows in contents(run).items():
            np.testing.assert_array_equal(rows[:4], before[key])


def test_calls_that_were_stored_as_residuals_become_raw_ones(tmp_path):
    folder = shutil.copytree(STORED / "approximate", tmp_path / "run")
    old = fes.open_run(folder).stored.tuning(archive=True)
    count = sum(len(rows) for name, rows in old.items() if name.startswith("archive_"))
    fes.sample(problem("approximate"), folder, max_calls=130, **COMMON, method="informed")
    new = fes.open_run(folder).stored.tuning(archive=True)
    z, predictions = (new[f"archive_calls_{name}"][:count] for name in ("z", "predictions"))
    space = problem("approximate").space
    space = space.with_arrays({"u": fes.open_run(folder).stored.field_arrays("u")})
    assert len(new["archive_calls_z"]) > count > 50
    # The missing datum had no residual, so its prediction is unknown.
    expected = np.where(np.isnan(DATA), np.nan, space.values_of("u", z.astype(float))[:, ::2])
    np.testing.assert_allclose(predictions, expected, atol=1e-5)


if __name__ == "__main__":
    target = Path(sys.argv[1])
    found = json.loads((target / "expected.json").read_text()) if target.exists() else {}
    target.mkdir(exist_ok=True)
    for name, (options, limits) in RUNS.items():
        if name in found:
            continue
        found[name] = facts(fes.sample(problem(name), target / name, **COMMON, **options, **limits))
        shutil.rmtree(target / name / ".claim")
    (target / "expected.json").write_text(json.dumps(found, indent=2) + "\n")
