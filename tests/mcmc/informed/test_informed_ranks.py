"""The same informed chain on any ranks, stopped or not. Run as a script, this is the MPI job."""

import itertools
import json
import os
import signal
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import fes_mpi as fes
from fes_mpi.parallel import world
from support import informed, toy
from support.launch import run_python


def stopping(solver, stop_at):
    """The solver, but that one of its calls signals a stop."""
    calls = itertools.count(1)

    def signalling(p):
        if next(calls) == stop_at:
            os.kill(os.getpid(), signal.SIGUSR1)
        return solver(p)

    return signalling


def curved(stop_at=None):
    """Curved enough for several regions, and failing in places."""

    def solver(p):
        return np.where(p["a"][:, None] > 1.8, np.nan, toy.forward(p))

    return toy.problem(stopping(solver, stop_at), sd=0.15)


def squared(stop_at=None):
    """With small peaks for the search to find."""
    noise = fes.GaussianNoise([1.2, 0.8, 1.5], sd=0.1)
    return informed.observing(stopping(np.square, stop_at), noise, mean=1.0)


def smooth(stop_at=None):
    """On a grid and with a sampled noise level, so that every part of the surrogate is in use."""

    def solver(p):
        return np.cumsum(np.exp(-p["u"] / 2), axis=1)[:, 5::6] / 24

    priors = {
        "u": fes.GaussianField.on_grid(24, "matern", length=0.3),
        "sd": stats.lognorm(0.3, scale=0.03),
    }
    noise = fes.GaussianNoise([0.2, 0.45, 0.8, 1.1], sd="sd")
    return fes.Problem(priors, stopping(solver, stop_at), noise, vectorized=True)


def own(stop_at=None):
    """The same with the user's own likelihood, which reads the level."""
    problem = smooth(stop_at)

    def student(predictions, p):
        scores = (predictions - problem.data) / p["sd"][:, np.newaxis]
        return -5 * np.log1p(scores**2 / 9).sum(axis=1) - 4 * np.log(p["sd"])

    return problem.replacing(likelihood=student)


def ridge(stop_at=None):
    """Where the corrected move pays."""
    return informed.rough_ridge(stopping(informed.roughened, stop_at))


def bare(stop_at=None):
    """A heavy narrow peak that tempering loses, and no predictions."""

    def log_likelihood(p):
        broad, narrow = (p["x"] - 1) / 0.4, (p["x"] + 1) / 0.08
        return np.logaddexp(-np.vecdot(broad, broad) / 2, 7 - np.vecdot(narrow, narrow) / 2)

    priors = {"x": stats.norm(np.zeros(4), 1)}
    return fes.Problem(priors, log_likelihood=stopping(log_likelihood, stop_at), vectorized=True)


# Each problem, with the rank counts of a broken run's jobs and the calls at which they stop.
CASES = {
    "curved": (curved, [(3, 25), (1, 110), (4, 71)]),
    "smooth": (smooth, [(3, 14), (1, 23), (4, 19)]),
    "own": (own, [(3, 14), (1, 23), (4, 19)]),
    "squared": (squared, [(3, 25), (1, 31), (4, 17)]),
    "bare": (bare, [(3, 35), (1, 51), (4, 37)]),
    "ridge": (ridge, [(3, 25), (1, 31), (4, 18)]),
}


def options_of(problem):
    return {
        "walkers": 22,
        "iterations": 12 if problem is own else 70,
        "surrogate": problem is not curved,
    }


def on_first(ranks, problem, folder, stop_at=None, **options):
    team = world()
    with team.split(team.rank < ranks) as part:
        if team.rank < ranks:
            given = problem(stop_at if team.rank == ranks - 1 else None)
            informed.sample(folder, given, comm=part.comm, **options_of(problem), **options)
        team.barrier()
    run = fes.open_run(folder)
    team.barrier()
    return run


def fingerprint(run):
    return toy.digest(run), [
        rows.tolist() for _, rows in sorted(run.stored.walker_arrays().items())
    ]


def job(case, folder):
    problem, jobs = CASES[case]
    whole = [fingerprint(on_first(ranks, problem, folder / str(ranks))) for ranks in (2, 3)]
    places = []
    for number, (ranks, stop_at) in enumerate(itertools.cycle(jobs)):
        writer = ["auto", "serial"][number % 2]
        run = on_first(ranks, problem, folder / "broken", stop_at, writer=writer)
        if run.finished:
            break
        places.append(informed.phase_of(run))
    if world().is_root:
        (folder / "job.json").write_text(json.dumps([[*whole, fingerprint(run)], places]))


def compare_with_one_rank(case, folder):
    """Return the run on one rank, and where the broken run was stopped."""
    alone = informed.sample(folder / "alone", CASES[case][0](), **options_of(CASES[case][0]))
    run_python(4, "-m", "mpi4py", __file__, case, folder, timeout=280)
    fingerprints, places = json.loads((folder / "job.json").read_text())
    assert fingerprints == [list(fingerprint(alone))] * 3
    return alone, places


@pytest.mark.slow
def test_the_chain_is_the_same_on_any_ranks_and_across_stops(tmp_path):
    alone, places = compare_with_one_rank("curved", tmp_path)
    assert alone.summary().informed.components > 1
    assert alone.failures
    assert {"FitMixture", "Sample"} <= set(places)


@pytest.mark.slow
def test_so_it_is_with_the_surrogate(tmp_path):
    alone, places = compare_with_one_rank("smooth", tmp_path)
    assert list(alone.acceptance) == ["surrogate"]
    surrogate = informed.tuning_of(alone).surrogate
    assert surrogate.model.linear_part.variogram and surrogate.dynamics.levels
    assert {"TrainSurrogate", "Sample"} <= set(places)


@pytest.mark.slow
def test_so_it_is_with_the_users_own_likelihood(tmp_path):
    alone, places = compare_with_one_rank("own", tmp_path)
    assert list(alone.acceptance) == ["surrogate"]
    assert "TrainSurrogate" in places


@pytest.mark.slow
def test_so_it_is_with_the_corrected_move(tmp_path):
    alone, places = compare_with_one_rank("ridge", tmp_path)
    assert "shifts" in alone.stored.walker_arrays()
    assert {"TrainSurrogate", "Sample"} <= set(places)


@pytest.mark.slow
def test_so_it_is_with_a_peak_search(tmp_path):
    alone, places = compare_with_one_rank("squared", tmp_path)
    assert alone.summary().informed.small_modes > 0
    assert {"Climb", "Settle"} <= set(places)


@pytest.mark.slow
def test_so_it_is_with_that_of_a_bare_likelihood(tmp_path):
    alone, places = compare_with_one_rank("bare", tmp_path)
    assert informed.tuning_of(alone).search.rounds > 0
    assert {"Probe", "Climb"} <= set(places)


if __name__ == "__main__":
    job(sys.argv[1], Path(sys.argv[2]))
