"""What the surrogate's move does after a stop signal."""

import itertools
import os
import signal

from fes_mpi.mcmc.informed.kernels import surrogate_move
from support import toy


def watch_trajectories(monkeypatch):
    """Return a toy solver that sends a signal in its 20th call, and the log of both kinds."""
    events, calls, trajectory = [], itertools.count(1), surrogate_move.trajectory

    def solver(p):
        if next(calls) == 20:
            events.append("signal")
            os.kill(os.getpid(), signal.SIGUSR1)
        return toy.forward(p)

    def counted(*arguments):
        events.append("trajectory")
        return trajectory(*arguments)

    monkeypatch.setattr(surrogate_move, "trajectory", counted)
    return solver, events
