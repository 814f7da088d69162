"""`Problem`, `sample`, `Run` and the errors, as the first release documents them.

This folder is frozen: a change that fails here breaks a user's program. Later releases may add
names, arguments and keys, and test those elsewhere.
"""

import json
import signal

import h5py
import numpy as np
import pytest
from scipy import stats

import fes_mpi as fes

DATA = np.array([1.5, 1.0, 0.5])
SMALL = {"walkers": 8, "modes": 2, "warmup": 20, "iterations": 12, "seed": 1, "progress": False}


def priors():
    field = fes.GaussianField.from_kernel(np.linspace(0, 1, 5), "matern", length=0.5, mean=1.0)
    return {"u": field, "c": stats.uniform(0.5, 1)}


def solve(p):
    return np.asarray(p["c"])[..., None] * p["u"][..., ::2]


def misfit(predictions, parameters):
    return stats.norm.logpdf(predictions, DATA, 0.5).sum(axis=-1)


def problem(forward=solve):
    return fes.Problem(priors(), forward, fes.GaussianNoise(DATA, sd=0.5))


def sample(folder, forward=solve, **options):
    return fes.sample(problem(forward), folder, **(SMALL | options))


def test_a_run_and_its_members(tmp_path):
    sampled = sample(tmp_path, thin=2, field_thin=3, writer="serial")
    run = fes.open_run(path=str(tmp_path))
    assert isinstance(sampled, fes.Run)
    assert isinstance(run, fes.Run)
    assert (run.finished, run.iterations, run.modes, run.writer) == (True, 12, 2, "serial")
    assert (sorted(run.names), run.path, run.failures) == (["c", "u"], tmp_path, {})
    fixed = {"method": "fes", "walkers": 8, "modes": 2, "thin": 2, "field_thin": 3, "seed": 1}
    assert (fixed | {"warmup": 20, "order": "groups"}).items() <= run.settings.items()
    assert run.solver_calls - run.warmup_calls == 2 * 8 * 12
    assert 0 < run.omega <= 1
    assert 0 < run.acceptance["stretch"] < 1
    assert 0 < run.acceptance["pcn"] <= 1

    c, u = run.draws("c"), run.draws(name="u")
    assert (c.shape, u.shape, run.coefficients("u").shape) == ((6, 8), (2, 8, 5), (6, 8, 5))
    np.testing.assert_allclose(run.predictions()[::3], solve({"c": c[::3], "u": u}))
    np.testing.assert_allclose(run.log_likelihood(), misfit(run.predictions(), None))
    rows = {"start": 1, "stop": 4}
    np.testing.assert_array_equal(run.draws("c", **rows), c[1:4])
    np.testing.assert_array_equal(run.coefficients("u", **rows), run.coefficients("u")[1:4])
    np.testing.assert_array_equal(run.log_likelihood(**rows), run.log_likelihood()[1:4])
    np.testing.assert_array_equal(run.predictions(**rows), run.predictions()[1:4])


def test_the_files_of_a_run(tmp_path):
    run = sample(tmp_path)
    with h5py.File(tmp_path / "chain.h5", locking=False) as chain:
        np.testing.assert_array_equal(chain["parameters/c"], run.draws("c"))
        np.testing.assert_array_equal(chain["parameters/u"], run.draws("u"))
        np.testing.assert_array_equal(chain["coefficients/u"], run.coefficients("u"))
        np.testing.assert_array_equal(chain["log_likelihood"], run.log_likelihood())
        np.testing.assert_array_equal(chain["predictions"], run.predictions())
        assert chain["segments"][-1, 0] == 12
        assert chain.attrs["format_version"] >= 1
        assert chain.attrs["writer"] == run.writer
        for name in ("settings", "versions", "fingerprint", "progress"):
            assert json.loads(chain.attrs[name])
    assert (tmp_path / "setup.h5").is_file()
    assert (tmp_path / "segments" / "000000.h5").is_file()


def test_the_forms_of_a_problem_give_one_chain(tmp_path):
    noise = fes.GaussianNoise(DATA, 0.5)
    forms = [
        fes.Problem(parameters=priors(), forward=solve, likelihood=noise, vectorized=True),
        fes.Problem(priors(), solve, misfit),
        fes.Problem(priors(), solve, misfit, vectorized=True),
        fes.Problem(priors(), log_likelihood=lambda p: misfit(solve(p), p)),
        fes.Problem(priors(), log_likelihood=lambda p: misfit(solve(p), p), vectorized=True),
    ]
    expected = sample(tmp_path / "plain").draws("c")
    for number, form in enumerate(forms):
        run = fes.sample(problem=form, output=tmp_path / str(number), **SMALL)
        np.testing.assert_allclose(run.draws("c"), expected)
    with pytest.raises(fes.InputError):
        run.predictions()


@pytest.mark.parametrize(
    ("method", "calls"), [("fes", 2), ("informed", 2), ("fes-joint", 1), ("hybrid", 1), ("pcn", 1)]
)
def test_each_method_makes_its_calls(tmp_path, method, calls):
    run = sample(tmp_path, method=method)
    assert run.settings["method"] == method
    assert run.solver_calls - run.warmup_calls == calls * 8 * 12
    assert max(run.acceptance.values()) > 0


