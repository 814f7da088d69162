"""When a run is thrifty, and when it goes on to the usual learning."""

from dataclasses import replace

import numpy as np

from fes_mpi.mcmc.informed import rounds
from fes_mpi.mcmc.informed.rounds import Outcome
from fes_mpi.mcmc.informed.surrogate import learning_curve
from fes_mpi.mcmc.informed.tuning import InformedState, Learning
from fes_mpi.mcmc.settings import Settings
from fes_mpi.mcmc.warmup.tempering import Power

#: A run that begins with a smaller `max_calls` may well end without an exact chain.
AMPLE_CALLS = 20_000
_HANDOVER_SPREAD = learning_curve.TRUSTED_SPREAD


def is_thrifty(settings: Settings, *, tempered: bool) -> bool:
    """Whether to begin so. It takes walkers from the prior, and a warm-up that ends by itself."""
    is_free = tempered and settings.warmup is None and settings.warmup_calls is None
    return is_free and (settings.overlap > 0 or (settings.max_calls or AMPLE_CALLS) < AMPLE_CALLS)


def end_round(state: InformedState, calls: int, typical: float, *, rushed: bool) -> Outcome:
    """Take in a round's errors. The power only says how far the surrogate could be trusted."""
    learning, learned = state.tuning.learning, state.tuning.learned
    assert learning is not None
    if state.tuning.thrift and state.tuning.thrift.drawn_from is None and not rushed:
        # A model that suits calls from elsewhere can be far off at the draws of its own posterior.
        state.retune(learning=replace(learning, errors=np.zeros(0)))
        return Outcome.GOING_ON
    if len(learning.errors):
        curve = rounds.with_round(learning, calls, 0.0, typical).curve
        learning = Learning(trusted=min(_HANDOVER_SPREAD / curve[-1, 1], 1.0), curve=curve)
    if rushed or learning.trusted == 1:
        state.retune(thrift=None, learning=replace(learning, trusted=1.0), power=Power(1.0))
        return Outcome.GOING_ON
    state.retune(learning=learning, power=Power(learning.trusted))
    return rounds.outcome_of(learning, learned, learning.trusted) if learned else Outcome.GOING_ON
