"""A solver that is out for some of its calls."""

import fes_mpi as fes


class Unreliable:
    """Fails in the calls whose numbers are in `out`, counted from 0, and otherwise solves."""

    def __init__(self, solver, out=()):
        self.solver, self.out = solver, out
        self.calls, self.mended = 0, False

    def __call__(self, parameters):
        self.calls += 1
        if self.calls - 1 in self.out and not self.mended:
            raise fes.SolverError("no licence", cause="licence")
        return self.solver(parameters)

    def mend(self, seconds):
        """End the outage; it stands in for the sampler's pause."""
        self.mended = True
