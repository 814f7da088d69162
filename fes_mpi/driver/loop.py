"""The sampling loop of the ranks that hold walkers."""

import math

from fes_mpi.core.messages import notify
from fes_mpi.driver.checkpoints import Checkpoints, load_state
from fes_mpi.driver.control import Control
from fes_mpi.driver.preparation import Opening
from fes_mpi.driver.progress import Display
from fes_mpi.driver.recorder import Recorder
from fes_mpi.driver.request import Request
from fes_mpi.mcmc.ensemble import Sweeper
from fes_mpi.mcmc.methods import build_method
from fes_mpi.mcmc.state import State
from fes_mpi.mcmc.warmup.start import first_state
from fes_mpi.storage.reader import StoredRun

# Measuring the ESS reads the whole run, so it is done at lengths that grow geometrically. They
# depend on no clock, so the run ends at the same draw on any number of ranks.
_FIRST_ESS_DRAWS, _ESS_GROWTH = 50, 1.2


class Loop:
    """Takes a run from where it stands to its end, or to a stop."""

    def __init__(
        self, request: Request, opening: Opening, sweeper: Sweeper, control: Control
    ) -> None:
        self._request, self._opening = request, opening
        self._sweeper, self._control = sweeper, control
        self._settings, self._team = request.settings, sweeper.team
        space = opening.problem.space
        self._method = build_method(self._settings, space, tempered=request.start is None)
        self._ess = opening.last.progress.ess if opening.last else 0.0

    def run(self) -> None:
        """Sample. Collective."""
        state = self._first_state()
        if state is None:
            reason = max(self._team.share(self._control.urgent_reason()))
            self._say(f"The run stopped {reason}, before all walkers had a start.")
            return
        opening, shard = self._opening, self._sweeper.shard
        recorder = Recorder(
            opening.problem.space, self._settings, opening.setup, state, shard.largest
        )
        checkpoints = Checkpoints(opening, self._sweeper, recorder)
        if opening.last is None:
            checkpoints.save(state)
        self._control.begin(
            state, shard.largest * (state.z[0].nbytes + state.predictions[0].nbytes)
        )
        state, stop = self._iterate(state, recorder, checkpoints)
        shard.finish_gathers()
        finished = self._is_finished(state)
        checkpoints.save(state, finished=finished, ess=self._ess)
        self._report(state, "" if finished else stop)

    def _iterate(
        self, state: State, recorder: Recorder, checkpoints: Checkpoints
    ) -> tuple[State, str]:
        display, stop = self._display(state), ""
        next_ess = self._measure_ess_if_due(state)
        while not stop and not self._is_finished(state):
            self._control.checkpoint_seconds = checkpoints.longest
            latest = state.fork()
            self._method.advance(self._sweeper, latest)
            latest.iteration += 1
            recorder.record(latest)
            must_save = recorder.is_full(latest) or latest.sampled == next_ess
            settle = must_save or not latest.warm or self._is_finished(latest)
            state, save, stop = self._control.judge(
                latest, cut_short=self._sweeper.halted, settle=settle
            )
            if display:
                display.update(state)
            if state is latest and not state.warm:
                self._adapt(state)
            if (save or must_save) and not stop and not self._is_finished(state):
                checkpoints.save(state, ess=self._ess)
                next_ess = self._measure_ess_if_due(state)
                self._control.checkpointed()
        if display:
            display.close(state)
        return state, stop

    def _first_state(self) -> State | None:
        opening, shard = self._opening, self._sweeper.shard
        if last := opening.last:
            state = self._team.together(lambda: load_state(opening.folder, last, shard))
            if state.predictions.shape[1]:
                self._sweeper.evaluator.output_size = state.predictions.shape[1]
            return state
        fresh = first_state(self._sweeper, self._request.start)
        if fresh is not None:
            fresh.notes += tuple(opening.notes)
            fresh.tuning = self._method.initial_tuning()
            self._adapt(fresh)
        return fresh

    def _adapt(self, state: State) -> None:
        known = len(state.notes)
        self._method.adapt(self._sweeper, state)
        state.counts = {}
        for note in state.notes[known:]:
            self._say(f"Warning: {note}")

    def _is_finished(self, state: State) -> bool:
        enough = self._ess >= (self._settings.target_ess or math.inf)
        return state.warm and (enough or state.sampled >= self._settings.iterations)

    def _measure_ess_if_due(self, state: State) -> float:
        """Call it on a state that is on disk. Return the next iteration that will be due."""
        if self._settings.target_ess is None:
            return math.inf
        draws = _FIRST_ESS_DRAWS
        while (due := draws * self._settings.thin) <= state.sampled:
            if due == state.sampled:
                self._ess = self._team.on_root(self._measure_ess)
            draws = math.ceil(draws * _ESS_GROWTH)
        return due

    def _measure_ess(self) -> float:
        from fes_mpi.analysis.summary import smallest_ess

        return float(smallest_ess(StoredRun(self._opening.folder)))

    def _display(self, state: State) -> Display | None:
        settings, opening = self._settings, self._opening
        if not (settings.progress and self._team.is_root):
            return None
        resumed = f", resuming after iteration {state.iteration}" if opening.last else ""
        ranks = f"{opening.ranks} rank{'s' * (opening.ranks > 1)}"
        notify(
            f"{settings.method}: {settings.walkers} walkers on {ranks}, {opening.writer} writer, "
            f"to {opening.folder}{resumed}"
        )
        open_ended = settings.method == "informed" and settings.warmup is None
        return Display(
            None if open_ended else settings.warmup_iterations, settings.iterations, state
        )

    def _report(self, state: State, stop: str) -> None:
        if stop:
            place = f"{state.sampled} iterations" if state.warm else f"{state.iteration} of warm-up"
            self._say(f"The run stopped {stop}, after {place}. The same command resumes it.")

    def _say(self, message: str) -> None:
        if self._team.is_root:
            notify(message)
