"""Votes lag by many iterations, and a stop must not wait for the surrogate's work in those."""

import pytest

from support import informed, toy
from support.signalled import watch_trajectories


@pytest.mark.slow
def test_no_trajectory_follows_a_signal(tmp_path, monkeypatch):
    informed.sample(tmp_path, toy.problem(), iterations=2)
    solver, events = watch_trajectories(monkeypatch)
    run = informed.sample(tmp_path, toy.problem(solver=solver), iterations=100)
    assert 2 < run.iterations < 100
    assert (events[0], events[-1]) == ("trajectory", "signal")
