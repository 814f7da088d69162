"""The informed method keeps the fine solver's posterior, whatever the coarse one does."""

import shutil

import numpy as np
import pytest

import fes_mpi as fes
from fes_mpi.driver.repeats import REPEATED_CALLS
from fes_mpi.mcmc.coarse import informed_method, journey, middle, worth
from fes_mpi.mcmc.moves.accept import Proposal
from support import coarse, toy

pytestmark = pytest.mark.slow


def sample(folder, problem, **options):
    defaults = {"method": "informed", "walkers": 160, "warmup": None, "iterations": 60}
    return toy.sample(folder, problem, **defaults | options)


@pytest.fixture(scope="module")
def warm(tmp_path_factory):
    """A run whose warm-up has had a fair coarse solver, and has ended with journeys of two legs."""
    folder = tmp_path_factory.mktemp("warm")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(worth, "pays", lambda *_: True)
        patch.setattr(worth, "best_legs", lambda *_: worth.Legs(2, False, 1.0))
        sample(folder, coarse.problem(), iterations=1)
    return folder


@pytest.fixture
def journeys(warm, tmp_path, monkeypatch):
    """Extend a copy of that run by journeys alone, with any coarse solver."""
    monkeypatch.setattr(informed_method, "_PLAIN_EVERY", 10**9)
    shutil.copytree(warm, tmp_path / "run")
    return lambda solver, **options: sample(tmp_path / "run", coarse.problem(solver), **options)


@pytest.mark.parametrize("solver", [coarse.biased, coarse.failing, coarse.walled])
def test_journeys_are_exact(journeys, solver):
    run = journeys(solver, iterations=150)
    assert coarse.error(run) < toy.LIMIT
    assert run.acceptance["journey"] > 0.5


def drifted(p):
    """Its posterior is not the true one, even with the bias of `biased` taken off."""
    return coarse.biased(p) + 0.3


def test_so_they_are_with_a_wrong_bias(journeys):
    assert coarse.error(journeys(drifted, iterations=150)) < toy.LIMIT


def test_control_without_the_ratio_of_the_legs_they_are_wrong(journeys, monkeypatch):
    monkeypatch.setattr(journey, "Proposal", lambda z, _: Proposal(z, 0.0))
    assert coarse.error(journeys(drifted, iterations=30)) > toy.LIMIT


@pytest.mark.parametrize("solver", [coarse.failing, coarse.walled])
def test_control_believing_the_coarse_solver_cuts_a_region_off(journeys, monkeypatch, solver):
    monkeypatch.setattr(middle, "believed", lambda values, _: np.nan_to_num(values, nan=-1e6))
    beyond = journeys(solver, iterations=20).draws("a") > coarse.EDGE
    assert set(beyond[0]) == {False, True}
    assert (beyond == beyond[0]).all()


@pytest.mark.parametrize("solver", [coarse.failing, coarse.walled])
def test_a_warm_up_with_a_bad_solver_loses_no_region(tmp_path, monkeypatch, solver):
    monkeypatch.setattr(worth, "pays", lambda *_: True)
    assert coarse.error(sample(tmp_path, coarse.problem(solver))) < toy.LIMIT


@pytest.mark.parametrize("warmup", [None, 60])
def test_a_useless_solver_is_given_up_at_little_cost(tmp_path, warmup):
    run = sample(tmp_path, coarse.problem(coarse.useless), warmup=warmup)
    assert coarse.error(run) < toy.LIMIT
    assert "too far off" in coarse.unused(run)[0]
    assert run.coarse_calls < 12 * 160 * (1 + worth.scouts(0.05))


def test_without_a_surrogate_the_user_is_told(tmp_path):
    run = sample(tmp_path, coarse.problem(), surrogate=False, warmup=4, iterations=2)
    assert (run.stored.progress.coarse_calls, coarse.unused(run)) == (
        0,
        [informed_method.NO_SURROGATE],
    )
    found = fes.check(coarse.problem(), method="informed", surrogate=False)
    assert informed_method.NO_SURROGATE in found.warnings


def test_a_budget_counts_fine_calls_and_a_larger_one_carries_on(tmp_path, monkeypatch):
    monkeypatch.setattr(worth, "pays", lambda *_: True)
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
