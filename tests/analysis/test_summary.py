import json

import numpy as np
import pytest
from click.testing import CliRunner
from scipy import stats

import fes_mpi as fes
from fes_mpi.analysis import streaming
from fes_mpi.analysis.summary import smallest_ess
from fes_mpi.cli import main
from fes_mpi.storage.reader import Series
from support.launch import run_python
from support.small_runs import (
    ODD_RUNS,
    line_field,
    observed_line,
    odd_run,
    one_scalar,
    sample,
    without_data,
)

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("summary") / "run"
    return sample(observed_line(), folder, walkers=24, warmup=300, iterations=3000, thin=2)


def words(summary):
    return " ".join(str(summary).split())


def strict_json(folder):
    result = CliRunner().invoke(main, ["summary", str(folder), "--json"], catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return json.loads(result.stdout, parse_constant=lambda word: pytest.fail(f"{word} in JSON"))


def test_numbers_are_those_of_the_draws(run):
    summary = run.summary()
    a, mode = summary.scalars["a"], summary.coefficients["u"][3]
    assert a.mean == pytest.approx(run.draws("a").mean())
    assert a.quantiles[0.95] == np.quantile(run.draws("a"), 0.95)
    assert mode.sd == pytest.approx(run.coefficients("u")[..., 3].std(ddof=1))
    assert summary.log_likelihood.mean == pytest.approx(run.log_likelihood().mean())
    np.testing.assert_allclose(summary.fields["u"].mean, run.draws("u").mean(axis=(0, 1)))
    np.testing.assert_allclose(summary.fields["u"].sd, run.draws("u").std(axis=(0, 1), ddof=1))
    # A draw is two iterations of two solver calls each.
    assert a.iat_calls == pytest.approx(4 * a.iat_draws)
    assert a.ess_per_call == pytest.approx(a.ess / run.solver_calls)
    assert sum(summary.time_shares.values()) == pytest.approx(1)
    assert smallest_ess(run.stored) == min(found.ess for found in summary.estimates.values())


def test_text_and_json_of_a_good_run(run):
    text, found = words(run.summary()), strict_json(run.path)
    assert found == run.summary().to_dict()
    assert found["verdict"]["status"] == "ok"
    assert found["missing_observations"] == [1]
    assert set(found["acceptance"]) == {"stretch", "pcn"}
    assert len(found["coefficients"]["u"]) == len(found["fields"]["u"]["sd"]) == 12
    assert f"Writer {run.writer}" in text
    assert "1 missing and left out of the likelihood (number 2)" in text
    assert "Verdict OK." in text
    assert "restricted" not in text


def test_a_long_run_is_read_a_bounded_piece_at_a_time(run, monkeypatch):
    read, shapes = Series.read, []

    def recording(series, *arguments):
        values = read(series, *arguments)
        shapes.append(values.shape)
        return values

    monkeypatch.setattr(Series, "read", recording)
    expected = str(run.summary())
    values = sum(np.prod(run.stored.series(key).shape) for key in run.stored.keys)
    assert sum(map(np.prod, shapes)) <= 2 * values
    monkeypatch.setattr(streaming, "CHUNK_VALUES", 50_000)
    shapes.clear()
    assert str(run.summary()) == expected
    assert max(map(np.prod, shapes)) <= 50_000


@pytest.mark.slow
def test_monte_carlo_error_is_calibrated_on_repeated_runs(tmp_path):
    problem, repeats = one_scalar(lambda x: -0.5 * (x - 2) ** 2), 40
    found = [
        sample(problem, tmp_path / str(seed), walkers=6, iterations=1500, seed=seed).summary()
        for seed in range(repeats)
    ]
    assert {summary.verdict.status for summary in found} <= {"ok", "too short"}
    x = [summary.scalars["x"] for summary in found if summary.scalars["x"].reliable]
    assert len(x) > repeats / 2
    tolerance = 4 / np.sqrt(2 * len(x))
    assert abs(np.sqrt(np.mean([((e.mean - 1) / e.mcse) ** 2 for e in x])) - 1) < tolerance
    # The negative control: an error that ignores the autocorrelation.
    assert np.sqrt(np.mean([(e.mean - 1) ** 2 * 9000 / e.sd**2 for e in x])) > 1 + tolerance


def test_a_short_run_prints_no_confident_number(tmp_path):
    run = sample(observed_line(), tmp_path / "run", warmup=200)
    found = strict_json(run.path)
    assert found["verdict"]["status"] == "too short"
    assert [found["scalars"]["a"][key] for key in ("mcse", "ess", "iat_calls")] == [None] * 3
    assert found["scalars"]["a"]["iat_calls_at_least"] > 2
    assert "--iterations" in words(run.summary())
    assert smallest_ess(run.stored) == 0


def test_modes_that_no_walker_crosses(tmp_path):
    problem = one_scalar(lambda x: -0.5 * ((np.abs(x) - 1) / 0.01) ** 2)
    start = {"x": np.repeat([-1.0, 1.0], 6) + np.linspace(-0.01, 0.01, 12)}
    run = sample(problem, tmp_path / "run", start=start, iterations=5000, thin=5)
    summary = run.summary()
    assert summary.verdict.status == "not converged"
    assert "Parts of the ensemble disagree on x" in words(summary)
    assert smallest_ess(run.stored) == 0


def test_a_stuck_walker_is_named(tmp_path):
    problem = one_scalar(lambda x: np.where(x == 0, 1000, -0.5 * (x - 1) ** 2))
    start = {"x": np.arange(-3, 9) / 4}
    summary = sample(problem, tmp_path / "run", start=start, iterations=200).summary()
    assert smallest_ess(fes.open_run(tmp_path / "run").stored) == 0
    assert summary.stuck_walkers == [3]
    assert "1 of 12 walkers are stuck (3," in words(summary)


def test_a_run_that_is_still_spreading_out(tmp_path):
    problem = without_data(**{name: stats.norm() for name in "abcd"})
    start = fes.Ball(dict.fromkeys("abcd", 0.0), radius=1e-4)
    summary = sample(
        problem, tmp_path / "run", start=start, walkers=60, warmup=0, iterations=150
    ).summary()
    assert summary.verdict.status == "not converged"
    assert "still drifting" in words(summary)


def test_failures_and_notes_are_shown(tmp_path):
    def forward(p):
        if p["a"] > 0.5:
            raise fes.SolverError(cause="diverged")
        return [p["a"]]

    problem = fes.Problem({"a": stats.norm()}, forward, fes.GaussianNoise([0.0], sd=1))
    with pytest.warns(UserWarning, match="few"):
        run = sample(problem, tmp_path / "run", walkers=3)
    text = words(run.summary())
    assert f"diverged {run.failures['diverged']}" in text
    assert "restricted to where the solver works" in text
    assert "3 walkers are few" in text


def test_a_constant_log_likelihood_is_no_fault(tmp_path):
    run = sample(without_data(u=line_field()), tmp_path / "run", modes=0, omega=1, iterations=200)
    assert run.summary().verdict.status == "ok"
    assert "show the prior and no data" in words(run.summary())
    assert smallest_ess(run.stored) > 1000


@pytest.mark.parametrize("kind", ODD_RUNS)
def test_odd_runs(tmp_path, kind):
    run = odd_run(kind, tmp_path / "run")
    found = strict_json(run.path)
    assert found["verdict"]["status"] != "ok"
    assert [*found["scalars"], *found["fields"]] == run.names
    assert "nan" not in words(run.summary()).split()


@pytest.mark.parametrize("options", [{"iterations": 0}, {"iterations": 3, "thin": 10}])
@pytest.mark.filterwarnings("ignore:With thin")
def test_a_run_without_draws(tmp_path, options):
    run = sample(observed_line(), tmp_path / "run", **options)
    assert strict_json(run.path)["verdict"]["status"] == "no draws"
    assert "no draws yet" in words(run.summary())
    assert smallest_ess(run.stored) == 0
    assert list(run.plot()) == ["prior-predictive", "warmup"]
    result = CliRunner().invoke(main, ["export", str(run.path), str(tmp_path / "a.nc")])
    assert (result.exit_code, "no draws yet" in result.output) == (1, True)


def test_a_live_run_at_every_stage(tmp_path):
    seen = []

    def log_likelihood(x):
        summary = fes.open_run(tmp_path / "run").summary()
        seen.append((summary.run.draws, json.dumps(summary.to_dict(), allow_nan=False)))
        assert "unfinished" in str(summary)
        return -(x**2)

    sample(one_scalar(log_likelihood), tmp_path / "run", warmup=3, iterations=8, checkpoint_every=0)
    draws = [count for count, _ in seen]
    assert draws == sorted(draws)
    assert draws[0] == 0 < draws[-1]


def test_a_damaged_last_segment_is_noted(tmp_path):
    for iterations in (20, 40):
        run = sample(observed_line(), tmp_path / "run", iterations=iterations)
    max((run.path / "segments").glob("*.h5")).write_bytes(b"cut short")
    found = strict_json(run.path)
    assert found["run"]["draws"] < 40
    assert "falling back" in found["notes"][-1]


@pytest.mark.slow
def test_the_commands_do_not_start_mpi(tmp_path):
    run = sample(one_scalar(lambda x: -(x**2)), tmp_path / "run")
    script = """
import sys
from fes_mpi.cli import main
for command in (["summary", "run"], ["plot", "run"], ["export", "run", "run.nc"]):
    main(command, standalone_mode=False)
mpi = sys.modules.get("mpi4py.MPI")
print("MPI started:", bool(mpi and mpi.Is_initialized()))
"""
    output = run_python(0, "-c", script, cwd=run.path.parent).stdout
    assert "Verdict" in output
    assert output.endswith("MPI started: False\n")
