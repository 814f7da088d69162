"""The solver calls that no checkpoint holds yet.

Each worker appends to a page of its own. A job begins by merging the pages that it finds. It then
repeats the lost iterations, whose proposals are the same, and finds their answers by their keys.
"""

import contextlib
import hashlib
import math
import shutil
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import reduce
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from fes_mpi.core.arrays import Floats
from fes_mpi.storage import files
from fes_mpi.storage.pages import Page, Record, read_records
from fes_mpi.storage.segment import Progress

_PAGES, _EARLIER, _WITNESS, _DISTRUST = "*.calls", "0-0.calls", "witness", "distrust"


class Stamp(NamedTuple):
    """Where a call stands in its run: in an iteration, -1 for the start, or else at a number."""

    iteration: int = -2
    number: int = -1

    @classmethod
    def after(cls, progress: Progress) -> Self:
        """Return how far a checkpoint reaches."""
        iterations = progress.warmup_iterations + progress.iterations
        return cls(iterations if progress.solver_calls else -1, progress.solver_calls)

    def is_beyond(self, reached: "Stamp") -> bool:
        """Whether a checkpoint lacks the call."""
        return self.iteration >= reached.iteration or self.number >= reached.number

    def joined(self, other: "Stamp") -> "Stamp":
        """Return one that is beyond all that either is."""
        return Stamp(*map(max, self, other))


def key_of(z: Floats, level: str) -> str:
    """Return the name of the call at a point, (size,), of the "fine" or the "coarse" solver."""
    return f"{level}-{hashlib.blake2b(z.tobytes(), digest_size=16).hexdigest()}"


@dataclass(frozen=True)
class Call:
    """A finished call.

    Attributes
    ----------
    values
        The log-likelihood, so many `predictions`, and the forecasts, of the `shapes`.
    failures, message
        Its cause of failure, counted, and the words of that.
    is_doubtful
        It failed, and nothing has shown yet that the solver was working at the time.
    misfit
        The root mean square of the residuals over the noise; infinite if there is none.
    """

    key: str
    stamp: Stamp
    values: Floats
    predictions: int
    shapes: dict[str, list[int]]
    failures: dict[str, int] = field(default_factory=dict)
    message: str = ""
    is_doubtful: bool = False
    seconds: float = 0.0
    misfit: float = math.inf

    @property
    def is_fine(self) -> bool:
        """Whether it is no call of a coarse solver."""
        return self.key.startswith("fine")

    def record(self) -> Record:
        """Return it as a file holds it."""
        return Record({name: v for name, v in vars(self).items() if name != "values"}, self.values)

    @classmethod
    def of(cls, record: Record) -> Self:
        """Invert `record`."""
        header: dict[str, Any] = record.header | {"stamp": Stamp(*record.header["stamp"])}
        return cls(values=record.values, **header)


class Witness(NamedTuple):
    """An early call with an answer, its point, and the last job that has repeated it, or 0."""

    call: Call
    z: Floats
    checked: int = 0


@dataclass(frozen=True)
class Earlier:
    """What `merge` has found.

    Attributes
    ----------
    offsets
        Where each call lies in the merged page.
    doubtful
        The keys of failures that cannot be trusted.
    newest, seconds
        The latest stamp, and the mean time of a fine call.
    """

    offsets: dict[str, int] = field(default_factory=dict)
    doubtful: frozenset[str] = frozenset()
    newest: Stamp = field(default_factory=Stamp)
    seconds: float = 0.0


@dataclass(frozen=True)
class Recent:
    """The solver's calls since the last checkpoint.

    Attributes
    ----------
    seconds, shortest, longest
        Their time in all, and its range.
    best_misfit
        That of the best call of all that the journal has seen; infinite if there is none.
    """

    calls: int
    failures: dict[str, int]
    seconds: float
    shortest: float
    longest: float
    best_misfit: float


