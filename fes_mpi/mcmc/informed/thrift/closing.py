"""Which answer the informed method gives, wherever in its course a budget ends."""

import contextlib
from dataclasses import replace

import numpy as np

from fes_mpi.mcmc.approximation import Answer, walkers_as_answer
from fes_mpi.mcmc.ensemble import Ensemble
from fes_mpi.mcmc.informed.thrift.answer import answer_of
from fes_mpi.mcmc.informed.thrift.planner import Planner
from fes_mpi.mcmc.informed.tuning import InformedState, Phase, Round


def next_calls(state: InformedState) -> int:
    """Return the most calls that a walker makes in the next iteration."""
    tuning = state.tuning
    if tuning.learning:
        return 2 if tuning.learning.round == Round.TRIAL else 1
    is_searching = not state.warm and tuning.search.phase in (Phase.PROBING, Phase.CLIMBING)
    if is_searching or tuning.mix.surrogate_share < 1:
        return 2
    # The corrected move's first iteration after warm-up has to find the walkers' own shifts.
    return 2 + (state.warm and state.records.shifts is None) if tuning.corrected else 1


def put_on_standby(ensemble: Ensemble, state: InformedState, planner: Planner) -> None:
    """Keep the surrogate with its error, as the archive is about to go. Collective."""
    x = planner.positions(ensemble, state.z)
    gauged = ensemble.peers.on_root(lambda: planner.gauge(ensemble, state, x, refit=None))
    state.retune(standby=gauged)


def best_answer(
    ensemble: Ensemble, state: InformedState, planner: Planner | None, *, tempered: bool
) -> Answer | None:
    """Return the surrogate's or the walkers', on the first rank. Collective.

    There is a `planner` while the surrogate is being learned.
    """
    tuning, peers = state.tuning, ensemble.peers
    walkers = state.walkers.map(
        lambda rows: np.concatenate(peers.collect(rows) or [rows])  # Only the first rank needs all.
    )
    if peers.own.start:
        return None
    # Only tempering on the solver itself leaves the walkers at a known power.
    is_settled = state.warm or (not tuning.learning and (tempered or tuning.search.phase > 0))
    answers = [walkers_as_answer(walkers, tuning.power.beta * is_settled)]
    with contextlib.suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
        x, gauged = walkers.z.take(tuning.leading, axis=1), tuning.standby
        if planner and tuning.learned:  # A first fit would leave no call unseen.
            gauged = planner.gauge(ensemble, replace(state), x, refit=True, final=True)
        if gauged:
            rng = ensemble.random.shared("answer", state.iteration)
            answers.insert(0, answer_of(gauged, ensemble.problem, tuning.leading, len(x), rng))
    return min(answers, key=lambda answer: answer.mean_error)
