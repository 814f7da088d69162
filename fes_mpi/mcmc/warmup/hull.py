"""Keeping the ensemble's affine hull whole, since stretch moves never leave it."""

import numpy as np

from fes_mpi.core.arrays import Floats, Integers, NamedArrays
from fes_mpi.core.errors import RunError
from fes_mpi.mcmc.ensemble import Sweeper
from fes_mpi.mcmc.moves.pcn import pcn
from fes_mpi.mcmc.state import State
from fes_mpi.mcmc.warmup import steps

_SPREAD_ITERATIONS = 5
_SPREAD_ACCEPTANCE = 0.4
_MOST_EXTRA_ITERATIONS = 200


def spans(blocks: Floats) -> bool:
    """Whether the walkers' blocks (walker, d) lie in no lower-dimensional plane."""
    if not blocks.size:
        return True
    rounding = 1e-13 * np.sqrt(len(blocks)) * max(1.0, np.abs(blocks).max())
    rank = np.linalg.matrix_rank(blocks - blocks.mean(axis=0), tol=rounding)
    return bool(rank == blocks.shape[1])


def initial_tuning() -> NamedArrays:
    """The entries that this module keeps."""
    return {"spread_step": np.array(0.3), "spread_until": np.array(0)}


def schedule_spread(state: State) -> None:
    """Have the next few iterations pull apart the copies that resampling made."""
    state.tuning["spread_until"] = np.array(state.iteration + _SPREAD_ITERATIONS)


def spread(sweeper: Sweeper, state: State, beta: float) -> None:
    """Make a pCN move on all coordinates, if one is scheduled."""
    if state.iteration < state.tuning["spread_until"]:
        normals = sweeper.random.normals("spread", state.iteration, state.z.shape[1])
        proposal = pcn(state.z, float(state.tuning["spread_step"]), normals)
        sweeper.step(state, "spread", proposal, beta=beta)


def tune(state: State, proposed: int, accepted: int) -> None:
    """Tune the step of `spread`."""
    steps.tune(state.tuning, "spread_step", proposed, accepted, _SPREAD_ACCEPTANCE, largest=1.0)


def spread_just_ended(state: State) -> bool:
    """Whether the last iteration was the last with a `spread`."""
    return 0 < state.iteration == int(state.tuning["spread_until"])


def spread_again_if_flat(sweeper: Sweeper, state: State, block: Integers, planned: int) -> bool:
    """Check the hull, and say whether it needs more spreading. Collective.

    Warm-up may outlast its `planned` iterations for this, but not by much.
    """
    if spans(sweeper.shard.gather(state.z.take(block, axis=1))):
        return False
    if state.iteration >= planned + _MOST_EXTRA_ITERATIONS:
        raise RunError(
            f"After warm-up the walkers still do not span the {len(block)} stretched coordinates, "
            "so stretch moves would miss part of the posterior. Start a new run with more walkers, "
            "a longer warmup or fewer modes."
        ).everywhere()
    schedule_spread(state)
    return True
