"""Rounds that overlap: some calls go on running while the next are planned from the others.

Which answers a plan sees is fixed by the order of the calls, never by when they end. Under
`overlap`, one rank holds all walkers.
"""

import numpy as np

from fes_mpi.core.arrays import Floats
from fes_mpi.mcmc.ensemble import Ensemble
from fes_mpi.mcmc.informed.tuning import InformedState
from fes_mpi.model.batch import Batch


def first_ahead(ensemble: Ensemble, count: int) -> Floats:
    """Return the draws of the prior that run while the first round is planned."""
    return ensemble.random.shared("overlap", 0).standard_normal(
        (count, ensemble.problem.space.size)
    )


def next_in_line(ensemble: Ensemble, state: InformedState, z: Floats) -> Batch:
    """Begin calls at z, (n, size), and return the n oldest that are running."""
    if (ahead := state.tuning.ahead) is not None:
        line = np.vstack([ahead, z])
        ensemble.expect(line, state.calls)
        state.retune(ahead=line[len(z) :])
        z = line[: len(z)]
    return ensemble.evaluate(state, z)


def drained(ensemble: Ensemble, state: InformedState, following: Floats | None = None) -> Batch:
    """Return all calls that are running, once those at the `following` points have begun."""
    ahead = state.tuning.ahead
    assert ahead is not None
    ensemble.expect(ahead if following is None else np.vstack([ahead, following]), state.calls)
    state.retune(ahead=None)
    return ensemble.evaluate(state, ahead)