def test_fixed_steps(tmp_path):
    run = sample(tmp_path, method="pcn", omega=0.25, walk_covariance=[[1e-12]])
    assert run.omega == 0.25
    assert np.ptp(run.draws("c"), axis=0).max() < 1e-4


def test_sequential_order_and_automatic_modes(tmp_path):
    run = sample(tmp_path, order="sequential", modes="auto", walkers=14, warmup=100)
    assert (run.settings["order"], run.settings["modes"]) == ("sequential", "auto")
    assert 0 <= run.modes <= 5


def test_a_budget_for_warm_up(tmp_path):
    run = sample(tmp_path, method="informed", warmup=None, warmup_calls=500)
    assert 0 < run.warmup_calls <= 500


@pytest.mark.parametrize(
    "ball", [fes.Ball({"c": 0.7}, 1e-6), fes.Ball(center={"c": 0.7}, radius=1e-6)]
)
def test_a_start_in_a_ball(tmp_path, ball):
    run = sample(tmp_path, start=ball, warmup=0, iterations=1)
    np.testing.assert_allclose(run.draws("c"), 0.7, atol=1e-4)
    assert (fes.Ball({"c": 0.7}).center, fes.Ball({"c": 0.7}).radius) == ({"c": 0.7}, 0.01)


def test_a_start_from_given_walkers(tmp_path):
    earlier = sample(tmp_path / "earlier")
    start = {name: earlier.draws(name)[-1] for name in earlier.names}
    seen = []
    sample(tmp_path / "later", lambda p: seen.append(p["c"]) or solve(p), start=start)
    np.testing.assert_allclose(seen[:8], start["c"])


def test_the_defaults(tmp_path):
    run = fes.sample(problem(), tmp_path, warmup=0, iterations=1)
    defaults = {"method": "fes", "walkers": 100, "modes": 5, "thin": 1, "field_thin": 1}
    assert defaults.items() <= run.settings.items()
    again = fes.sample(problem(), tmp_path, warmup=0, iterations=2)
    assert (again.iterations, again.settings["seed"]) == (2, run.settings["seed"])


def test_a_target_ess_ends_the_run(tmp_path):
    easy = fes.Problem({"a": stats.norm()}, lambda p: [p["a"]], fes.GaussianNoise([0.0], sd=1))
    run = fes.sample(easy, tmp_path, **(SMALL | {"iterations": 100_000}), target_ess=100)
    assert run.finished
    assert run.iterations < 100_000
    assert run.summary().scalars["a"].ess >= 100


def test_options_that_leave_the_chain_alone(tmp_path, capfd):
    from mpi4py import MPI

    expected = sample(tmp_path / "plain").draws("c")
    assert capfd.readouterr() == ("", "")
    options = {"checkpoint_every": 1e-3, "wall_time": "2-12", "comm": MPI.COMM_SELF}
    options |= {"ranks_per_solver": 1, "writer": "auto", "blas_threads": 1, "progress": True}
    np.testing.assert_array_equal(sample(tmp_path / "other", **options).draws("c"), expected)
    printed = capfd.readouterr()
    assert printed.err
    assert not printed.out


def test_a_stopped_run_resumes_and_extends(tmp_path):
    calls = []

    def interrupting(p):
        calls.append(p)
        if len(calls) == 100:
            signal.raise_signal(signal.SIGUSR1)
        return solve(p)

    assert not sample(tmp_path / "parts", interrupting).finished
    assert not sample(tmp_path / "parts", wall_time=1e-3).finished
    assert sample(tmp_path / "parts").finished
    extended = sample(tmp_path / "parts", iterations=20)
    whole = sample(tmp_path / "whole", iterations=20)
    np.testing.assert_array_equal(extended.draws("u"), whole.draws("u"))
    with pytest.raises(fes.InputError, match="walkers"):
        sample(tmp_path / "parts", walkers=10)


def test_a_stop_file(tmp_path):
    run = sample(tmp_path, lambda p: (tmp_path / "STOP").touch() or solve(p), iterations=10**5)
    assert not run.finished


def test_a_callable_object_is_set_up_and_closed(tmp_path):
    events = []

    class Solver:
        def setup(self, context):
            events.append((context.worker, context.workers, context.comm.Get_size()))

        def __call__(self, p):
            return solve(p)

        def close(self):
            events.append("closed")

    sample(tmp_path, Solver())
    assert events == [(0, 1, 1), "closed"]


def test_failures_are_counted_by_cause(tmp_path):
    def fragile(p):
        if p["c"] > 1.3:
            raise fes.SolverError("too fast")
        if p["c"] < 0.7:
            raise fes.SolverError(message="too slow", cause="slow")
        return solve(p) if p["u"][0] < 2 else np.full(3, np.nan)

    run = sample(tmp_path, fragile)
    assert set(run.failures) == {"raised", "slow", "non-finite"}
    assert 0.7 <= run.draws("c").min() < run.draws("c").max() <= 1.3


def test_the_errors(tmp_path):
    assert issubclass(fes.InputError, ValueError)
    assert issubclass(fes.RunError, RuntimeError)
    for error in (fes.InputError, fes.RunError, fes.SolverError):
        assert issubclass(error, fes.FesError)
    with pytest.raises(fes.InputError, match="walkers"):
        sample(tmp_path / "few", walkers=2)

    def broken(p):
        raise fes.SolverError("no licence")

    with pytest.raises(fes.RunError, match="no licence"):
        sample(tmp_path / "broken", broken)
