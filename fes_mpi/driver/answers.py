"""The end of a budget: storing a method's approximate answer, and saying how the run stands."""

from collections.abc import Iterator

from fes_mpi.core.arrays import NamedArrays
from fes_mpi.driver.preparation import PreparedRun
from fes_mpi.driver.recorder import Recorder
from fes_mpi.mcmc.approximation import Answer, Approximating
from fes_mpi.mcmc.ensemble import Ensemble
from fes_mpi.mcmc.method import AnyMethod
from fes_mpi.mcmc.settings import Settings
from fes_mpi.mcmc.state import AnyState, Nothing, State
from fes_mpi.model.batch import Batch
from fes_mpi.storage.approximation import Approximation, approximation_path, write_approximation
from fes_mpi.storage.reader import StoredRun


def keep_answer(
    prepared: PreparedRun, method: AnyMethod, ensemble: Ensemble, state: AnyState
) -> None:
    """Store approximate draws for a state that is on disk, unless its chain is better. Collective.

    It makes no solver call, so a job that is killed meanwhile has lost nothing.
    """
    if not isinstance(method, Approximating):
        return
    peers, thin = ensemble.peers, method.settings.thin
    calls = int(peers.sum([state.calls])[0])
    if peers.on_root(approximation_path(prepared.folder, prepared.setup, calls).exists):
        return
    answer = method.approximate(ensemble, state)

    def write() -> None:
        if answer is None:
            return
        needed = -(-answer.exact_iterations_needed // thin)
        if state.sampled // thin >= needed:
            return
        errors = answer.mean_error, answer.sd_error
        facts = Approximation(
            answer.source, calls, *errors, answer.checked_on, answer.draws, needed
        )
        # The surrogate is no model of the forecasts.
        forecasts = ensemble.evaluator.forecast_shapes if answer.source == "walkers" else {}
        empty = state.walkers.map(lambda rows: rows[[0] * peers.walkers])
        recorder = Recorder(method, prepared.setup, _as_draw(empty, 0), peers.walkers, forecasts)
        pieces = _pieces(recorder, answer, thin)
        write_approximation(prepared.folder, prepared.setup, facts, recorder.shapes, pieces)

    peers.on_root(write)


def spent_message(prepared: PreparedRun, settings: Settings) -> str:
    """Return what to tell the user of a run whose budget is spent."""
    stored = StoredRun(prepared.folder)
    if stored.approximation:
        held = f"The draws are {stored.approximation.label}."
    elif stored.progress.warm:
        held = f"The run has {stored.progress.iterations:,} iterations after warm-up."
    else:
        held = "Warm-up is not over, so there are no draws."
    return (
        f"max_calls = {settings.max_calls:,} allows no more, after {stored.calls_made:,} "
        f"solver calls. {held} With a larger max_calls, the same command carries on from here."
    )


def _pieces(
    recorder: Recorder, answer: Answer, thin: int
) -> Iterator[tuple[NamedArrays, dict[str, int]]]:
    for number, batch in enumerate(answer.batches, start=1):
        recorder.record(state := _as_draw(batch, number * thin))
        yield recorder.take(state)


def _as_draw(walkers: Batch, iteration: int) -> AnyState:
    return State(walkers, Nothing(), Nothing(), iteration, warm_at=0)
