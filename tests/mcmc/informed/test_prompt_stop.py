"""Votes lag by many iterations, and a stop must not wait for the surrogate's work in those."""

import itertools
import os
import signal

import pytest

from fes_mpi.mcmc.coarse import worth
from fes_mpi.mcmc.informed.surrogate import move
from support import coarse, informed, toy


@pytest.mark.slow
@pytest.mark.parametrize("problem", [toy.problem, coarse.problem], ids=["plain", "journeys"])
def test_no_trajectory_follows_a_signal(tmp_path, monkeypatch, problem):
    monkeypatch.setattr(worth, "pays", lambda *_: True)
    monkeypatch.setattr(worth, "best_legs", lambda *_: worth.Legs(2, False, 1.0))
    informed.sample(tmp_path, problem(), iterations=2)
    events, calls, trajectory = [], itertools.count(1), move.trajectory

    def solver(p):
        if next(calls) == 20:
            events.append("signal")
            os.kill(os.getpid(), signal.SIGUSR1)
        return toy.forward(p)

    def counted(*arguments):
        events.append("trajectory")
        return trajectory(*arguments)

    monkeypatch.setattr(move, "trajectory", counted)
    run = informed.sample(tmp_path, problem(solver=solver), iterations=100)
    assert 2 < run.iterations < 100
    assert (events[0], events[-1]) == ("trajectory", "signal")
