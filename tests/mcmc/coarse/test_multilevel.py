"""The informed method keeps the fine solver's posterior, whatever the coarse one does."""

import shutil

import numpy as np
import pytest

import fes_mpi as fes
from fes_mpi.driver.repeats import REPEATED_CALLS
from fes_mpi.mcmc.coarse import costs, level, multilevel
from support import coarse, toy
from support.signalled import watch_trajectories

pytestmark = pytest.mark.slow


def sample(folder, problem, **options):
    defaults = {"method": "informed", "walkers": 160, "warmup": None, "iterations": 60}
    return toy.sample(folder, problem, **defaults | options)


@pytest.fixture(scope="module")
def warm(tmp_path_factory):
    """A run whose warm-up had a fair coarse solver, and ended with subchains of two steps."""
    folder = tmp_path_factory.mktemp("warm")
    with pytest.MonkeyPatch.context() as patch:
        coarse.force(patch)
        sample(folder, coarse.problem(), iterations=1)
    return folder


@pytest.fixture
def subchains(warm, tmp_path, monkeypatch):
    """Extend a copy of that run by subchains alone, with any coarse solver."""
    monkeypatch.setattr(multilevel, "PLAIN_EVERY", 10**9)
    shutil.copytree(warm, tmp_path / "run")
    return lambda solver, **options: sample(tmp_path / "run", coarse.problem(solver), **options)


@pytest.mark.parametrize("solver", [coarse.biased, coarse.failing, coarse.walled])
def test_subchains_are_exact(subchains, solver):
    run = subchains(solver, iterations=150)
    assert coarse.error(run) < toy.LIMIT
    assert run.acceptance["multilevel"] > 0.5


def drifted(p):
    """Its posterior is not the true one, even with the bias of `biased` taken off."""
    return coarse.biased(p) + 0.3


def test_so_they_are_with_a_wrong_bias(subchains):
    assert coarse.error(subchains(drifted, iterations=150)) < toy.LIMIT


def test_control_without_the_ratio_of_the_subchain_they_are_wrong(subchains, monkeypatch):
    coarse.forget_the_subchains_ratio(monkeypatch)
    assert coarse.error(subchains(drifted, iterations=30)) > toy.LIMIT


@pytest.mark.parametrize("solver", [coarse.failing, coarse.walled])
def test_control_believing_the_coarse_solver_cuts_a_region_off(subchains, monkeypatch, solver):
    monkeypatch.setattr(level, "believed", lambda values, _: np.nan_to_num(values, nan=-1e6))
    beyond = subchains(solver, iterations=20).draws("a") > coarse.EDGE
    assert set(beyond[0]) == {False, True}
    assert (beyond == beyond[0]).all()


@pytest.mark.parametrize("solver", [coarse.failing, coarse.walled])
def test_a_warm_up_with_a_bad_solver_loses_no_region(tmp_path, monkeypatch, solver):
    monkeypatch.setattr(costs, "teaches", lambda *_: True)
    assert coarse.error(sample(tmp_path, coarse.problem(solver))) < toy.LIMIT


@pytest.mark.parametrize("warmup", [None, 60])
def test_a_useless_solver_is_given_up_at_little_cost(tmp_path, warmup):
    run = sample(tmp_path, coarse.problem(coarse.useless), warmup=warmup)
    assert coarse.error(run) < toy.LIMIT
    assert "too far off" in coarse.unused(run)[0]
    assert run.coarse_calls < 3 * multilevel.PATIENCE


def test_without_a_surrogate_the_user_is_told(tmp_path):
    run = sample(tmp_path, coarse.problem(), surrogate=False, warmup=4, iterations=2)
    assert (run.stored.progress.coarse_calls, coarse.unused(run)) == (
        0,
        [multilevel.NO_SURROGATE],
    )
    found = fes.check(coarse.problem(), method="informed", surrogate=False)
    assert multilevel.NO_SURROGATE in found.warnings


def test_a_budget_counts_fine_calls_and_a_larger_one_carries_on(tmp_path, monkeypatch):
    monkeypatch.setattr(costs, "teaches", lambda *_: True)
    calls = []

    def fine(p):
        calls.append(len(p["a"]))
        return toy.forward(p)

    for budget in (500, 700):
        run = sample(tmp_path, coarse.problem(solver=fine), walkers=50, max_calls=budget)
        assert sum(calls) <= budget + REPEATED_CALLS * (budget > 500)
        assert run.summary().verdict.status == "approximate"
    assert run.coarse_calls > budget
    mean, variance = toy.exact_moments()
    assert (np.abs(toy.joined(run).mean(axis=(0, 1)) - mean) < 0.3 * np.sqrt(variance)).all()


def test_no_trajectory_follows_a_signal(warm, tmp_path, monkeypatch):
    solver, events = watch_trajectories(monkeypatch)
    run = sample(shutil.copytree(warm, tmp_path / "run"), coarse.problem(solver=solver))
    assert 2 < run.iterations < 60
    assert (events[0], events[-1]) == ("trajectory", "signal")