class Journal:
    """One worker's view of a run's journal, whose last checkpoint has `reached` a stamp."""

    def __init__(self, run: Path, job: int, worker: int, reached: Stamp) -> None:
        self.reached = reached
        self._run, self._folder = run, run / files.JOURNAL
        self._page = Page(self._folder / f"{job}-{worker}.calls")
        self.earlier = Earlier()
        self._newest = Stamp()
        self._best: Call | None = None
        self._has_witness = False

    def append(self, call: Call) -> None:
        """Keep a call."""
        self._page.append(call.record(), call.seconds)
        self._newest = self._newest.joined(call.stamp)
        if call.misfit < (self._best.misfit if self._best else math.inf):
            self._best = call

    def find(self, key: str) -> Call | None:
        """Return an earlier job's call."""
        if (offset := self.earlier.offsets.get(key)) is None:
            return None
        with files.blaming(path := self._folder / _EARLIER):
            return next(map(Call.of, read_records(path, offset)), None)

    def forget_before(self, reached: Stamp) -> None:
        """Drop this worker's calls, if a checkpoint now holds them all."""
        self.reached = reached
        if self._newest != Stamp() and not self._newest.is_beyond(reached):
            self._page.remove()
            self._newest = Stamp()
            if self._best:
                self._page.append(self._best.record())
        if not self.earlier.newest.is_beyond(reached):
            self.earlier = Earlier()

    def witness(self) -> Witness | None:
        """See `witness`."""
        return witness(self._run)

    def offer_witness(self, witness: Witness) -> None:
        """Keep it, if it has been checked or the journal has none."""
        path, (call, z, checked) = self._folder / _WITNESS, witness
        if checked or not (self._has_witness or path.exists()):
            with files.writing(self._run):
                self._folder.mkdir(exist_ok=True)
                with files.drafting(path) as draft:
                    draft.write_bytes(
                        call.record().encoded() + Record({"by": checked}, z).encoded()
                    )
        self._has_witness = True

    def distrust_failures(self) -> None:
        """Have the failed calls so far made again: the solver may be to blame, not the points."""
        with contextlib.suppress(OSError):
            (self._folder / _DISTRUST).touch()

    def close(self) -> None:
        """Let go of the page, which `merge` or `clear` may then remove."""
        self._page.close()
        self._newest, self._has_witness = Stamp(), False


def merge(run: Path, reached: Stamp) -> Earlier:
    """Make one page of the calls that are still wanted. For one rank, while no other calls."""
    folder = run / files.JOURNAL
    if not folder.is_dir():
        return Earlier()
    pages, (calls, best) = set(folder.glob(_PAGES)), _read(run, reached)
    if (folder / _DISTRUST).exists():
        calls = {key: call for key, call in calls.items() if not call.failures}
    offsets = {}
    with files.writing(run):
        with files.drafting(folder / _EARLIER) as draft, draft.open("wb") as file:
            for key, call in calls.items():
                offsets[key] = file.tell()
                file.write(call.record().encoded())
            file.write(best.record().encoded() if best else b"")
        drafts = folder.glob(f".*{files.DRAFT_SUFFIX}")
        for path in (*pages - {folder / _EARLIER}, *drafts, folder / _DISTRUST):
            path.unlink(missing_ok=True)
    doubtful = frozenset(key for key, call in calls.items() if call.is_doubtful)
    seconds = [call.seconds for call in calls.values() if call.is_fine]
    return Earlier(
        {key: offset for key, offset in offsets.items() if key not in doubtful},
        doubtful,
        reduce(Stamp.joined, (call.stamp for call in calls.values()), Stamp()),
        float(np.mean(seconds or 0.0)),
    )


def clear(run: Path) -> None:
    """Remove a run's journal."""
    shutil.rmtree(run / files.JOURNAL, ignore_errors=True)


def witness(run: Path) -> Witness | None:
    """Return the journal's, if any call had an answer."""
    match list(read_records(run / files.JOURNAL / _WITNESS)):
        case [call, point]:
            return Witness(Call.of(call), point.values, point.header["by"])
    return None


def recent(run: Path, progress: Progress) -> Recent | None:
    """Sum up the calls since a checkpoint; None if the run has no journal. A job may be running."""
    calls, best = _read(run, Stamp.after(progress))
    fine = [call for call in calls.values() if call.is_fine]
    if not fine and not best:
        return None
    seconds = [call.seconds for call in fine] or [0.0]
    failures = sum((Counter(call.failures) for call in fine), Counter[str]())
    misfit = best.misfit if best else math.inf
    return Recent(len(fine), dict(failures), sum(seconds), min(seconds), max(seconds), misfit)


def _read(run: Path, reached: Stamp) -> tuple[dict[str, Call], Call | None]:
    """Return the surest call under each key from a stamp on, and the best fitting of all."""
    calls: dict[str, Call] = {}
    best = None
    for call in _calls_in(run / files.JOURNAL):
        if call.misfit < (best.misfit if best else math.inf):
            best = call
        if call.stamp.is_beyond(reached) and _doubt(call) <= _doubt(calls.get(call.key, call)):
            calls[call.key] = call
    return calls, best


def _calls_in(folder: Path) -> Iterator[Call]:
    for path in sorted(folder.glob(_PAGES)):
        with files.blaming(path):
            yield from map(Call.of, read_records(path))


def _doubt(call: Call) -> int:
    return bool(call.failures) + call.is_doubtful
