"""`check` and the guards of a run know of `max_calls`."""

import re
import shutil
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

import fes_mpi as fes
from fes_mpi.core import memory
from fes_mpi.driver import sizing
from fes_mpi.driver.checking import check_lines, checker
from fes_mpi.driver.checking.trial import Trial
from fes_mpi.driver.outlook import Spent, outlook
from fes_mpi.mcmc.registry import parse_settings
from fes_mpi.storage.segment import Progress
from support import toy
from support.paid import SHARED, Paid

NEW = Spent.on(None)
SMALL = {"walkers": 14, "modes": 2, "warmup": 20, "iterations": 10**12, "seed": 1}


def line_through(count):
    x = np.linspace(-1, 1, count)
    return fes.Problem({"a": stats.norm()}, lambda p: p["a"] * x, fes.GaussianNoise(x, sd=1))


def checked(*arguments, **options):
    """The calls that `check` forecasts, and its text on one line."""
    text = " ".join(str(fes.check(*arguments, **options)).split())
    return int(re.search(r"about ([\d,]+) calls to make", text)[1].replace(",", "")), text


def leave_free(monkeypatch, count):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=count))


def test_many_data_and_few_calls_need_little_disk(tmp_path, monkeypatch):
    leave_free(monkeypatch, 10**9)
    calls, text = checked(line_through(20_000), tmp_path, method="informed", max_calls=300)
    assert (calls, "Warning" in text, "approximate draws" in text) == (300, False, True)
    with pytest.raises(fes.InputError, match=r"needs about 16\d GB"):
        fes.check(line_through(20_000), tmp_path, method="informed")


@pytest.mark.parametrize("method", ["fes", "pcn", "hybrid", "informed"])
@pytest.mark.parametrize("limit", [200, 1500, 30_001, 500_000])
def test_the_forecast_is_the_budget(method, limit):
    ahead = outlook(toy.problem(), parse_settings({"method": method, "max_calls": limit}), NEW)
    assert limit - 200 < ahead.calls <= limit
    assert ahead.warmup_calls + 100 * ahead.iterations <= ahead.calls
    assert 100 * (1 + ahead.most_iterations) <= limit


def test_the_time_is_that_of_the_budget():
    settings, trial = (
        parse_settings({"method": "informed", "max_calls": 300}),
        Trial([], 360.0, 0.0),
    )
    lines = dict(check_lines.forecast(toy.problem(), settings, trial, NEW))
    assert re.search(r"(?m)^1 +\S+ +30 h ", lines["Projection"])


def test_a_resume_has_only_the_calls_that_are_left(tmp_path):
    made = 0
    for limit in (400, 1000, 2000):
        calls, text = checked(toy.problem(), tmp_path, max_calls=limit, **SMALL)
        run = toy.sample(tmp_path, max_calls=limit, **SMALL)
        assert calls <= limit - made
        assert calls == pytest.approx(run.calls_made - made, abs=4 * 14)
        assert ("there will be no draws" in text) == (run.iterations == 0)
        made = run.calls_made
    assert int(re.search(r"after about (\d+) it", text)[1]) == pytest.approx(run.iterations, abs=1)
    for limit in (1000, 2000):
        calls, text = checked(toy.problem(), tmp_path, max_calls=limit, **SMALL)
        assert (calls, "allows no more" in text) == (0, True)


def test_calls_that_a_killed_job_lost_buy_nothing():
    settings = parse_settings(SMALL | {"max_calls": 2000})
    done = Progress(warm=True, iterations=10, draws=10, solver_calls=854)
    ahead = outlook(toy.problem(), settings, Spent(done, calls=1900))
    assert (ahead.calls, ahead.iterations, ahead.most_iterations) == (84, 3, 3)


def test_warmup_leaves_no_draws_on_disk():
    needs = sizing.estimate(toy.problem(), parse_settings({"max_calls": 150_000}))
    assert (needs.draw_bytes, needs.answer_bytes) == (0, 0)


@pytest.mark.parametrize(
    ("data", "expected"),
    [(500, 8000 * 8 * 500), (20_000, 80_000_000), (500_000, 100 * 8 * 500_000)],
)
def test_the_approximate_answer_is_counted(data, expected):
    problem, options = line_through(data), {"method": "informed", "thin": 10}
    needs = sizing.estimate(problem, parse_settings(options | {"max_calls": 300}))
    assert needs.answer_bytes == pytest.approx(expected, rel=0.02)
    assert needs.disk_bytes(1) == needs.answer_bytes + needs.kept_bytes + 2 * needs.state_bytes
    assert sizing.estimate(problem, parse_settings(options)).answer_bytes == 0


def test_thin_is_not_blamed_for_an_approximate_answer(tmp_path, monkeypatch):
    problem = line_through(500)
    settings = parse_settings({"method": "informed", "max_calls": 300, "thin": 10})
    assert sizing.check_output(problem, settings, NEW, tmp_path) == []
    leave_free(monkeypatch, 20_000_000)
    (warning,) = sizing.check_output(problem, settings, NEW, tmp_path)
    assert re.search(r"needs up to .* Make room", warning)


def test_both_warn_of_a_budget_that_thin_leaves_no_draw_of(tmp_path):
    options = SMALL | {"max_calls": 700, "thin": 10}
    assert "keep no draw" in checked(toy.problem(), **options)[1]
    with pytest.warns(UserWarning, match="keep no draw"):
        toy.sample(tmp_path, **options)


@pytest.mark.parametrize("command", [fes.check, fes.sample])
def test_both_refuse_a_budget_whose_draws_do_not_fit(tmp_path, monkeypatch, command):
    leave_free(monkeypatch, 10**6)
    with pytest.raises(fes.InputError, match=r"needs about .* thin"):
        command(toy.problem(), tmp_path, max_calls=10**6, **SMALL)


def test_a_finished_run_needs_no_room_and_no_right_to_write(tmp_path, monkeypatch):
    options = SMALL | {"iterations": 5}
    toy.sample(tmp_path, **options)
    leave_free(monkeypatch, 0)
    monkeypatch.setattr(checker, "_check_folder", pytest.fail)
    assert checked(toy.problem(), tmp_path, **options)[0] == 0


def test_too_little_memory_here_is_a_warning(monkeypatch):
    problem = toy.problem()
    monkeypatch.setattr(memory, "available_bytes", lambda: 10**6)
    (warning,) = fes.check(problem, walkers=4000, max_calls=10**8).warnings
    assert "would be refused" in warning


def test_check_advises_on_overlap_for_a_slow_solver(tmp_path):
    def text(nap, **options):
        problem = toy.problem(Paid(tmp_path, nap), vectorized=False)
        return checked(problem, method="informed", **options)[1]

    assert re.search(r"set overlap.* 64 \d+ \d+% \d+%", text(SHARED, max_calls=600))
    assert "set overlap" in text(SHARED)
    assert "overlap" not in text(SHARED, surrogate=False) + text(0)
    with pytest.raises(fes.InputError, match="at most 150"):
        text(0, max_calls=600, overlap=151)
    with pytest.raises(fes.InputError, match="vectorized"):
        fes.check(toy.problem(), method="informed", overlap=10)
