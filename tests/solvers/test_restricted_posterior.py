"""A solver that fails in a known region gives the exact posterior on the rest."""

import numpy as np
import pytest
from scipy import stats

import fes_mpi as fes
from fes_mpi.analysis.autocorrelation import standard_error
from fes_mpi.solvers import CommandSolver, retrying

# Standard normal a and b are each observed as 0 with sd 1, so their posterior sd is sqrt(1/2).
SD = np.sqrt(0.5)
CRASH_ABOVE_A, NAN_BELOW_B, HANG_BETWEEN_B = 0.5, -0.3, (0.5, 0.51)
SOLVER = f"""BEGIN {{
    getline a < "a.txt"; getline b < "b.txt"
    if (a + 0 > {CRASH_ABOVE_A}) exit 1
    if (b + 0 > {HANG_BETWEEN_B[0]} && b + 0 < {HANG_BETWEEN_B[1]}) system("sleep 300")
    print a, (b + 0 < {NAN_BELOW_B} ? "NaN" : b) > "output.txt"
}}"""


def problem(solver):
    return fes.Problem(
        {"a": stats.norm(), "b": stats.norm()},
        forward=solver,
        likelihood=fes.GaussianNoise([0.0, 0.0], sd=1.0),
    )


def moment(power, *intervals):
    """A moment of the unrestricted posterior, restricted to some intervals."""

    def integral(power):
        normal = stats.norm(0, SD)
        return sum(normal.expect(lambda x: x**power, lb=lb, ub=ub) for lb, ub in intervals)

    return integral(power) / integral(0)


def errors_off(draws, power, *intervals):
    return abs(np.mean(draws**power) - moment(power, *intervals)) / standard_error(draws**power)


@pytest.mark.slow
def test_crashes_hangs_and_nans_restrict_the_posterior(tmp_path, monkeypatch):
    # No stop will come.
    monkeypatch.setattr(retrying, "stop_signal_lag", lambda error, duration: 0.0)
    solver = CommandSolver(["awk", SOLVER], timeout=0.3)
    options = {"walkers": 10, "warmup": 50, "iterations": 500, "seed": 1, "progress": False}
    run = fes.sample(problem(solver), tmp_path / "out", **options)
    a, b = run.draws("a"), run.draws("b")
    low, high = HANG_BETWEEN_B

    assert a.max() <= CRASH_ABOVE_A
    assert b.min() >= NAN_BELOW_B
    assert not np.any((low < b) & (b < high))
    for power in (1, 2):
        assert errors_off(a, power, (-np.inf, CRASH_ABOVE_A)) < 4
        assert errors_off(b, power, (NAN_BELOW_B, low), (high, np.inf)) < 4
    for draws in (a, b):  # the control: the unrestricted posterior does not fit
        assert errors_off(draws, 1, (-np.inf, np.inf)) > 4
    assert set(run.failures) == {"exit", "non-finite", "timeout"}
    assert len(list(tmp_path.glob("out/*/call-*/repeat.sh"))) == 5


def test_a_solver_that_always_fails_stops_the_run_and_shows_why(tmp_path):
    solver = CommandSolver("echo licence expired >&2; exit 1", shell=True)
    with pytest.raises(fes.RunError, match="licence expired"):
        fes.sample(problem(solver), tmp_path / "out", walkers=10, progress=False)
