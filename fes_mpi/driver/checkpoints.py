"""Between a rank's state in memory and the segments on disk."""

import time
from collections import Counter
from pathlib import Path

import numpy as np

from fes_mpi.driver.preparation import Opening
from fes_mpi.driver.recorder import Recorder
from fes_mpi.mcmc.ensemble import Sweeper
from fes_mpi.mcmc.state import State
from fes_mpi.parallel.shard import Shard
from fes_mpi.storage import files, segment
from fes_mpi.storage.segment import Header, Progress, segment_path
from fes_mpi.storage.segment_writer import write_draft

_WALKER_ARRAYS = ("z", "log_likelihood", "predictions")


def load_state(folder: Path, last: Header, shard: Shard) -> State:
    """This rank's part of the state in a segment. Rank 0 takes over the totals so far."""
    with files.reading(segment_path(folder, last.number)) as file:
        walkers, counts, records = (
            segment.read_state(file, last, f"state/{group}", shard.own)
            for group in ("walkers", "counts", "records")
        )
        tuning = segment.read_tuning(file, last)
    done = last.progress
    totals = done if shard.team.is_root else Progress()
    return State(
        walkers["z"],
        walkers["log_likelihood"],
        walkers["predictions"],
        iteration=done.warmup_iterations + done.iterations,
        warm_at=done.warmup_iterations if done.warm else None,
        tuning=tuning,
        notes=tuple(done.notes),
        records=records,
        counts=counts,
        calls=totals.solver_calls,
        warmup_calls=totals.warmup_calls,
        failures=Counter(totals.failures),
    )


class Checkpoints:
    """Saves the recorder's draws and the state, and keeps account of the time.

    Attributes
    ----------
    longest
        The seconds that the slowest checkpoint of this job took; at first, earlier jobs' average.
    """

    def __init__(self, opening: Opening, sweeper: Sweeper, recorder: Recorder) -> None:
        self._opening, self._sweeper, self._recorder = opening, sweeper, recorder
        self._team = sweeper.team
        self._number = opening.last.number + 1 if opening.last else 0
        self._earlier = Counter((opening.last.progress if opening.last else Progress()).seconds)
        self._output = 0.0
        ranks = opening.last.progress.ranks if opening.last else 1
        self.longest = self._earlier["output"] / (ranks * max(1, self._number - 1))

    def save(self, state: State, *, finished: bool = False, ess: float = 0.0) -> None:
        """Commit a segment. Collective."""
        progress = self._progress(state, finished, ess)
        begun, waited = time.perf_counter(), self._team.waited
        own, first_rows = self._recorder.take(state)
        groups = {
            "walkers": {name: getattr(state, name) for name in _WALKER_ARRAYS},
            "counts": self._counts(state),
            "records": dict(sorted(state.records.items())),
        }
        for group, arrays in groups.items():
            own |= {f"state/{group}/{name}": array[np.newaxis] for name, array in arrays.items()}
        header = Header(
            run_id=self._opening.setup.run_id,
            number=self._number,
            progress=progress,
            series=self._recorder.shapes,
            first_rows=dict.fromkeys(own, 0) | first_rows,
            tuning=list(state.tuning),
        )
        path = segment_path(self._opening.folder, self._number)
        draft = write_draft(path, self._sweeper.shard, header, own, state.tuning)
        store = self._opening.store
        self._team.on_root(lambda: store.commit(draft, header) if store else None)
        self._number += 1
        self._team.waited = waited
        self._output += (seconds := time.perf_counter() - begun)
        self.longest = max(self.longest, seconds)

    def _counts(self, state: State) -> dict[str, np.ndarray]:
        # A rank knows only the moves that its own walkers have made.
        moves = sorted({move for known in self._team.share(list(state.counts)) for move in known})
        none = np.zeros((len(state.z), 2), dtype=np.int64)
        return {move: state.counts.get(move, none) for move in moves}

    def _progress(self, state: State, finished: bool, ess: float) -> Progress:
        self._team.barrier()
        seconds = {
            "solver": self._sweeper.evaluator.seconds,
            "waiting": self._team.waited,
            "output": self._output,
            "total": time.perf_counter() - self._sweeper.begun,
        }
        warmup_calls = state.warmup_calls if state.warm else state.calls
        reports = self._team.collect((state.calls, warmup_calls, state.failures, seconds))
        return Progress(
            iterations=state.sampled,
            warmup_iterations=state.iteration - state.sampled,
            draws=self._recorder.draws(state),
            warm=state.warm,
            finished=finished,
            ess=ess,
            solver_calls=sum(report[0] for report in reports),
            warmup_calls=sum(report[1] for report in reports),
            failures=dict(sum((report[2] for report in reports), Counter())),
            seconds={
                k: self._earlier[k] + sum(report[3][k] for report in reports) for k in seconds
            },
            notes=list(state.notes),
            writer=self._opening.writer,
            ranks=self._opening.ranks,
        )
